"""Removing the trace that each spike leaves in a recorded current.

Left in, it would hand a fit the spike times as part of the input.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool

from ...core.types import Samples, SpikeTimes
from ..signals import is_clear, running_median

# In ms around a spike's time: its artefact, and the stretch in which a pulse that caused it lies.
_BEFORE_MS, _AFTER_MS, _PULSE_MS = 1.5, 5.0, 12.0
# So many spikes, and stretches without one, are enough to compare.
_SPIKES, _ELSEWHERE = 500, 200
# An artefact is this many times larger, or more sharply bent, than the current is elsewhere.
_LARGER, _SHARPER = 3, 2
# A pulse leads its spike by at least this many ms, and undershoots by less than this fraction.
_LEAD_MS, _UNDERSHOOT = 0.15, 0.25
# The current on either side of an artefact is its mean over this many ms. If the two differ by
# this fraction of the current's range, the stimulus itself changes in between.
_FLANK_MS, _EDGE_FRACTION = 1.5, 0.5
# In ms: how far artefacts can move an edge in the running median.
_DELAYED_MS = 3.0


def clear_of(spikes: SpikeTimes, length: int, dt: float) -> Bool[np.ndarray, " samples"]:
    return is_clear(np.arange(length) * dt, spikes, _BEFORE_MS, _AFTER_MS)


def _around(values: Samples, centres: np.ndarray, before: int, after: int) -> np.ndarray:
    return values[np.clip(centres[:, None] + np.arange(-before, after + 1), 0, len(values) - 1)]


def _is_stimulus(current: Samples, voltage: Samples | None, centres: np.ndarray, dt: float) -> bool:
    """Whether the transient depolarises, and is on before the spike gets going."""
    reach = round(_PULSE_MS / dt)
    typical = np.median(_around(current, centres, reach, reach), axis=0)
    typical -= np.percentile(typical, 10)
    halfway = reach
    if voltage is not None:
        near = max(2, round(_BEFORE_MS / dt))
        spike = np.median(_around(voltage, centres, near, near), axis=0)
        halfway += int(np.argmax(spike > (spike[0] + spike.max()) / 2)) - near
    lead = max(2, round(_LEAD_MS / dt))
    # A brief pulse may be over before its spike comes.
    on_before = typical[: max(halfway - lead, 0) + 1].max() > typical.max() / 2
    return bool(on_before and typical.min() > -_UNDERSHOOT * typical.max())


def _bumps(current: np.ndarray, centres: np.ndarray, dt: float) -> np.ndarray:
    """The current around each centre, less the straight line across that stretch."""
    windows = _around(current, centres, round(_BEFORE_MS / dt) + 1, round(_AFTER_MS / dt))
    return windows - np.linspace(windows[:, 0], windows[:, -1], windows.shape[1], axis=1)


def has_artefacts(
    currents: Sequence[Samples],
    voltages: Sequence[Samples | None],
    spikes: Sequence[SpikeTimes],
    dts: Sequence[float],
) -> bool:
    """Whether the current bends more sharply at spikes, and always alike, than elsewhere."""
    votes = total = 0
    for current, voltage, times, dt in zip(currents, voltages, spikes, dts, strict=True):
        if not len(times):
            continue
        centres = np.round(times[:_SPIKES] / dt).astype(int)
        typical = np.median(_bumps(current, centres, dt), axis=0)
        elsewhere = _bumps(current, np.linspace(0, len(current) - 1, _ELSEWHERE).astype(int), dt)
        noise = np.median(np.abs(elsewhere).max(axis=1))
        # Noise itself pushes upward before a spike, but it has no sharp corner locked to one.
        corner = np.abs(np.diff(typical, 2)).max(initial=0.0)
        usual_corner = np.median(np.abs(np.diff(elsewhere, 2)).max(axis=1, initial=0.0))
        locked = np.abs(typical).max() > _LARGER * noise or corner > _SHARPER * usual_corner
        if locked and noise > 0 and not _is_stimulus(current, voltage, centres, dt):
            votes += len(times)
        total += len(times)
    return votes > total / 2


def _sharpen_edge(medians: Samples, current: Samples, before: float, dt: float) -> None:
    """Move the edge in `medians`, which artefacts move, to where the current leaves `before`."""
    after, reach = medians[-1], round(_DELAYED_MS / dt)
    late, early = (np.abs(x - after) < np.abs(x - before) for x in (medians, current))
    edge = int(np.argmax(late))
    first = max(edge - reach, 0)
    sharp = first + int(np.argmax(early[first : edge + reach]))
    medians[first:sharp], medians[sharp : edge + reach] = before, after


def without_artefacts(current: Samples, spikes: SpikeTimes, dt: float) -> Samples:
    """Bridge the current across each spike. A burst or an edge gets the running median instead."""
    clear, flank = clear_of(spikes, len(current), dt), max(1, round(_FLANK_MS / dt))
    # Mirrored, since a sweep may open on an artefact.
    reach = min(round((_BEFORE_MS + _AFTER_MS) / dt), len(current) - 1)
    mirrored = np.pad(current, reach, "reflect")
    medians = running_median(mirrored, dt, _BEFORE_MS + _AFTER_MS)[reach : reach + len(current)]
    bridged, largest = np.where(clear, current, medians), _EDGE_FRACTION * np.ptp(medians)
    for first, last in np.flatnonzero(np.diff(np.r_[True, clear, True])).reshape(-1, 2):
        sides = (slice(max(first - flank, 0), first), slice(last, last + flank))
        levels = [current[side][clear[side]].mean() for side in sides if clear[side].any()]
        is_one_spike = (last - first - 1) * dt <= _BEFORE_MS + _AFTER_MS
        if levels and is_one_spike and abs(levels[-1] - levels[0]) <= largest:
            bridged[first:last] = np.linspace(levels[0], levels[-1], last - first)
        elif levels and abs(medians[last - 1] - levels[0]) > largest:
            _sharpen_edge(bridged[first:last], current[first:last], levels[0], dt)
    return bridged
