"""Check and time jaxneuron on whatever device JAX finds, in under 8 minutes.

    pip install ".[cuda]"    # or ".[tpu]"; add brainpy and jaxley to have them timed too
    python benchmarks/accelerator.py [--save]

It prints a Markdown table to paste into a report. Each row runs in a process of its own, in
float32, so no two ever hold the device at once. A row that fails or runs out of time says so.
"""

import importlib.util
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HERE, BEGAN = Path(__file__).resolve().parent, time.monotonic()
# In seconds: for the whole, and for one row.
ALLOWED, ALLOWED_A_ROW = 470, 170
DURATION, STEPS = 100.0, {"hodgkin-huxley": 0.025, "izhikevich": 0.1}
PEERS = {"hodgkin-huxley": ("brainpy", "jaxley"), "izhikevich": ("brainpy",)}
ROWS = {}
DESCRIBE = (
    "import jax, json; device = jax.devices()[0]; print(json.dumps("
    "{'jax': jax.__version__, 'platform': device.platform, 'kind': device.device_kind}))"
)


def run(*arguments, **settings):
    """Return the JSON that a Python process prints last and its seconds, or why there is none."""
    began = time.monotonic()
    allowed = min(ALLOWED_A_ROW, ALLOWED - (began - BEGAN))
    with tempfile.TemporaryDirectory() as scratch:
        try:
            done = subprocess.run(
                [sys.executable, *map(str, arguments)],
                cwd=scratch,
                env=os.environ | {"XDG_CACHE_HOME": scratch} | settings,
                capture_output=True,
                text=True,
                timeout=max(allowed, 0.01),
            )
        except subprocess.TimeoutExpired:
            return "ran out of time"
    if done.returncode:
        return f"failed: {(done.stderr.strip().splitlines() or [done.returncode])[-1]!s:.120}"
    return json.loads(done.stdout.splitlines()[-1]) | {"whole": time.monotonic() - began}


def row(task, result, describe):
    text = result if isinstance(result, str) else describe(result)
    print(f"| {task} | {text} |", flush=True)
    ROWS[task] = text


def batch(simulator, model, cells, **settings):
    job = simulator, model, cells, DURATION, STEPS[model], 32
    return run("-P", HERE / "peers/cells.py", *job, **settings)


def timing(result):
    return f"{result['run']:.3g} s, after {result['setup']:.0f} s to compile"


def agreement(ours, on_cpu):
    if isinstance(on_cpu, str):
        return f"on the CPU it {on_cpu}"
    pairs = list(zip(ours["spikes"], on_cpu["spikes"], strict=True))
    if any(len(a) != len(b) for a, b in pairs):
        return "DIFFERENT numbers of spikes"
    return f"spikes within {max(np.abs(np.subtract(a, b)).max() for a, b in pairs):.1g} ms"


def network(name, duration, **options):
    def describe(result):
        seconds, (population, own) = result["seconds"], next(iter(result["spikes"].items()))
        per_second = 1000 * seconds["run"] / duration
        return f"{per_second:.3g} s per simulated second; {population} at {own['rate']:.1f} Hz"

    job = json.dumps(["jaxneuron", name, duration, True, options])
    return run(HERE / "gallery.py", "--here", job), describe


def main():
    device = run("-c", DESCRIBE)
    if isinstance(device, str):
        sys.exit(f"JAX {device}")
    is_cpu = device["platform"] == "cpu"
    print(f"| {device['kind']}, JAX {device['jax']} | Result |\n|---|---|")
    for model in STEPS:
        ours, on_cpu = (
            batch("jaxneuron", model, 1000, **own) for own in ({}, {"JAX_PLATFORMS": "cpu"})
        )
        row(f"{model} against the CPU", ours, lambda ours, on_cpu=on_cpu: agreement(ours, on_cpu))
        row(f"1,000 {model} cells for 100 ms", ours, timing)
    row(
        "gradient of 1,000 hodgkin-huxley",
        batch("jaxneuron_gradient", "hodgkin-huxley", 1000),
        timing,
    )
    fitted = run("-m", "jaxneuron", "fit", "izhikevich", "--to", "wang-buzsaki", "--json")
    row("the main job", fitted, lambda r: f"{r['whole']:.0f} s; coincidence {r['coincidence']:.2f}")
    row("Brunel; about 38 Hz is right", *network("brunel", 500.0))
    row("100,000 dendritic cells in a network", *network("dendritic", 200.0, cells=100_000))
    row("a reduced network; about 4 Hz is right", *network("reduced", 2000.0))
    # The full size takes 4 GB, and a CPU minutes.
    size = 0.1 if is_cpu else 1.0
    row(
        f"microcircuit at {size:g} of its size",
        *network("microcircuit", 300.0, cells=size, inputs=size),
    )
    for cells in (10**4, 10**5) if is_cpu else (10**5, 10**6, 10**4):
        for model in STEPS:
            row(f"{cells:,} {model} cells for 100 ms", batch("jaxneuron", model, cells), timing)
            for peer in PEERS[model] if cells == (10**4 if is_cpu else 10**5) else ():
                if importlib.util.find_spec(peer):
                    row(f"the same {model} cells in {peer}", batch(peer, model, cells), timing)
    if "--save" in sys.argv:
        machine = f"one {device['kind']}, Python {platform.python_version()}, JAX {device['jax']}"
        rows = {task: {"result": text, "machine": machine} for task, text in ROWS.items()}
        (HERE / "results/accelerator.json").write_text(json.dumps(rows, indent=1) + "\n")


if __name__ == "__main__":
    main()
