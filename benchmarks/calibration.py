"""Held-out scores of `jaxneuron fit` under noise, as the median of the seeds given.

    python benchmarks/calibration.py DATA [--models ...] [--seeds ...] [--peer] [--real ...]

DATA holds simulated/<cell>_train.npz and _test.npz, and for --real recordings/.
"""

import argparse
import dataclasses
import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from environments import python_with
from results import save

import jaxneuron as jn
from jaxneuron.cli.devices import configure_jax
from jaxneuron.neurons.calibration import Calibration
from jaxneuron.scoring.cost import stopwatch
from jaxneuron.system.workers import cores

MODELS = (
    "auto",
    "learned-map",
    "gif:learned",
    "adex",
    "izhikevich",
    "wilson",
    "rulkov",
    "gif:classic",
)
CELLS = ("wang_buzsaki", "hodgkin_huxley", "pospischil_rs", "hay")
REAL = ("DRN158_gaba", "DRN162_5ht", "DRN160_5ht", "DRN156_5ht")
REFERENCES = {
    "wang_buzsaki": ("wang-buzsaki", 0.1),
    "hodgkin_huxley": ("hodgkin-huxley", 0.2),
    "pospischil_rs": ("pospischil:rs", 0.2),
}
PEER = ("numpy<1.24", "brian2==2.5.4", "cython<3", "setuptools<70", "brian2modelfitting")


def printed_json(folder, *command):
    return json.loads(subprocess.check_output(list(map(str, command)), cwd=folder).splitlines()[-1])


def ours(model, train, test, seed, window=2):
    options = ["--to", train, "--test", test, "--seed", seed, "--window", window, "--json"]
    with tempfile.TemporaryDirectory() as folder:
        scores = printed_json(folder, sys.executable, "-m", "jaxneuron", "fit", model, *options)
        return scores | {"fitted": jn.load(f"{folder}/out/model.json")}


def peer(train, test, seed):
    python = python_with("brian2modelfitting", PEER, version="3.11")
    script = Path(__file__).resolve().with_name("peers") / "fit_brian2.py"
    with tempfile.TemporaryDirectory() as folder:
        found = printed_json(folder, python, script, train, seed)
    return jn.score(jn.Izhikevich(**found), jn.read(test))


def median(runs, key="coincidence"):
    return statistics.median(run[key] for run in runs)


def cheaper(cell, runs):
    """How many times as cheap the models are as their reference at a step that suits it."""
    name, dt = REFERENCES[cell]
    reference = dataclasses.replace(jn.model(name), calibration=Calibration(dt))
    models = (reference, *(run["fitted"] for run in runs))
    stopwatches = [stopwatch(model, 500.0, duration=4000.0) for model in models]
    # A machine's speed drifts, so they are timed in turns.
    turns = [[timed().us_per_cell_second for timed in stopwatches] for _ in range(20)]
    theirs, *ours = map(statistics.median, zip(*turns, strict=True))
    return theirs / statistics.median(ours)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=lambda text: Path(text).resolve())
    parser.add_argument("--models", nargs="*", default=MODELS)
    parser.add_argument("--cells", nargs="*", default=CELLS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--peer", action="store_true", help="also run brian2modelfitting")
    parser.add_argument("--real", nargs="*", default=REAL, help="the real cells to fit")
    options = parser.parse_args()
    configure_jax(cores())
    for cell in options.cells:
        files = [options.data / "simulated" / f"{cell}_{part}.npz" for part in ("train", "test")]
        for model in options.models:
            runs = [ours(model, *files, seed) for seed in options.seeds]
            if model != "auto":
                save("noise", f"`{model}`", **{cell: median(runs)})
            elif cell in REFERENCES:
                figures = {"coincidence": median(runs), "cheaper": cheaper(cell, runs)}
                save("auto", REFERENCES[cell][0], model=runs[0]["model"], **figures)
        if options.peer:
            runs = [peer(*files, seed) for seed in options.seeds]
            save("noise", "Izhikevich by brian2modelfitting", **{cell: median(runs)})
    for cell in options.real:
        folder = options.data / "recordings/raphe"
        files = [folder / f"{cell}_{part}.abf" for part in ("training", "test")]
        runs = [ours("auto", *files, seed, 4) for seed in options.seeds]
        keys = ("coincidence", "reliability", "md_star", "subthreshold_error_mV")
        figures = {key: median(runs, key) for key in keys}
        save("real_noise", cell.partition("_")[0], model=runs[0]["model"], **figures)


if __name__ == "__main__":
    main()
