"""Redraw the manual's figures. `benchmarks/speed.py` draws the work-precision one."""

import runpy
import sys
from pathlib import Path

import jaxneuron as jn
from jaxneuron.cli import main

ROOT = Path(__file__).resolve().parents[1]
FIGURES = ROOT / "docs" / "figures"


def calibration():
    """A stored fit, beside its reference, on noise that it was not fitted to."""
    from matplotlib.figure import Figure

    noise, figure = jn.OUNoise(25.0, 130.0, seed=7), Figure(figsize=(8, 2.6), layout="constrained")
    fitted = jn.load(ROOT / "fits/izhikevich-to-wang-buzsaki/model.json")
    axes = figure.subplots()
    cells = (
        (jn.model("wang-buzsaki"), "Wang-Buzsaki", "#222222"),
        (fitted, "fitted Izhikevich", "#D55E00"),
    )
    for row, (cell, name, colour) in enumerate(cells):
        trace = jn.simulate(cell, noise, 700.0)
        axes.plot(trace.time, trace.voltage, lw=0.8, color=colour, label=name)
        axes.plot(trace.spike_times(), [62 - 12 * row] * int(trace.spike_count), "|", color=colour)
    axes.set(xlabel="time (ms)", ylabel="voltage (mV)", xlim=(0, 700), ylim=(-100, 70))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
    figure.savefig(FIGURES / "calibration.png", dpi=110)


def patterns():
    runpy.run_path(str(ROOT / "notebooks/2_gallery.py"))["twenty"].savefig(
        FIGURES / "patterns.png", dpi=80
    )


def analysis():
    main(["analyse", "hodgkin-huxley", "--plot", str(FIGURES / "analysis.png")])


if __name__ == "__main__":
    for name in sys.argv[1:] or ["calibration", "patterns", "analysis"]:
        globals()[name]()
