"""Held-out scores of `jaxneuron fit`, as the median of several seeds, beside brian2modelfitting.

    python benchmarks/calibration.py DATA [--models ...] [--seeds N] [--peer] [--real]

DATA holds simulated/<cell>_train.npz and _test.npz, and for --real recordings/. Each fit
is a new process with an empty compilation cache, so its time includes compiling.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from environments import python_with

import jaxneuron as jn

CELLS = ("wang_buzsaki", "hodgkin_huxley", "pospischil_rs", "hay")
REAL = ("DRN158_gaba", "DRN162_5ht", "DRN160_5ht", "DRN156_5ht")
PEER = ("numpy<1.24", "brian2==2.5.4", "cython<3", "setuptools<70", "brian2modelfitting")


def timed_json(*command):
    with tempfile.TemporaryDirectory() as scratch:
        began = time.perf_counter()
        done = subprocess.run(
            list(map(str, command)),
            cwd=scratch,
            env=os.environ | {"XDG_CACHE_HOME": scratch},
            check=True,
            stdout=subprocess.PIPE,
            text=True,
        )
    return json.loads(done.stdout.splitlines()[-1]), time.perf_counter() - began


def ours(models, train, test, seed, window=2):
    return timed_json(
        sys.executable,
        "-m",
        "jaxneuron",
        "fit",
        *models,
        "--to",
        train,
        "--test",
        test,
        "--seed",
        seed,
        "--window",
        window,
        "--json",
    )


def peer(train, test, seed):
    python = python_with("brian2modelfitting", PEER, version="3.11")
    script = Path(__file__).resolve().with_name("peers") / "fit_brian2.py"
    found, seconds = timed_json(python, script, train, seed)
    return jn.score(jn.Izhikevich(**found), jn.read(test)), seconds


def show(label, runs):
    scores = [run["coincidence"] for run, _ in runs]
    each = " ".join(f"{score:.3f}" for score in scores)
    slowest = max(seconds for _, seconds in runs)
    print(f"| {label} | {statistics.median(scores):.2f} | {each} | {slowest:.0f} s |", flush=True)


def steps_then_ramps(folder):
    """AdEx fitted to a cell's steps, with some held out, then given that cell's ramps."""
    result = jn.fit(jn.model("adex"), jn.read(folder / "171116sh_0018.abf"))
    ramps = jn.score(result.model, jn.read(folder / "171116sh_0016.abf"))
    for name, scores in (("held-out steps", result.scores), ("ramps", ramps)):
        print(f"{name}: cell {scores['reference_counts']}, model {scores['model_counts']}")


def noise_then_steps(folder):
    """`auto` fitted to a cell's noise, then given that cell's steps."""
    noise, steps = (jn.read(folder / f"DRN162_5ht_{part}.abf") for part in ("training", "steps"))
    scores = jn.fit("auto", noise, test=steps, window=4.0).scores
    print(f"steps from noise: cell {scores['reference_counts']}, model {scores['model_counts']}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=lambda text: Path(text).resolve())
    parser.add_argument("--models", nargs="*", default=["auto", "izhikevich", "rulkov", "wilson"])
    parser.add_argument("--cells", nargs="*", default=CELLS)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--peer", action="store_true", help="also run brian2modelfitting")
    parser.add_argument("--real", action="store_true", help="also fit real cells")
    options = parser.parse_args()
    print("| fit | median | each seed | slowest |\n|---|---|---|---|")
    for cell in options.cells:
        files = [options.data / "simulated" / f"{cell}_{part}.npz" for part in ("train", "test")]
        for model in options.models:
            show(f"{model}, {cell}", [ours([model], *files, seed) for seed in options.seeds])
        if options.peer:
            show(f"brian2modelfitting, {cell}", [peer(*files, seed) for seed in options.seeds])
    for cell in REAL if options.real else ():
        files = [
            options.data / "recordings/raphe" / f"{cell}_{p}.abf" for p in ("training", "test")
        ]
        runs = [ours(["auto"], *files, seed, 4) for seed in options.seeds]
        show(f"auto, {cell}", runs)
        for name in ("reliability", "md_star", "subthreshold_error_mV"):
            print(f"  {name}: {statistics.median(run[name] for run, _ in runs):.2f}")
    if options.real:
        noise_then_steps(options.data / "recordings/raphe")
        steps_then_ramps(options.data / "recordings/abf")


if __name__ == "__main__":
    main()
