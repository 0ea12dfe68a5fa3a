"""The rates and inputs that a set of scores covers, and where the model's rate goes wrong."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..recordings.stimulus import smoothed
from .tallies import Answer

RATE_TOLERANCE = 0.15
# So many spikes more or fewer are forgiven however few there are.
_FORGIVEN = 2
# A stimulus is badly missed if the count is off by over this share, and this many spikes.
_BAD_FRACTION, _BAD_SPIKES = 0.35, 4
# The range of a fluctuating input leaves out this fraction at either end.
_TAILS = 0.01
# In ms: enough to take the amplifier's noise out of a current.
_SMOOTHED_OVER = 1.0


@dataclasses.dataclass(frozen=True)
class Coverage:
    """The field names are the keys of `scores.json`. Each list is the least and the most."""

    rate_hz: list[float]
    """The reference's mean rate under each stimulus."""
    current_pA: list[float] | None
    conductance_nS: list[float] | None
    rates_hold_to_hz: float | None
    """Up to this rate, every stimulus gave the right rate. `None` if the lowest did not."""
    worst_miss_hz: list[float] | None
    """The reference's and the model's rate where they differ most, if they ever differ too much."""
    bad_miss_hz: list[float] | None = None
    """The same, among the stimuli that are missed so badly that nothing else can make up for it."""


def _range(signals: list[np.ndarray]) -> list[float] | None:
    return np.quantile(np.concatenate(signals), [_TAILS, 1 - _TAILS]).tolist() if signals else None


def coverage(stimuli: Sequence[Sequence[Answer]]) -> Coverage:
    currents, conductances, rows = [], [], []
    for repeats in stimuli:
        sweep = repeats[0].data
        if sweep.conductance is None:
            currents.append(smoothed(sweep.current, sweep.dt, _SMOOTHED_OVER))
        else:
            conductances.append(sweep.conductance)
        counts = [(len(r.data.scored_spikes), len(r.model.scored_spikes)) for r in repeats]
        rows.append([*np.mean(counts, axis=0), sweep.scored_duration / 1000])
    theirs, ours, seconds = np.transpose(rows)
    is_wrong = np.abs(ours - theirs) > np.maximum(RATE_TOLERANCE * theirs, _FORGIVEN)
    is_bad = np.abs(ours - theirs) > np.maximum(_BAD_FRACTION * theirs, _BAD_SPIKES)
    theirs, ours = theirs / seconds, ours / seconds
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
