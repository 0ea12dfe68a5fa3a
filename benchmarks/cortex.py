"""Fits to a few steps of real layer 5 pyramidal cells, scored on their other sweeps.

    python benchmarks/cortex.py DATA [--cells ...]

DATA holds recordings/cortex/sscx_<cell>_<protocol>.npz.
"""

import argparse
import time
from pathlib import Path

import jax
from results import save

import jaxneuron as jn

CELLS = ("C060109A1", "C060110A3", "C060114A7", "C060202A4")
FITTED_STEPS, FITTED_SUBTHRESHOLD, FIRST_SERIES = (2, 6, 10, 14), (0, 3, 8), 16


def measure(folder, cell, name):
    steps, subthreshold, two_level, ramps = (
        jn.read(folder / f"sscx_{cell}_{protocol}.npz")
        for protocol in ("steps", "subthreshold", "two_level", "ramps")
    )
    training = [steps[k] for k in FITTED_STEPS] + [subthreshold[k] for k in FITTED_SUBTHRESHOLD]
    test = [steps[k] for k in range(FIRST_SERIES) if k not in FITTED_STEPS]
    model, began = name if name == "auto" else {name: jn.model(name)}, time.perf_counter()
    result = jn.fit(model, jn.Recording(training), test=jn.Recording(test))
    seconds = time.perf_counter() - began
    (theirs, ours), passive = result.scores["features"].values(), jn.features(subthreshold)
    save(
        "real_steps",
        f"{cell}, `{name}`",
        model=result.scores["model"],
        seconds=seconds,
        steps=result.scores["rate_error"],
        two_level=jn.score(result.model, two_level)["rate_error"],
        ramps=jn.score(result.model, ramps)["rate_error"],
        tau=ours["time_constant_ms"] / passive["time_constant_ms"],
        resistance=ours["input_resistance_MOhm"] / passive["input_resistance_MOhm"],
        width=ours["spike_width_ms"],
        cell_width=theirs["spike_width_ms"],
        ahp_depth=ours["ahp_depth_mV"] and ours["ahp_depth_mV"] - theirs["ahp_depth_mV"],
        spike_height=ours["spike_height_mV"]
        and ours["spike_height_mV"] - theirs["spike_height_mV"],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cells", nargs="+", default=CELLS)
    options = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_compilation_cache", False)
    for cell in options.cells:
        for name in ("cortical", "auto"):
            measure(options.data / "recordings/cortex", cell, name)


if __name__ == "__main__":
    main()
