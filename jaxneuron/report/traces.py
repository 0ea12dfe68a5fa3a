"""Figures of traces and recordings."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .shapes import SweepLike, TraceLike
from .style import INPUT, Panel, label, panels, shades

# More lines than this hide each other, and more points are finer than any screen.
_MOST_LINES, _MOST_POINTS = 24, 20_000


def evenly_chosen(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


def _envelope(time: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Few enough points to draw, keeping every peak."""
    width = 2 * len(values) // _MOST_POINTS
    if width < 3:
        return time, values
    blocks = values[: len(values) // width * width].reshape(-1, width)
    extremes = np.column_stack([blocks.min(axis=1), blocks.max(axis=1)]).ravel()
    return np.repeat(time[: blocks.size : width], 2), extremes


def _draw_trace(axes: Axes, result: TraceLike) -> None:
    time = np.asarray(result.time)
    voltages = np.reshape(result.voltage, (-1, len(time)))
    spikes = np.reshape(result.spikes, (len(voltages), -1))
    shown = evenly_chosen(len(voltages), 6)
    for rank, (row, colour) in enumerate(zip(shown, shades(len(shown)), strict=True)):
        axes.plot(
            *_envelope(time, voltages[row]), lw=0.8, color=colour if len(shown) > 1 else INPUT
        )
        fired = spikes[row][np.isfinite(spikes[row])]
        axes.plot(
            fired,
            np.full(len(fired), 0.98 - 0.025 * rank),
            "|",
            ms=4,
            color=colour,
            transform=axes.get_xaxis_transform(),
        )
    axes.margins(x=0, y=0.08 + 0.025 * len(shown))


def trace_panel(trace: TraceLike, title: str | None = None) -> Panel:
    def draw(axes: Axes) -> None:
        _draw_trace(axes, trace)
        label(axes, "time (ms)", "voltage (mV)", title)

    return draw


def trace_figure(trace: TraceLike) -> Figure:
    figure, (axes,) = panels()
    trace_panel(trace)(axes)
    return figure


def recording_figure(data: Sequence[SweepLike], name: str) -> Figure:
    figure, (top, middle, bottom) = panels(3, size=(8, 6), sharex=True, height_ratios=[3, 1.2, 1.2])
    shown = evenly_chosen(len(data), _MOST_LINES)
    for number, colour in zip(shown, shades(len(shown)), strict=True):
        sweep = data[number]
        if sweep.voltage is not None:
            top.plot(*_envelope(sweep.time, sweep.voltage), lw=0.5, color=colour)
        if sweep.spikes is not None:
            middle.plot(sweep.spikes, np.full(len(sweep.spikes), number), "|", color=colour)
        bottom.plot(*_envelope(sweep.time, sweep.current), lw=0.5, color=colour)
    label(top, y="voltage (mV)", title=name[:90])
    label(middle, y="spikes, by sweep")
    label(bottom, "time (ms)", "current (pA)")
    return figure
