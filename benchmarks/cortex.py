"""Fits to a few steps of real layer 5 pyramidal cells, scored on their other sweeps.

    python benchmarks/cortex.py DATA [--models ...] [--cells ...]

DATA holds recordings/cortex/sscx_<cell>_<protocol>.npz.
"""

import argparse
import time
from pathlib import Path

import jax

import jaxneuron as jn

CELLS = ("C060109A1", "C060110A3", "C060114A7", "C060202A4")
FITTED_STEPS, FITTED_SUBTHRESHOLD, FIRST_SERIES = (2, 6, 10, 14), (0, 3, 8), 16
SHAPE = ("spike_threshold_mV", "spike_height_mV", "spike_width_ms", "ahp_depth_mV")


def row(folder, cell, name):
    steps, subthreshold, two_level, ramps = (
        jn.read(folder / f"sscx_{cell}_{protocol}.npz")
        for protocol in ("steps", "subthreshold", "two_level", "ramps")
    )
    training = [steps[k] for k in FITTED_STEPS] + [subthreshold[k] for k in FITTED_SUBTHRESHOLD]
    test = [steps[k] for k in range(FIRST_SERIES) if k not in FITTED_STEPS]
    model, began = {name: name if name == "auto" else jn.model(name)}, time.perf_counter()
    result = jn.fit(model, jn.Recording(training), test=jn.Recording(test))
    seconds, scores = time.perf_counter() - began, result.scores
    errors = [scores, *(jn.score(result.model, other) for other in (two_level, ramps))]
    (theirs, ours), passive = scores["features"].values(), jn.features(subthreshold)
    return [
        f"{name}, {cell}",
        scores["model"],
        *(f"{one['rate_error']:.0%}" for one in errors),
        *(f"{ours[k] / passive[k]:.2f}" for k in ("time_constant_ms", "input_resistance_MOhm")),
        ", ".join(f"{ours[k]:.3g} for {theirs[k]:.3g}" for k in SHAPE if ours[k] is not None),
        f"{seconds:.0f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--models", nargs="+", default=["cortical", "auto"])
    parser.add_argument("--cells", nargs="+", default=CELLS)
    options = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", 2)
    print("| fit | model | steps | two-level | ramps | time constant | resistance | spike | s |")
    print("|---" * 9 + "|")
    for name in options.models:
        for cell in options.cells:
            print(
                "|",
                " | ".join(row(options.data / "recordings/cortex", cell, name)),
                "|",
                flush=True,
            )


if __name__ == "__main__":
    main()
