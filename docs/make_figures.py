"""Redraw the manual's figures. `benchmarks/speed.py` draws the work-precision one."""

import itertools
import runpy
import sys
from pathlib import Path

import numpy as np

import jaxneuron as jn
from jaxneuron.calibrate.space import Space
from jaxneuron.cli import main
from jaxneuron.report.style import INPUT, MODEL, REFERENCE, label, legend, panels

ROOT = Path(__file__).resolve().parents[1]
FIGURES = ROOT / "docs" / "figures"
DETAILED = jn.model("wang-buzsaki")
FITTED = jn.load(ROOT / "fits/izhikevich-to-wang-buzsaki/model.json")


def calibration():
    """A stored fit, beside its reference, on noise that it was not fitted to."""
    noise, (figure, (axes,)) = jn.OUNoise(25.0, 130.0, seed=7), panels(size=(8, 2.6))
    cells = (DETAILED, "Wang-Buzsaki", REFERENCE), (FITTED, "fitted Izhikevich", MODEL)
    for row, (cell, name, colour) in enumerate(cells):
        trace = jn.simulate(cell, noise, 700.0)
        axes.plot(trace.time, trace.voltage, lw=0.8, color=colour, label=name)
        axes.plot(trace.spike_times(), [62 - 12 * row] * int(trace.spike_count), "|", color=colour)
    axes.set(xlabel="time (ms)", ylabel="voltage (mV)", xlim=(0, 700), ylim=(-100, 70))
    legend(axes, ncols=2, loc="lower right", bbox_to_anchor=(1, 1), fontsize=10)
    figure.savefig(FIGURES / "calibration.png", dpi=110)


def anchored():
    """A leaky integrator that is a little too slow. Its whole state after a spike is its reset."""
    step, duration, threshold = jn.Step(50.0), 200.0, -59.1
    model = jn.LIF(200.0, 3.0, v_rest=-66.0, v_threshold=threshold, v_reset=-66.0)
    reference, free = (jn.simulate(cell, step, duration) for cell in (DETAILED, model))
    figure, (top, bottom) = panels(2, size=(8, 4.2), sharex=True)
    for axes in (top, bottom):
        axes.plot(reference.time, reference.voltage, lw=0.9, color=REFERENCE, label="reference")
        axes.set(ylim=(-68, -50), xlim=(0, duration))
    top.plot(free.time, free.voltage, color=MODEL, label="model")
    top.vlines(free.spike_times(), threshold, -50, color=MODEL)
    anchors, needed = np.append(0, reference.spike_times()), free.spike_times()[0]
    for start, stop in itertools.pairwise(anchors):
        for shown, style in ((free.time < needed, ":"), (free.time < stop - start, "-")):
            bottom.plot(start + free.time[shown], free.voltage[shown], style, color=MODEL)
        bottom.plot([stop, start + needed], [-57, -57], lw=4, color=INPUT, solid_capstyle="butt")
    bottom.lines[-1].set_label("the time it still needs")
    label(top, y="voltage (mV)", title="Running free, errors pile up")
    label(bottom, "time (ms)", "voltage (mV)", "Restarted at each spike, they stay small")
    for axes in (top, bottom):
        legend(axes, ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
    figure.savefig(FIGURES / "anchored.png", dpi=110)


def _gains_on_noise():
    noise, factors = jn.OUNoise(60.0, 80.0, seed=3), np.geomspace(0.25, 4, 241)
    recording = jn.as_recording(jn.simulate(DETAILED, noise, 2000.0), noise)
    gains = factors * float(FITTED.gain)
    trains = jn.simulate(FITTED.with_parameters(gain=gains), noise, 2000.0, dt=0.1).spike_times()
    scores = np.array([jn.coincidence_factor(recording[0].spikes, t, 2000.0) for t in trains])
    return recording, factors, trains, scores


def landscape():
    recording, factors, _, scores = _gains_on_noise()
    gain = float(FITTED.gain)
    space = Space.of(FITTED, {"gain": jn.Range(gain * factors[0], gain * factors[-1], log=True)})
    objective = jn.calibrate.Anchored().loss(space, list(recording), 2.0)
    losses = objective.values(space, np.linspace(0, 1, len(factors))[:, None], 1.0)
    figure, axes = panels(1, 2, size=(8, 2.6))
    for panel, values, name in zip(
        axes, (scores, losses), ("coincidence", "anchored loss"), strict=True
    ):
        panel.semilogx(factors, values, color=MODEL)
        panel.set_xticks([0.25, 0.5, 1, 2, 4], ["1/4", "1/2", "1", "2", "4"])
        panel.minorticks_off()
        label(panel, "gain, over its fitted value", name)
    figure.savefig(FIGURES / "landscape.png", dpi=110)


def coincidence():
    recording, _, trains, scores = _gains_on_noise()
    chosen = [np.argmin(abs(scores - wanted)) for wanted in (0.2, 0.5, 0.8)]
    figure, (axes,) = panels(size=(8, 1.9))
    rows = [*(trains[k] for k in chosen), recording[0].spikes]
    axes.eventplot(rows, linelengths=0.7, colors=[MODEL] * 3 + [REFERENCE])
    for spike in recording[0].spikes:
        axes.axvspan(spike - 2, spike + 2, color="0.88", lw=0, zorder=0)
    axes.set_yticks(range(4), [*(f"{scores[k]:.2f}" for k in chosen), "reference"])
    axes.set(xlim=(0, 700), xlabel="time (ms)")
    figure.savefig(FIGURES / "coincidence.png", dpi=110)


def patterns():
    runpy.run_path(str(ROOT / "notebooks/2_gallery.py"))["twenty"].savefig(
        FIGURES / "patterns.png", dpi=80
    )


def analysis():
    main(["analyse", "hodgkin-huxley", "--plot", str(FIGURES / "analysis.png")])


ALL = "calibration", "anchored", "landscape", "coincidence", "patterns", "analysis"

if __name__ == "__main__":
    for name in sys.argv[1:] or ALL:
        globals()[name]()
