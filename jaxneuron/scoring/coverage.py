"""The rates and inputs that a set of scores covers, and where the model's rate goes wrong."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..recordings.plateaus import plateaus, stimulus_times, within
from ..recordings.recording import Sweep
from ..recordings.signals import noise_of, running_median
from .tallies import Answer

RATE_TOLERANCE = 0.15
# So many spikes more or fewer are forgiven however few there are.
_FORGIVEN = 2
# A stimulus is badly missed if the count is off by over this share, and this many spikes.
_BAD_FRACTION, _BAD_SPIKES = 0.35, 4
# In ms: enough to take the amplifier's noise out of a recorded current, and keep a brief pulse.
_SMOOTHED_OVER = 0.3
# A pulse stands out from the steps by this many times that noise.
_OVER_NOISE = 6.0


@dataclasses.dataclass(frozen=True)
class Coverage:
    """The field names are the keys of `scores.json`. Each list is the least and the most."""

    rate_hz: list[float]
    """The reference's mean rate while each stimulus is on."""
    current_pA: list[float] | None
    conductance_nS: list[float] | None
    rates_hold_to_hz: float | None
    """Up to this rate, every stimulus gave the right rate. `None` if the lowest did not."""
    worst_miss_hz: list[float] | None
    """The reference's and the model's rate where they differ most, if they ever differ too much."""
    bad_miss_hz: list[float] | None = None
    """The same, among the stimuli that are missed so badly that nothing else can make up for it."""


def _range(signals: list[np.ndarray]) -> list[float] | None:
    if not signals:
        return None
    return [float(min(map(np.min, signals))), float(max(map(np.max, signals)))]


def _played(sweep: Sweep) -> np.ndarray:
    """Return the values that the current took, without an amplifier's noise."""
    if not (noise := noise_of(sweep.current, sweep.dt)):
        return sweep.current
    values = running_median(sweep.current, sweep.dt, _SMOOTHED_OVER)
    levels = [plateau.level for plateau in plateaus(sweep)]
    # Beyond the levels of its steps, only a brief pulse counts.
    low = min(levels, default=np.inf) - _OVER_NOISE * noise
    high = max(levels, default=-np.inf) + _OVER_NOISE * noise
    return np.append(levels, values[(values < low) | (values > high)])


def coverage(stimuli: Sequence[Sequence[Answer]]) -> Coverage:
    currents, conductances, counts, rates = [], [], [], []
    for repeats in stimuli:
        sweep = repeats[0].data
        if sweep.conductance is None:
            currents.append(_played(sweep))
        else:
            conductances.append(sweep.conductance)
        spans = stimulus_times(sweep)
        seconds = sum(stop - start for start, stop in spans) / 1000
        trains = [[s.scored_spikes - s.score_from for s in (r.data, r.model)] for r in repeats]
        counts.append(np.mean([[len(t) for t in pair] for pair in trains], axis=0))
        driven = [[len(within(t, spans)) for t in pair] for pair in trains]
        rates.append(np.mean(driven, axis=0) / seconds)
    theirs, ours = np.array(counts, float).T
    is_wrong = np.abs(ours - theirs) > np.maximum(RATE_TOLERANCE * theirs, _FORGIVEN)
    is_bad = np.abs(ours - theirs) > np.maximum(_BAD_FRACTION * theirs, _BAD_SPIKES)
    theirs, ours = np.array(rates, float).T
    right = theirs[theirs < theirs[is_wrong].min(initial=np.inf)]

    def worst(among: np.ndarray) -> list[float] | None:
        k = np.argmax(np.abs(ours - theirs) * among)
        return [float(theirs[k]), float(ours[k])] if among.any() else None

    return Coverage(
        rate_hz=[float(theirs.min()), float(theirs.max())],
        current_pA=_range(currents),
        conductance_nS=_range(conductances),
        rates_hold_to_hz=float(right.max()) if len(right) else None,
        worst_miss_hz=worst(is_wrong),
        bad_miss_hz=worst(is_bad),
    )
