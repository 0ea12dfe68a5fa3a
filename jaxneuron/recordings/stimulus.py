"""What a sweep's current shows: its kind, and the level that was held before it."""

import numpy as np

from ..core.types import Samples, SpikeTimes
from .signals import edges_of, is_clear, noise_of

STEADY_KINDS = ("steps", "ramps")
"""The kinds of stimulus under which a cell is judged by its counts, not by its spike times."""
INHIBITION, OVERDRIVE = "pure inhibition", ("overdrive", "synaptic overdrive")
LIMIT_KINDS = (INHIBITION, *OVERDRIVE)
"""The kinds that seek where a model stops being right. Each is scored, but none is pooled."""
SMOOTHING_MS = 5.0
"""Means over this long are free of an amplifier's noise and still show a stimulus."""
# A sweep opens in a steady state if, over its first 5 ms, the voltage drifts by less than this
# many mV and the current spans less than this fraction of its range.
_STEADY_MV, _STEADY_FRACTION = 0.3, 0.1
# A noisy opening is judged over this many ms, allowing this many times the voltage's own noise.
_LONGER_OPENING, _SURELY = 25.0, 8.0
# In ms: the briefest opening that shows whether the voltage drifts.
_BRIEFEST = 1.5
# It is noise if the current changes, by over this fraction of its range, this fraction of the time.
_CHANGE, _MOSTLY_CHANGING = 0.01, 0.3
# That is judged on at least this many means, outside these ms before and after each spike.
_FEWEST_MEANS, _AROUND_A_SPIKE = 60, (2.0, 6.0)
# It is a ramp if, among this many parts, rises of over this share of its range outnumber falls by
# this fraction.
_RAMP_PARTS, _CREEP, _MOSTLY_ONE_WAY = 40, 5e-3, 0.4


def _drift(values: Samples) -> float:
    return abs(values[: len(values) // 2].mean() - values[len(values) // 2 :].mean())


def holding_of(current: Samples, voltage: Samples, dt: float) -> float:
    """Return the current that a sweep opens with, if the cell has evidently settled under it."""
    # The opening ends where the current first jumps, if that leaves anything to judge.
    first_edge = next(
        (edge for edge in edges_of(current)[:1] if edge * dt >= _BRIEFEST), len(current)
    )
    head, longer = (
        slice(0, max(2, min(round(ms / dt), first_edge))) for ms in (SMOOTHING_MS, _LONGER_OPENING)
    )
    blur = _SURELY * noise_of(voltage[longer], dt)
    if _drift(voltage[head]) >= _STEADY_MV + blur / np.sqrt(len(voltage[head])):
        return 0.0
    if np.ptp(current[head]) <= max(_STEADY_FRACTION * np.ptp(current), 1.0):
        return float(np.mean(current[head]))
    # A current that moves this much is the amplifier's noise if that averages out, or if the
    # voltage ignores it.
    opening, whole = (
        np.ptp(smoothed(part, dt, SMOOTHING_MS)) for part in (current[longer], current)
    )
    if opening < _STEADY_FRACTION * whole and opening < np.std(current[longer]):
        return float(np.mean(current[longer]))
    is_ignored = np.ptp(smoothed(voltage[longer], dt, 2.0)) < 2 * _STEADY_MV + blur / 2
    is_level = _drift(current[longer]) < np.std(current[longer])
    return float(np.mean(current[longer])) if is_ignored and is_level else 0.0


def smoothed(current: np.ndarray, dt: float, span: float) -> np.ndarray:
    """Means over successive stretches of `span` ms."""
    width = max(1, min(round(span / dt), len(current) // 2))
    return current[: len(current) // width * width].reshape(-1, width).mean(axis=1)


def kind_of(current: Samples, dt: float, spikes: SpikeTimes | None = None) -> str:
    """Name the stimulus `"noise"`, `"ramps"` or `"steps"`, whatever `spikes` left in it."""
    duration = len(current) * dt
    span = min(SMOOTHING_MS, duration / _FEWEST_MEANS)
    coarse = smoothed(current, dt, span)
    change, size = np.diff(coarse), np.ptp(coarse)
    times = np.arange(1, len(coarse)) * dt * (len(current) // len(coarse))
    clear = is_clear(times, np.zeros(0) if spikes is None else spikes, *_AROUND_A_SPIKE)
    # What the amplifier's own noise would leave of a difference between two such means.
    jitter = np.median(np.abs(np.diff(current))) / np.sqrt(max(1.0, span / dt))
    is_changing = np.abs(change) > _CHANGE * size + 3 * jitter + 1e-9
    if np.mean(is_changing[clear] if clear.mean() > 0.2 else is_changing) > _MOSTLY_CHANGING:
        return "noise"
    change = np.diff(smoothed(current, dt, duration / _RAMP_PARTS))
    drift = np.mean(np.sign(change) * (np.abs(change) > _CREEP * size + 1e-9))
    return "ramps" if abs(drift) > _MOSTLY_ONE_WAY else "steps"


def step_means(values: Samples, dt: float, starts: np.ndarray, step: float) -> np.ndarray:
    """Return the mean of samples that each hold for `dt` ms, over `step` ms from each start."""
    sums = np.append(0.0, np.cumsum(values, dtype=float))

    def sum_until(places: np.ndarray) -> np.ndarray:
        whole = np.clip(places.astype(int), 0, len(values) - 1)
        return sums[whole] + (np.maximum(places, 0.0) - whole) * values[whole]

    first = np.minimum(starts / dt, len(values) - step / dt)
    return (sum_until(first + step / dt) - sum_until(first)) * (dt / step)
