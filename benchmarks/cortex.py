"""Fits to a few steps of real layer 5 pyramidal cells, scored on their other sweeps.

    python benchmarks/cortex.py DATA [--cells ...]

DATA holds recordings/cortex/sscx_<cell>_<protocol>.npz.
"""

import argparse
from pathlib import Path

import jax
from results import save

import jaxneuron as jn

CELLS = ("C060109A1", "C060110A3", "C060114A7", "C060202A4")
FITTED_STEPS, FITTED_SUBTHRESHOLD, FIRST_SERIES = (2, 6, 10, 14), (0, 3, 8), 16


def measure(folder, cell):
    steps, subthreshold, two_level, ramps = (
        jn.read(folder / f"sscx_{cell}_{protocol}.npz")
        for protocol in ("steps", "subthreshold", "two_level", "ramps")
    )
    training = [steps[k] for k in FITTED_STEPS] + [subthreshold[k] for k in FITTED_SUBTHRESHOLD]
    test = [steps[k] for k in range(FIRST_SERIES) if k not in FITTED_STEPS]
    result = jn.fit(jn.model("cortical"), jn.Recording(training), test=jn.Recording(test))
    (theirs, ours), passive = result.scores["features"].values(), jn.features(subthreshold)
    save(
        "real_steps",
        cell,
        steps=result.scores["rate_error"],
        two_level=jn.score(result.model, two_level)["rate_error"],
        ramps=jn.score(result.model, ramps)["rate_error"],
        tau=ours["time_constant_ms"] / passive["time_constant_ms"],
        resistance=ours["input_resistance_MOhm"] / passive["input_resistance_MOhm"],
        width=ours["spike_width_ms"],
        cell_width=theirs["spike_width_ms"],
        **{k: ours[f"{k}_mV"] - theirs[f"{k}_mV"] for k in ("spike_height", "ahp_depth")},
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cells", nargs="+", default=CELLS)
    options = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", 2)
    for cell in options.cells:
        measure(options.data / "recordings/cortex", cell)


if __name__ == "__main__":
    main()
