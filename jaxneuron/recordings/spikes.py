"""Finding spikes in a recorded voltage, by the recording's own noise and spike shape."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..core.types import Samples, SpikeTimes

# A spike is dated where it crosses this many mV, if that lies clear of its foot and its top.
_USUAL_LEVEL, _CLEAR = -20.0, 3.0
# An ordinary spike gains this many mV in its last 2 ms, and stands so high above the 50 ms on
# either side. Synaptic potentials and passive responses do neither.
_UPSTROKE_MS, _LEAST_RISE, _SURROUNDINGS_MS, _LEAST_PROMINENCE = 2.0, 16.0, 50.0, 12.0
# A slower one counts if it stands this tall and passes 0 mV, as a calcium spike does.
_TALL = 45.0
# No spike peaks below this, and no two peak within this many ms.
_LOWEST_TOP, _SHORTEST_INTERVAL = -45.0, 1.0
# A peak must also exceed the noise this many times over, which a million samples of it never do.
_OVER_NOISE, _NOISE_LAG_MS = 9.0, 0.2
# On a plateau, a peak under this share of the tallest is a ripple on the way into block.
_RIPPLE = 0.3
# Where even the large peaks gain under twice the ordinary rise, as in a dendrite, a spike is any
# of at least half their size, and this many mV.
_SMALL, _SHARE_OF_TYPICAL, _SMALLEST = 2 * _LEAST_RISE, 0.5, 4.0
# A steady current makes no peak itself. Under one, a slower peak counts if it has this share of
# the height of the sweep's ordinary spikes, as the last of a tiring train have.
_LIKE_THE_OTHERS = 0.6
# To tell it from a synaptic potential, it is at most this many ms wide at half its height, and
# falls at most this many times more slowly than it rose.
_BROADEST, _SLOWEST_FALL = 15.0, 4.0
# Its upstroke is this many times steeper than the voltage's usual changes, unlike those that a
# fluctuating current makes.
_STANDS_OUT = 8.0
# A glitch lasts one sample or this many ms, and leaves the voltage within this share of its
# height. At coarser sampling than this, real spikes look like that.
_GLITCH_MS, _GLITCH_RETURNS, _COARSE_MS = 0.1, 0.1, 0.5
# An electrode answers an edge in the current within this many ms, by this share of a false peak.
_ELECTRODE_MS, _ELECTRODE_SHARE = 0.3, 0.6
# It answers the other edges by at least this share as much.
_ALIKE = 0.3
# An edge is this share of the current's range, and this many times its usual change.
_EDGE, _SHARP = 0.2, 10.0
# A cell that stays above this many mV for this many ms after a spike may be in block.
_PLATEAU_MV, _PLATEAU_MS = -28.0, 150.0


class Detection(NamedTuple):
    times: SpikeTimes
    glitches: int = 0
    transients: int = 0
    doubt: str | None = None


class _Peak(NamedTuple):
    index: int
    foot: int
    """The lowest sample of the last 2 ms."""
    base: int
    rise: float
    prominence: float
    steepest: float
    """The most that it gains in any 2 ms."""
    is_brief: bool


class _Candidates(NamedTuple):
    """A sweep's peaks, once glitches and the electrode's transients are set aside."""

    voltage: Samples
    current: Samples | None
    dt: float
    peaks: list[_Peak]
    glitches: int
    transients: int


def _spread(changes: Samples) -> float:
    """Their standard deviation, as if there were no spikes among them."""
    return 1.48 * float(np.median(np.abs(changes))) if len(changes) else 0.0


def noise_of(values: Samples, dt: float) -> float:
    lag = max(1, round(_NOISE_LAG_MS / dt))
    return _spread(values[lag:] - values[:-lag]) / np.sqrt(2)


def is_clear(
    times: Samples, spikes: SpikeTimes, before: float, after: float
) -> Bool[np.ndarray, " samples"]:
    """Which of `times` lie neither `before` ms before nor `after` ms after any of the spikes."""
    return np.searchsorted(spikes, times + before) == np.searchsorted(spikes, times - after)


def without_glitches(voltage: Samples, dt: float) -> tuple[Samples, int]:
    """The voltage with its glitches bridged, and their number."""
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


def _peaks(voltage: Samples, dt: float) -> list[_Peak]:
    """Whatever could be a spike of any size."""
    from scipy.ndimage import uniform_filter1d
    from scipy.signal import find_peaks

    reach = max(2, round(_UPSTROKE_MS / dt))
    # A last spike that the end of the sweep cuts off still counts once it has risen.
    padded = np.append(voltage, voltage.min())
    # A digitised top has several equal samples. A trace of the local mean picks the middle one.
    padded += 1e-6 * uniform_filter1d(padded, 2 * round(_SHORTEST_INTERVAL / dt / 2) + 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "some peaks have a")
        indices, shape = find_peaks(
            padded,
            height=max(_LOWEST_TOP, np.percentile(voltage, 5) + _SMALLEST),
            distance=max(1, round(_SHORTEST_INTERVAL / dt)),
            prominence=max(_SMALLEST, _OVER_NOISE * noise_of(voltage, dt)),
            wlen=2 * round(_SURROUNDINGS_MS / _UPSTROKE_MS) * reach + 1,
            width=0,
        )
    peaks = []
    fields = (shape[key] for key in ("prominences", "left_bases", "left_ips", "right_ips"))
    for index, prominence, base, left, right in zip(indices, *fields, strict=True):
        first = max(0, index - reach)
        foot = first + int(np.argmin(voltage[first : index + 1]))
        upstroke = voltage[max(0, min(int(left) - reach, first)) : index + 1]
        steepest = np.max(
            upstroke[reach:] - upstroke[:-reach], initial=voltage[index] - voltage[foot]
        )
        falls_fast = right - index <= _SLOWEST_FALL * (index - left) + 2
        is_brief = (right - left) * dt <= _BROADEST and falls_fast
        peaks.append(
            _Peak(index, foot, base, voltage[index] - voltage[foot], prominence, steepest, is_brief)
        )
    return peaks


def edges_of(current: Samples) -> Int[np.ndarray, " edges"]:
    """The samples just after which the current jumps."""
    change = np.abs(current[2:] - current[:-2])
    jumps = change > max(_EDGE * np.ptp(current), _SHARP * np.median(change))
    return np.flatnonzero(jumps & ~np.append(False, jumps[:-1])) + 1


def _jumps(values: Samples, edges: np.ndarray, reach: int) -> Samples:
    """How far the values get, within `reach` samples, from where they were before each edge."""
    windows = values[np.clip(edges[:, None] + np.arange(-1, reach + 1), 0, len(values) - 1)]
    return np.abs(windows - windows[:, :1]).max(axis=1)


def _is_transient(
    peak: _Peak, voltage: Samples, current: Samples, edges: np.ndarray, dt: float
) -> bool:
    """Whether an edge in the current made this peak, in the electrode or a passive membrane."""
    reach, top = max(2, round(_ELECTRODE_MS / dt)), voltage[peak.index]
    nearby = edges[
        np.searchsorted(edges, peak.index - reach - 1) : np.searchsorted(edges, peak.index + reach)
    ]
    if not len(nearby):
        return False
    edge = int(nearby[-1])
    jumped = top - voltage[max(edge - 1, 0)] > _ELECTRODE_SHARE * peak.prominence
    after = voltage[min(peak.index + 2 * reach, len(voltage) - 1)]
    if jumped and (top < 0 or top - after > peak.prominence / 2):
        # An electrode answers all edges alike, and a spike that happens to meet one does not.
        gains = _jumps(voltage, edges, reach) / _jumps(current, edges, reach)
        others = gains[edges != edge]
        return not len(others) or bool(np.median(others) > _ALIKE * gains[edges == edge].item())
    # The end of a pulse cuts off a rise that was slowing down, where a spike's speeds up.
    earlier = edges[edges < edge - reach]
    if not len(earlier) or current[edge - 1] <= current[min(edge + reach, len(current) - 1)]:
        return False
    rising = voltage[earlier[-1] + reach : min(edge, peak.index) + 1]
    if len(rising) < 6:
        return True
    first, *later = (np.ptp(part) for part in np.array_split(rising, 3))
    has_fallen = np.max(np.maximum.accumulate(rising) - rising) > _LEAST_PROMINENCE
    return not has_fallen and max(later) <= first + _SMALLEST / 2


def _crossing(voltage: Samples, before: np.ndarray | int, level: float) -> np.ndarray:
    return before + (level - voltage[before]) / (voltage[before + 1] - voltage[before])


def _foot_if_ordinary(peak: _Peak, voltage: Samples, previous: int, tallest: float) -> int | None:
    top, foot = voltage[peak.index], peak.foot
    if foot < previous:
        foot = previous + int(np.argmin(voltage[previous : peak.index + 1]))
    if peak.prominence < _LEAST_PROMINENCE:
        return None
    if top - voltage[foot] < _LEAST_RISE:
        if peak.prominence < _TALL or top < 0:
            return None
        foot = max(previous, peak.base)
    elif peak.index == len(voltage) - 1 and top < _USUAL_LEVEL:
        return None
    return None if voltage[foot] > _USUAL_LEVEL and peak.prominence < _RIPPLE * tallest else foot


def _time(voltage: Samples, foot: int, peak: int) -> float | None:
    """In samples."""
    on_upstroke = voltage[foot] + _CLEAR < _USUAL_LEVEL < voltage[peak] - _CLEAR
    level = _USUAL_LEVEL if on_upstroke else (voltage[foot] + voltage[peak]) / 2
    below = np.flatnonzero(voltage[foot:peak] < level)
    return float(_crossing(voltage, foot + int(below[-1]), level)) if len(below) else None


def _is_in_block(voltage: Samples, dt: float, last_peak: int) -> bool:
    after = voltage[last_peak : last_peak + round(_PLATEAU_MS / dt)]
    return len(after) * dt > _PLATEAU_MS - dt and after.min() > max(
        _PLATEAU_MV, np.percentile(voltage, 1) + _LEAST_RISE
    )


def _is_steady_before(peak: _Peak, current: Samples | None, dt: float) -> bool:
    if current is None:
        return False
    recent = current[max(0, peak.index - round(_BROADEST / dt)) : peak.index + 1]
    return bool(np.std(recent) <= 2 * noise_of(recent, dt) + 1e-6)


def _foot_if_unusual(peak: _Peak, voltage: Samples, dt: float, previous: int) -> int:
    """The foot of what stands out, not of the slow climb before."""
    first = max(previous, peak.index - round(_BROADEST / dt), peak.base)
    low = np.flatnonzero(voltage[first : peak.index] <= voltage[peak.index] - peak.prominence)
    return first + int(low[-1]) if len(low) else first


def _least_steepness(voltage: Samples, dt: float, small: float | None) -> float:
    if small is None:
        return np.inf
    reach = max(2, round(_UPSTROKE_MS / dt))
    # How the voltage usually changes while it is depolarised.
    changes = (voltage[reach:] - voltage[:-reach])[voltage[reach:] > _LOWEST_TOP - _LEAST_RISE]
    return max(small, _STANDS_OUT * _spread(changes))


def _detect(sweep: _Candidates, small: float | None) -> Detection:
    """`small` is the least steepness of a spike, in a recording whose spikes are all small."""
    voltage, current, dt, peaks, glitches, transients = sweep
    if not peaks:
        return Detection(np.zeros(0), glitches, transients)
    least_steepness, tallest = (
        _least_steepness(voltage, dt, small),
        max(p.prominence for p in peaks),
    )
    heights = [p.prominence for p in peaks if _foot_if_ordinary(p, voltage, 0, tallest) is not None]
    least_height = _LIKE_THE_OTHERS * np.median(heights) if heights else np.inf
    times, previous, near_misses, is_small = [], 0, 0, False
    for peak in peaks:
        foot = _foot_if_ordinary(peak, voltage, previous, tallest)
        if foot is None and peak.is_brief and peak.index < len(voltage) - 1:
            is_small |= peak.steepest >= least_steepness
            if peak.steepest >= least_steepness or (
                peak.prominence >= least_height and _is_steady_before(peak, current, dt)
            ):
                foot = _foot_if_unusual(peak, voltage, dt, previous)
        time = None if foot is None else _time(voltage, foot, peak.index)
        if time is not None:
            times.append(time * dt)
            previous = peak.index
        elif peak.is_brief and voltage[peak.index] > _PLATEAU_MV:
            near_misses += peak.steepest > _LEAST_RISE / 2
    doubt = None
    if times and _is_in_block(voltage, dt, previous):
        doubt = "The cell seems to enter depolarisation block, where spikes fade into ripples."
    elif is_small:
        doubt = "The spikes are small or slow, and could be something else."
    elif near_misses:
        doubt = "Some peaks are almost large enough to be spikes, and were not counted."
    return Detection(np.array(times, float), glitches, transients, doubt)


def detect_in_sweeps(
    voltages: Sequence[Samples], dts: Sequence[float], currents: Sequence[Samples] | None = None
) -> list[Detection]:
    """The spikes of one cell's sweeps. Their `currents` show up what the electrode did."""
    sweeps = []
    for raw, dt, current in zip(voltages, dts, currents or [None] * len(dts), strict=True):
        voltage, glitches = without_glitches(raw, dt)
        peaks, false_peaks = _peaks(voltage, dt), set()
        if current is not None and peaks:
            edges = edges_of(current)
            false_peaks = {p for p in peaks if _is_transient(p, voltage, current, edges, dt)}
        transients = sum(peak.rise >= _LEAST_RISE for peak in false_peaks)
        peaks = [peak for peak in peaks if peak not in false_peaks]
        sweeps.append(_Candidates(voltage, current, dt, peaks, glitches, transients))
    steepness = [peak.steepest for sweep in sweeps for peak in sweep.peaks if peak.is_brief]
    small = None
    if steepness and max(steepness) < _SMALL:
        small = max(_SMALLEST, _SHARE_OF_TYPICAL * float(np.percentile(steepness, 75)))
    return [_detect(sweep, small) for sweep in sweeps]


def detect_spikes(voltage: Samples, dt: float, threshold: float | None = None) -> SpikeTimes:
    """Spike times in ms.

    A spike is a peak that stands 12 mV above its surroundings and gained 16 mV in its last 2 ms,
    or a slow one that stands 45 mV tall and passes 0 mV. In a noisy trace it must be larger. If
    all peaks are small, as in a dendrite, those count that are brief and stand out from the rest
    of the trace. A glitch of one sample is none. No fixed level is involved, so an offset
    baseline, shrinking spikes and depolarisation block do no harm. Its time is the crossing of
    -20 mV where the upstroke has one, else of the upstroke's middle.

    With `threshold`, every upward crossing of that voltage is a spike instead.
    """
    voltage = np.asarray(voltage, float)
    if threshold is not None:
        before = np.flatnonzero((voltage[:-1] < threshold) & (voltage[1:] >= threshold))
        return _crossing(voltage, before, threshold) * dt
    (found,) = detect_in_sweeps([voltage], [dt])
    return found.times
