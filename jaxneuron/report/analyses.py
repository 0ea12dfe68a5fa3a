"""Figures of the results in `jaxneuron.analysis`. Each function makes one panel."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from numpy import ndarray

from .style import COLOURS, INPUT, MODEL, REFERENCE, Panel, label, legend, panels, shades


def fi_curve(current: ndarray, up: ndarray, down: ndarray) -> Panel:
    def draw(axes: Axes) -> None:
        axes.plot(current, up, "^-", ms=4, color=INPUT, label="from rest")
        axes.plot(current, down, "v--", ms=4, color=MODEL, label="from firing")
        label(axes, "current (pA)", "steady rate (Hz)", "f-I curve")
        legend(axes)

    return draw


def refractory_curve(interval: ndarray, threshold_ratio: ndarray) -> Panel:
    def draw(axes: Axes) -> None:
        axes.semilogx(interval, threshold_ratio, "o-", ms=3, color=INPUT)
        axes.axhline(1, color=COLOURS[-1], lw=0.7)
        label(axes, "interval between pulses (ms)", "second threshold / first", "Refractory curve")

    return draw


def phase_response(phase: ndarray, advance: ndarray) -> Panel:
    def draw(axes: Axes) -> None:
        axes.plot(phase, advance, "o-", ms=3, color=INPUT)
        axes.axhline(0, color=COLOURS[-1], lw=0.7)
        label(axes, "phase of the pulse", "advance of the next spike (cycles)", "Phase response")

    return draw


def clamp_currents(time: ndarray, commands: ndarray, currents: ndarray) -> Panel:
    def draw(axes: Axes) -> None:
        for command, current, colour in zip(commands, currents, shades(len(commands)), strict=True):
            axes.plot(time, current, color=colour, label=f"{command[len(command) // 2]:g} mV")
        label(axes, "time (ms)", "outward current (pA)", "Voltage clamp")
        legend(axes, ncols=2)

    return draw


def each_channel(time: ndarray, channels: Mapping[str, ndarray], quantity: str) -> Panel:
    def draw(axes: Axes) -> None:
        for name, values in channels.items():
            axes.plot(time, values[-1], label=name)
        label(axes, "time (ms)", quantity, "Each channel, in the last step")
        if channels:
            legend(axes)

    return draw


def each_gate(
    voltage: ndarray, gates: Mapping[str, ndarray], quantity: str, title: str, scale: str
) -> Panel:
    def draw(axes: Axes) -> None:
        for name, values in gates.items():
            axes.plot(voltage, values, label=name)
        if gates:
            axes.set_yscale(scale)
            legend(axes)
        label(axes, "voltage (mV)", quantity, title)

    return draw


def bifurcations(
    current: ndarray,
    voltage: ndarray,
    stable: ndarray,
    cycle: tuple[ndarray, ndarray, ndarray],
    marks: Mapping[str, list[float]],
) -> Panel:
    cycle_current, lowest, highest = cycle

    def draw(axes: Axes) -> None:
        for is_stable, style, name in ((True, "-", "stable"), (False, "--", "unstable")):
            shown = np.where(stable == is_stable, voltage, np.nan)
            axes.plot(current, shown, style, color=REFERENCE, lw=1.2, label=name)
        axes.plot(cycle_current, highest, ".", ms=3, color=INPUT, label="cycle")
        axes.plot(cycle_current, lowest, ".", ms=3, color=INPUT)
        for (name, places), colour in zip(marks.items(), COLOURS[1:], strict=False):
            for index, place in enumerate(places):
                axes.axvline(place, color=colour, lw=0.9, ls=":", label=None if index else name)
        notable = np.concatenate([[0.0], cycle_current, marks["Hopf"]])
        if span := np.ptp(notable):
            axes.set_xlim(notable.min() - 0.15 * span, notable.max() + 0.1 * span)
        axes.locator_params(axis="x", nbins=5)
        label(axes, "current (pA)", "voltage (mV)", "Fixed points and firing cycle")
        legend(axes, ncols=2)

    return draw


def phase_plane(
    v: ndarray,
    other: ndarray,
    v_rate: ndarray,
    other_rate: ndarray,
    path: ndarray,
    variable: str,
    current: float,
) -> Panel:
    def draw(axes: Axes) -> None:
        for rate, colour, name in ((v_rate, INPUT, "v"), (other_rate, MODEL, variable)):
            if np.nanmin(rate) < 0 < np.nanmax(rate):
                axes.contour(v, other, rate, [0], colors=colour)
            axes.plot([], [], color=colour, label=f"{name} nullcline")
        axes.plot(*path.T, lw=0.6, color=REFERENCE, label="path from rest")
        label(axes, "v (mV, or the model's own unit)", variable, f"Phase plane at {current:.4g} pA")
        legend(axes)

    return draw


def regions(alpha: ndarray, sigma: ndarray, regime: ndarray) -> Panel:
    def draw(axes: Axes) -> None:
        colours = ["#EEEEEE", INPUT, COLOURS[4]]
        axes.pcolormesh(sigma, alpha, regime, cmap=ListedColormap(colours), vmin=0, vmax=2)
        for colour, name in zip(colours, ("silent", "tonic", "bursting"), strict=True):
            axes.plot([], [], "s", color=colour, label=name)
        label(axes, "sigma", "alpha", "Rulkov regimes")
        legend(axes, frameon=True, loc="lower left")

    return draw


def overview(drawn: Sequence[Panel]) -> Figure:
    """Draw these panels in one figure."""
    columns = min(len(drawn), 3)
    rows = -(-len(drawn) // columns)
    figure, axes = panels(rows, columns, size=(4.2 * columns + 0.6, 3.3 * rows))
    for draw, panel in zip(drawn, axes, strict=False):
        draw(panel)
    for unused in axes[len(drawn) :]:
        unused.remove()
    return figure
