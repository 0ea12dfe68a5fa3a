"""Figures of traces, recordings and fits."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..analysis.excitability import current_scale
from ..calibrate.recording import Recording, Sweep
from ..calibrate.result import FitResult
from ..solve.simulate import simulate
from ..stimuli.formulas import Step
from .style import INPUT, MODEL, REFERENCE, label, legend, panels, shades

_MOST_LINES, _MOST_POINTS = 24, 20_000


def _some(count: int, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int))


def _envelope(time: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Few enough points to draw, keeping every peak."""
    width = 2 * len(values) // _MOST_POINTS
    if width < 3:
        return time, values
    blocks = values[: len(values) // width * width].reshape(-1, width)
    extremes = np.column_stack([blocks.min(axis=1), blocks.max(axis=1)]).ravel()
    return np.repeat(time[: blocks.size : width], 2), extremes


def draw_trace(axes: Any, result: Any) -> None:
    time = np.asarray(result.time)
    voltages = np.reshape(result.voltage, (-1, len(time)))
    spikes = np.reshape(result.spikes, (len(voltages), -1))
    shown = _some(len(voltages), 6)
    for rank, (row, colour) in enumerate(zip(shown, shades(len(shown)), strict=True)):
        axes.plot(
            *_envelope(time, voltages[row]), lw=0.8, color=colour if len(shown) > 1 else INPUT
        )
        fired = spikes[row][np.isfinite(spikes[row])]
        place = {"transform": axes.get_xaxis_transform()}
        axes.plot(fired, np.full(len(fired), 0.98 - 0.025 * rank), "|", ms=4, color=colour, **place)
    axes.margins(x=0, y=0.08 + 0.025 * len(shown))
    label(axes, "time (ms)", "voltage (mV)")


def trace(result: Any) -> Figure:
    figure, (axes,) = panels()
    draw_trace(axes, result)
    return figure


def model(neuron: Any, stimulus: Any, duration: float) -> Figure:
    stimulus = stimulus or Step(1.5 * current_scale(neuron), 0.1 * duration, 0.9 * duration)
    return trace(simulate(neuron, stimulus, duration))


def recording(data: Recording) -> Figure:
    figure, (top, middle, bottom) = panels(3, size=(8, 6), sharex=True, height_ratios=[3, 1.2, 1.2])
    shown = _some(len(data), _MOST_LINES)
    for number, colour in zip(shown, shades(len(shown)), strict=True):
        sweep = data[number]
        if sweep.voltage is not None:
            top.plot(*_envelope(sweep.time, sweep.voltage), lw=0.5, color=colour)
        if sweep.spikes is not None:
            middle.plot(sweep.spikes, np.full(len(sweep.spikes), number), "|", color=colour)
        bottom.plot(*_envelope(sweep.time, sweep.current), lw=0.5, color=colour)
    label(top, y="voltage (mV)", title=data.name[:90])
    label(middle, y="spikes, by sweep")
    label(bottom, "time (ms)", "current (pA)")
    return figure


def _by_kind(result: FitResult) -> dict[str, list[tuple[Sweep, Sweep]]]:
    pairs = list(zip(result.held_out, result.predicted, strict=True))
    return {kind: [p for p in pairs if p[0].kind == kind] for kind in result.scores["kinds"]}


def overlay(result: FitResult) -> Figure:
    """For each kind of input, the held-out sweep of median spike count: not the best one."""
    kinds = _by_kind(result)
    count = len(kinds)
    figure, axes = panels(2 * count, size=(8, 2.5 * count + 0.3), height_ratios=[3, 1] * count)
    for (kind, pairs), top, bottom in zip(kinds.items(), axes[::2], axes[1::2], strict=True):
        firing = (
            sorted(
                (p for p in pairs if len(p[0].scored_spikes)), key=lambda p: len(p[0].scored_spikes)
            )
            or pairs
        )
        data, predicted = firing[len(firing) // 2]
        start = max(data.score_from, data.scored_spikes[0] - 150 if len(data.scored_spikes) else 0)
        shown = (data.time >= start) & (data.time <= start + 1500)
        for sweep, colour, name, height in (
            (data, REFERENCE, "reference", 0.98),
            (predicted, MODEL, "model", 0.91),
        ):
            if sweep.voltage is not None:
                top.plot(data.time[shown], sweep.voltage[shown], lw=0.8, color=colour)
            spikes = sweep.spike_times
            top.plot(
                spikes,
                np.full(len(spikes), height),
                "|",
                color=colour,
                mew=1.5,
                label=name,
                transform=top.get_xaxis_transform(),
            )
        if data.voltage is not None:
            low, high = data.voltage[shown].min(), data.voltage[shown].max()
            top.set_ylim(low - 0.12 * (high - low) - 1, high + 0.25 * (high - low) + 1)
        drive = data.current if data.conductance is None else data.conductance
        bottom.plot(data.time[shown], drive[shown], lw=0.6, color=INPUT)
        top.set_xlim(data.time[shown][[0, -1]])
        bottom.set_xlim(top.get_xlim())
        top.tick_params(labelbottom=False)
        label(top, y="voltage (mV)", title=kind)
        label(bottom, "time (ms)", "input (pA)" if data.conductance is None else "input (nS)")
    legend(axes[0], loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    return figure


def rasters(result: FitResult) -> Figure:
    kinds = {
        kind: [pairs[k] for k in _some(len(pairs), 12)] for kind, pairs in _by_kind(result).items()
    }
    heights = [len(pairs) + 2 for pairs in kinds.values()]
    figure, axes = panels(
        len(kinds), size=(8, 0.5 + 0.17 * sum(heights) + 0.5 * len(kinds)), height_ratios=heights
    )
    for (kind, pairs), panel in zip(kinds.items(), axes, strict=True):
        for side, (colour, name) in enumerate(((REFERENCE, "reference"), (MODEL, "model"))):
            rows = np.arange(len(pairs)) + 0.2 - 0.4 * side
            panel.eventplot(
                [p[side].scored_spikes for p in pairs],
                lineoffsets=rows,
                linelengths=0.38,
                linewidths=0.9,
                colors=colour,
            )
            panel.plot([], [], color=colour, label=name)
        panel.set_yticks([])
        label(panel, "time (ms)" if panel is axes[-1] else None, "sweeps", kind)
    legend(axes[0], loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    return figure


def curves(result: FitResult) -> Figure:
    figure, (rates, paired) = panels(1, 2, size=(8, 3.2))
    for name, colour, line in (("reference", REFERENCE, "o-"), ("model", MODEL, "--")):
        if curve := result.scores["fi_curve"][name]:
            rates.plot(curve["current_pA"], curve["rate_hz"], line, ms=3, color=colour, label=name)
        if curve := result.scores["refractory_curve"][name]:
            ratios = np.array(curve["threshold_ratio"], float)
            paired.semilogx(curve["interval_ms"], ratios, line, ms=3, color=colour)
    label(rates, "step current (pA)", "firing rate (Hz)", "f-I curve")
    label(
        paired, "interval between 1 ms pulses (ms)", "second threshold / first", "Refractory curve"
    )
    legend(rates)
    return figure
