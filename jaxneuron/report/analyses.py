"""Figures of the results in `jaxneuron.analysis`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from .style import COLOURS, INPUT, MODEL, REFERENCE, label, legend, panels, shades
from .traces import draw_trace


def _fi_curve(result: Any, axes: Any) -> None:
    axes.plot(result.current, result.up, "^-", ms=4, color=INPUT, label="from rest")
    axes.plot(result.current, result.down, "v--", ms=4, color=MODEL, label="from firing")
    label(axes, "current (pA)", "steady rate (Hz)", "f-I curve")
    legend(axes)


def _refractory(result: Any, axes: Any) -> None:
    axes.semilogx(result.interval, result.threshold_ratio, "o-", ms=3, color=INPUT)
    axes.axhline(1, color=COLOURS[-1], lw=0.7)
    label(axes, "interval between pulses (ms)", "second threshold / first", "Refractory curve")


def _rebound(result: Any, axes: Any) -> None:
    draw_trace(axes, result.trace)
    label(axes, "time (ms)", "voltage (mV)", "Rebound" if result.present else "No rebound")


def _firing_class(result: Any, axes: Any) -> None:
    draw_trace(axes, result.trace)
    label(
        axes, "time (ms)", "voltage (mV)", f"{result.name.capitalize()} at {result.current:.4g} pA"
    )


def _clamp_currents(result: Any, axes: Any) -> None:
    for row, colour in enumerate(shades(len(result.command))):
        level = result.command[row, result.command.shape[1] // 2]
        axes.plot(result.time, result.total[row], color=colour, label=f"{level:g} mV")
    label(axes, "time (ms)", "outward current (pA)", "Voltage clamp")
    legend(axes, ncols=2)


def _each_channel(attribute: str, unit: str) -> Any:
    def draw(result: Any, axes: Any) -> None:
        for name, values in getattr(result, attribute).items():
            axes.plot(result.time, values[-1], label=name)
        label(axes, "time (ms)", unit, "Each channel, in the last step")
        if getattr(result, attribute):
            legend(axes)

    return draw


def _each_gate(attribute: str, unit: str, title: str) -> Any:
    def draw(result: Any, axes: Any) -> None:
        for name, values in getattr(result, attribute).items():
            axes.plot(result.voltage, values, label=name)
        if getattr(result, attribute):
            axes.set_yscale("log" if attribute == "tau" else "linear")
            legend(axes)
        label(axes, "voltage (mV)", unit, title)

    return draw


def _bifurcations(result: Any, axes: Any) -> None:
    for stable, style, name in ((True, "-", "stable"), (False, "--", "unstable")):
        voltage = np.where(result.stable == stable, result.voltage, np.nan)
        axes.plot(result.current, voltage, style, color=REFERENCE, lw=1.2, label=name)
    axes.plot(result.cycle_current, result.cycle_high, ".", ms=3, color=INPUT, label="cycle")
    axes.plot(result.cycle_current, result.cycle_low, ".", ms=3, color=INPUT)
    marks = (("fold", result.folds), ("Hopf", result.hopfs), ("end of cycle", result.cycle_folds))
    for (name, currents), colour in zip(marks, COLOURS[1:], strict=False):
        for index, current in enumerate(currents):
            axes.axvline(current, color=colour, lw=0.9, ls=":", label=None if index else name)
    notable = np.concatenate([[0.0], result.cycle_current, result.hopfs])
    if np.ptp(notable):
        axes.set_xlim(notable.min() - 0.15 * np.ptp(notable), notable.max() + 0.1 * np.ptp(notable))
    axes.locator_params(axis="x", nbins=5)
    label(axes, "current (pA)", "voltage (mV)", "Fixed points and firing cycle")
    legend(axes, ncols=2)


def _phase_plane(result: Any, axes: Any) -> None:
    for rate, colour, name in (
        (result.v_rate, INPUT, "v"),
        (result.other_rate, MODEL, result.variable),
    ):
        if np.nanmin(rate) < 0 < np.nanmax(rate):
            axes.contour(result.v, result.other, rate, [0], colors=colour)
        axes.plot([], [], color=colour, label=f"{name} nullcline")
    axes.plot(*result.trajectory.T, lw=0.6, color=REFERENCE, label="path from rest")
    label(
        axes,
        "v (mV, or the model's own unit)",
        result.variable,
        f"Phase plane at {result.current:.4g} pA",
    )
    legend(axes)


def _regions(result: Any, axes: Any) -> None:
    colours = ["#EEEEEE", INPUT, COLOURS[4]]
    axes.pcolormesh(
        result.sigma, result.alpha, result.regime, cmap=ListedColormap(colours), vmin=0, vmax=2
    )
    for colour, name in zip(colours, ("silent", "tonic", "bursting"), strict=True):
        axes.plot([], [], "s", color=colour, label=name)
    label(axes, "sigma", "alpha", "Rulkov regimes")
    legend(axes, frameon=True, loc="lower left")


_PANELS = {
    "FICurve": [_fi_curve],
    "RefractoryCurve": [_refractory],
    "Rebound": [_rebound],
    "FiringClass": [_firing_class],
    "Clamp": [
        _clamp_currents,
        _each_channel("currents", "outward current (pA)"),
        _each_channel("conductances", "conductance (nS)"),
    ],
    "GateCurves": [
        _each_gate("steady", "steady state", "Gates"),
        _each_gate("tau", "time constant (ms)", "Gate kinetics"),
    ],
    "Bifurcations": [_bifurcations],
    "PhasePlane": [_phase_plane],
    "RulkovRegions": [_regions],
}


def overview(results: Sequence[Any]) -> Figure:
    """Every panel of these results in one figure."""
    jobs = [(draw, result) for result in results for draw in _PANELS[type(result).__name__]]
    columns = min(len(jobs), 3)
    rows = -(-len(jobs) // columns)
    figure, axes = panels(rows, columns, size=(4.2 * columns + 0.6, 3.3 * rows))
    for (draw, result), panel in zip(jobs, axes, strict=False):
        draw(result, panel)
    for unused in axes[len(jobs) :]:
        unused.remove()
    return figure


def analysis(result: Any, axes: Any = None) -> Figure:
    if axes is None:
        return overview([result])
    _PANELS[type(result).__name__][0](result, axes)
    return axes.figure
