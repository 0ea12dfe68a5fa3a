"""Finding spikes in a recorded voltage.

A cell with full-height spikes is read nearly as by a plain crossing of -10 mV. Only in a recording
that has none, as from a dendrite, are smaller ones sought.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.checks import ROUNDING
from ..core.types import Samples, SpikeTimes
from .signals import noise_of, robust_spread
from .stimulus import kind_of, step_means

PLAIN_LEVEL = -10.0
"""In mV. A count that differs from the upward crossings of this is reported."""
# A spike is dated where it crosses this many mV, if that lies clear of its foot and its top.
_USUAL_LEVEL, _CLEAR = -20.0, 3.0
# A peak's height is taken above the higher of the troughs within this many ms on either side. No
# spike peaks below this many mV, and no two peak within this many ms.
_SURROUNDINGS_MS, _LOWEST_TOP, _SHORTEST_INTERVAL = 50.0, -45.0, 0.5
# A peak must exceed the noise this many times over, which a million samples of it never do.
_OVER_NOISE = 9.0
# In mV. A full-height spike stands this tall and passes the usual level. Beside it, a peak counts
# that passes the plain level, or comes within the second of the tallest ones' tops.
_FULL_HEIGHT, _BELOW_THE_TOPS = 45.0, 25.0
# A peak of under this fraction of their height is a ripple on the way into block.
_RIPPLE = 0.3
# A fluctuating current can make a lower peak itself. A spike gains this many mV in its last 2 ms.
_LEAST_RISE = 16.0
# A small spike stands at least this many mV, and half as tall as the typical one.
_SMALLEST, _FRACTION_OF_TYPICAL = 4.0, 0.5
# To tell it from a synaptic potential, it is at most this many ms wide at half its height, and
# falls at most this many times more slowly than it rose.
_BROADEST, _SLOWEST_FALL = 15.0, 4.0
# Over these ms it rises this many times more than the voltage usually moves, unlike the peaks
# that a fluctuating current makes.
_UPSTROKE_MS, _STANDS_OUT = 2.0, 8.0
# A glitch lasts one sample or this many ms, and leaves the voltage within this fraction of its
# height. At coarser sampling than this, real spikes look like that.
_GLITCH_MS, _GLITCH_RETURNS, _COARSE_MS = 0.1, 0.1, 0.5
# A peak at an edge in the current is the electrode's, if it stays below 0 mV or is narrower than
# this many ms.
_NARROWEST = 0.25
# There is an edge if the current's means, between these ms before and after, differ by this share
# of its range.
_NEAR_MS, _FAR_MS, _EDGE = 0.3, 1.8, 0.2
# A cell that stays above this many mV for this many ms after a spike may be in block.
_PLATEAU_MV, _PLATEAU_MS = -28.0, 150.0


class Detection(NamedTuple):
    times: SpikeTimes
    glitches: int = 0
    doubt: str | None = None


class _Peak(NamedTuple):
    index: int
    top: float
    height: float
    width: float
    """In ms, at half its height."""
    upstroke: float
    """The most that it gains in any 2 ms."""
    is_brief: bool
    is_cut_off: bool
    """By the end of the sweep, which leaves its height unknown."""


def without_glitches(voltage: Samples, dt: float) -> tuple[Samples, int]:
    """Return the voltage with its glitches bridged, and their number."""
    if dt > _COARSE_MS:
        return voltage, 0
    cleaned, count, noise = voltage, 0, noise_of(voltage, dt)
    least = max(_SMALLEST, _OVER_NOISE * noise)
    for width in range(1, max(1, round(_GLITCH_MS / dt)) + 1):
        starts = 2 + np.flatnonzero(np.abs(np.diff(cleaned[1 : -width - 1])) > least)
        around = cleaned[starts[:, None] + [-2, -1, width, width + 1]]
        level = around.mean(axis=1)
        height = np.abs(cleaned[starts] - level)
        is_glitch = np.ptp(around, axis=1) < np.maximum(_GLITCH_RETURNS * height, 5 * noise)
        if is_glitch.any():
            cleaned, count = cleaned.copy(), count + int(is_glitch.sum())
            cleaned[starts[is_glitch, None] + np.arange(width)] = level[is_glitch, None]
    return cleaned, count


def _reach(dt: float) -> int:
    return max(2, round(_UPSTROKE_MS / dt))


def _peaks(voltage: Samples, dt: float) -> list[_Peak]:
    """Whatever could be a spike of any size."""
    from scipy.ndimage import uniform_filter1d
    from scipy.signal import find_peaks

    # A last spike that the end of the sweep cuts off still counts once it has risen.
    padded, reach = np.append(voltage, voltage.min()), _reach(dt)
    # A digitised top has several equal samples. A trace of the local mean picks the middle one.
    padded += 1e-6 * uniform_filter1d(padded, 2 * round(_SHORTEST_INTERVAL / dt) + 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "some peaks have a")
        indices, shape = find_peaks(
            padded,
            height=max(_LOWEST_TOP, np.percentile(voltage, 5) + _SMALLEST),
            distance=max(1, round(_SHORTEST_INTERVAL / dt)),
            prominence=max(_SMALLEST, _OVER_NOISE * noise_of(voltage, dt)),
            wlen=2 * max(1, round(_SURROUNDINGS_MS / dt)) + 1,
            width=0,
        )
    peaks = []
    fields = (shape[key] for key in ("prominences", "left_ips", "right_ips"))
    for index, height, left, right in zip(indices, *fields, strict=True):
        rise = voltage[max(0, int(left) - reach) : index + 1]
        upstroke = np.max(rise[reach:] - rise[:-reach], initial=0.0)
        width, falls_fast = (right - left) * dt, right - index <= _SLOWEST_FALL * (index - left) + 2
        is_brief, is_last = width <= _BROADEST and falls_fast, index == len(voltage) - 1
        top = float(voltage[index])
        peaks.append(_Peak(index, top, height, width, upstroke, is_brief, is_last))
    return peaks


def _not_the_electrode_s(peaks: list[_Peak], current: Samples, dt: float) -> list[_Peak]:
    times, span = np.array([peak.index for peak in peaks]) * dt, _FAR_MS - _NEAR_MS
    everywhere = np.arange(0.0, len(current) * dt, span / 2)
    before, after, means = (
        step_means(current, dt, np.maximum(starts, 0.0), span)
        for starts in (times - _FAR_MS, times + _NEAR_MS, everywhere)
    )
    is_at_edge = np.abs(after - before) > _EDGE * np.ptp(means) + ROUNDING
    return [
        peak
        for peak, at_edge in zip(peaks, is_at_edge, strict=True)
        if not at_edge or (peak.top >= 0 and peak.width >= _NARROWEST)
    ]


def _is_hump(peak: _Peak, voltage: Samples, dt: float, is_steady: bool) -> bool:
    """Return whether the input could have made this peak without a spike.

    A steady one makes none.
    """
    rise = peak.top - voltage[max(0, peak.index - _reach(dt)) : peak.index + 1].min()
    is_spike_like = peak.height >= _FULL_HEIGHT or (is_steady and peak.is_brief)
    return rise < _LEAST_RISE and (peak.is_cut_off or not is_spike_like)


def _small_spikes(voltage: Samples, dt: float, peaks: list[_Peak], typical: float) -> list[_Peak]:
    # How the voltage usually changes while it is depolarised.
    later, earlier = voltage[_reach(dt) :], voltage[: -_reach(dt)]
    usual = robust_spread((later - earlier)[later > _LOWEST_TOP - _LEAST_RISE])
    least = max(_SMALLEST, _FRACTION_OF_TYPICAL * typical, _STANDS_OUT * usual)
    return [p for p in peaks if p.is_brief and p.upstroke >= least and not p.is_cut_off]


def _crossing(voltage: Samples, before: np.ndarray | int, level: float) -> np.ndarray:
    return before + (level - voltage[before]) / (voltage[before + 1] - voltage[before])


def _dates(voltage: Samples, dt: float, spikes: list[_Peak]) -> SpikeTimes:
    times, previous = [], 0
    for spike in spikes:
        first = max(previous, spike.index - round(_SURROUNDINGS_MS / dt), 0)
        rise = voltage[first : spike.index]
        foot = max(spike.top - spike.height, rise.min())
        middle = (foot + spike.top) / 2
        # A strongly driven cell can creep past the usual level long before its upstroke.
        start = rise[: np.flatnonzero(rise < middle)[-1] + 1][-_reach(dt) :].min()
        on_upstroke = max(foot, start) + _CLEAR < _USUAL_LEVEL < spike.top - _CLEAR
        level = _USUAL_LEVEL if on_upstroke else middle
        times.append(_crossing(voltage, first + int(np.flatnonzero(rise < level)[-1]), level) * dt)
        previous = spike.index
    return np.array(times, float)


def _is_in_block(voltage: Samples, dt: float, last_peak: int) -> bool:
    after = voltage[last_peak : last_peak + round(_PLATEAU_MS / dt)]
    lowest = max(_PLATEAU_MV, np.percentile(voltage, 1) + _LEAST_RISE)
    return len(after) * dt > _PLATEAU_MS - dt and after.min() > lowest


def detect_in_sweeps(
    voltages: Sequence[Samples], dts: Sequence[float], currents: Sequence[Samples] | None = None
) -> list[Detection]:
    """Return the spikes of one cell's sweeps. Their `currents` show up what the electrode did."""
    cleaned = [without_glitches(voltage, dt) for voltage, dt in zip(voltages, dts, strict=True)]
    peaks = [_peaks(voltage, dt) for (voltage, _), dt in zip(cleaned, dts, strict=True)]
    is_steady = [False] * len(dts)
    for k, current in enumerate(currents or ()):
        times = np.array([peak.index for peak in peaks[k]]) * dts[k]
        is_steady[k] = kind_of(current, dts[k], times) != "noise"
        if is_steady[k]:
            peaks[k] = _not_the_electrode_s(peaks[k], current, dts[k])
    every = [peak for own in peaks for peak in own]
    full = [
        p for p in every if p.height >= _FULL_HEIGHT and p.top > _USUAL_LEVEL and not p.is_cut_off
    ]
    top, height = np.percentile([(p.top, p.height) for p in full] or [(0, 0)], 90, axis=0)
    level = min(PLAIN_LEVEL, top - _BELOW_THE_TOPS)
    typical = float(np.percentile([p.upstroke for p in every if p.is_brief] or [0.0], 75))
    found = []
    for k, ((voltage, glitches), dt, own) in enumerate(zip(cleaned, dts, peaks, strict=True)):
        if full:
            high = [p for p in own if p.top > level and p.height >= _RIPPLE * height]
            spikes = [p for p in high if not _is_hump(p, voltage, dt, is_steady[k])]
        else:
            spikes = _small_spikes(voltage, dt, own, typical)
        doubt = None
        if spikes and _is_in_block(voltage, dt, spikes[-1].index):
            doubt = "The cell seems to enter depolarisation block, where spikes fade into ripples."
        elif spikes and not full:
            doubt = "The spikes are small or slow, and could be something else."
        found.append(Detection(_dates(voltage, dt, spikes), glitches, doubt))
    return found


def detect_spikes(voltage: Samples, dt: float, threshold: float | None = None) -> SpikeTimes:
    """Return the times in ms of the spikes in a voltage that is sampled every `dt` ms.

    If any peak stands 45 mV tall, the spikes are the peaks that pass -10 mV, or come within 25 mV
    of the tallest ones. Ripples, slow humps and glitches of one sample are none. Otherwise, as in
    a dendrite, they are the brief peaks that stand out from the rest of the trace. A spike's time
    is its crossing of -20 mV where the upstroke has one, else of the upstroke's middle.

    With `threshold`, every upward crossing of that voltage is a spike instead.
    """
    voltage = np.asarray(voltage, float)
    if threshold is not None:
        before = np.flatnonzero((voltage[:-1] < threshold) & (voltage[1:] >= threshold))
        return _crossing(voltage, before, threshold) * dt
    (found,) = detect_in_sweeps([voltage], [dt])
    return found.times
