"""Single-cell speed beside BrainPy, Jaxley, Brian2, NEURON and NEST, each in its own process.

    python benchmarks/speed.py [batch] [single] [gradient] [precision]

The error is the mean difference of interspike intervals from a converged adaptive solution, which
hardly depends on where in a spike each simulator dates it.
"""

import functools
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from environments import python_with
from matplotlib.figure import Figure
from peers import PACKAGES
from results import save

HERE = Path(__file__).resolve().parent
STEPS = (0.025, 0.05, 0.1, 0.2)
NAMES = {
    "brainpy": "BrainPy",
    "jaxley": "Jaxley",
    "brian2": "Brian2",
    "neuron": "NEURON",
    "nest": "NEST",
}
PEERS = {
    "hodgkin-huxley": {"brainpy": 32, "jaxley": 32, "brian2": 64, "neuron": 64, "nest": 64},
    "wang-buzsaki": {"brainpy": 32, "brian2": 64},
    "izhikevich": {"brainpy": 32, "brian2": 64, "nest": 64},
}


@functools.cache
def measure(simulator, *job):
    python = sys.executable if simulator.startswith("jaxneuron") else python_with("peers", PACKAGES)
    with tempfile.TemporaryDirectory() as scratch:
        done = subprocess.run(
            [python, "-P", HERE / "peers/cells.py", simulator, *map(str, job)],
            cwd=scratch,
            capture_output=True,
            text=True,
        )
    if done.returncode:
        sys.exit(f"{simulator} failed:\n{done.stderr[-2000:]}")
    return json.loads(next(line for line in done.stdout.splitlines() if line.startswith("{")))


def error_ms(result, model, cells, duration):
    exact = measure("jaxneuron", model, cells, duration, 0, 64)["spikes"]
    gaps = [
        np.diff(np.subtract(a[: len(b)], b[: len(a)]))
        for a, b in zip(result["spikes"], exact, strict=True)
    ]
    return np.mean([abs(gap.mean()) for gap in gaps if len(gap)])


def ours_as_accurate(error, model, cells, duration, bits):
    """Our run at the longest step whose error, and that of every shorter one, is no larger."""
    found = None
    for dt in STEPS:
        row = measure("jaxneuron", model, cells, duration, dt, bits)
        if error_ms(row, model, cells, duration) > error:
            break
        found = row | {"dt": dt}
    return found


def table(title, model, cells, duration, peers):
    for name, bits in [("jaxneuron", 32), ("jaxneuron", 64), *peers.items()]:
        ours, row = (
            measure(who, model, cells, duration, 0.025, bits) for who in ("jaxneuron", name)
        )
        error = error_ms(row, model, cells, duration)
        equal = name in peers and ours_as_accurate(error, model, cells, duration, bits)
        save(
            title,
            f"{model}, {name}, {bits}",
            model=model,
            simulator=NAMES.get(name, name),
            bits=bits,
            error=error,
            **{key: row[key] for key in ("setup", "run", "memory")},
            same_step=row["run"] / ours["run"] if name in peers else None,
            equal_error=row["run"] / equal["run"] if equal else None,
        )


def work_precision():
    figure, job = Figure(figsize=(6.4, 4), layout="constrained"), ("hodgkin-huxley", 4096, 100)
    axes = figure.subplots()
    colours = ["#000000", "#D55E00", "#009E73", "#0072B2", "#CC79A7", "#E69F00"]
    for (name, bits), colour in zip(
        {"jaxneuron": 32, **PEERS[job[0]]}.items(), colours, strict=True
    ):
        rows = [measure(name, *job, dt, bits) for dt in (0.05, 0.025, 0.01)]
        points = [[error_ms(row, *job) for row in rows], [row["run"] for row in rows]]
        axes.loglog(*points, "o-", color=colour, label=f"{name}, float{bits}")
    axes.set(
        xlabel="error of the interspike interval (ms)",
        ylabel="run time (s)",
        title="4,096 Hodgkin-Huxley cells; steps of 0.05, 0.025, 0.01 ms",
    )
    axes.legend(frameon=False, fontsize=8)
    figure.savefig(HERE.parent / "docs/figures/work-precision.png", dpi=110)


def main(parts):
    if "batch" in parts:
        for model, peers in PEERS.items():
            table("batches", model, 4096, 100, peers)
    if "single" in parts:
        table("one_cell", "hodgkin-huxley", 1, 1000, PEERS["hodgkin-huxley"])
    if "gradient" in parts:
        ours, theirs = (
            measure(f"{name}_gradient", "hodgkin-huxley", 64, 1000, 0.025, 32)["run"]
            for name in ("jaxneuron", "jaxley")
        )
        job = "The gradient of 1 s of 64 Hodgkin-Huxley cells"
        save("jobs", f"{job}, Jaxley", job=job, peer="Jaxley", ours=ours, theirs=theirs)
    if "precision" in parts:
        work_precision()


if __name__ == "__main__":
    main(sys.argv[1:] or ["batch", "single", "gradient", "precision"])
