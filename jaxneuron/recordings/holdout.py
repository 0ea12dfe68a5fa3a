"""Setting part of a recording aside."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError
from .recording import Sweep
from .repeats import repeats, same_noise
from .stimulus import smoothed

_HELD_FRACTION = 0.25
# With fewer stimuli that fire, none lies between two others, so each is split in time.
_FEWEST_STIMULI = 3
# The cut falls this many ms before a spike, clear of its upstroke, and leaves each side at least
# this fraction of the sweep.
_BEFORE_SPIKE, _LEAST_KEPT, _LEAST_HELD = 3.0, 0.1, 0.05
# A current plays again where it correlates with itself this well, at a lag over this many ms.
_PLAYS_AGAIN, _SHORTEST_LAG = 0.7, 200
# In ms. A shorter loop, such as a sine, holds too little to be divided into new and seen input.
_SHORTEST_LOOP = 1000.0
# In ms. A held-out part of a loop follows this much input, which is more than a cell remembers.
_LEAD_IN = 5000.0
# A fitted part of a later loop cannot follow its past, which is held out. It settles instead, for
# this fraction of its length.
_SETTLING = 0.25


class Split(NamedTuple):
    kept: list[Sweep]
    held: list[Sweep]
    how: str


def _period(sweep: Sweep) -> float | None:
    """The time in ms after which a sweep's noise plays again, if it does."""
    from scipy.signal import correlate

    x = np.diff(smoothed(sweep.current, sweep.dt, 1.0))
    if sweep.kind != "noise" or len(x) < 5 * _SHORTEST_LAG or x.std() == 0:
        return None
    products = correlate(x, x, method="fft")[len(x) - 1 :]
    overlap = products / np.arange(len(x), 0, -1) / np.mean(x * x)
    # At the longest lags too little overlaps to tell.
    again = _SHORTEST_LAG + np.flatnonzero(overlap[_SHORTEST_LAG : len(x) * 9 // 10] > _PLAYS_AGAIN)
    return float(again[0] * max(1, round(1 / sweep.dt)) * sweep.dt) if len(again) else None


def _loops(sweep: Sweep, period: float | None) -> list[Sweep]:
    """A sweep whose noise loops, as one sweep per loop, each scored after the input before it."""
    if period is None or period < _SHORTEST_LOOP:
        return [sweep]
    starts = np.arange(sweep.score_from, sweep.duration - period / 2, period)
    return [sweep.between(start, start + period, _LEAD_IN) for start in starts]


def _by_time(sweeps: list[Sweep], looped: list[Sweep]) -> tuple[list[Sweep], list[Sweep]]:
    """The start of every repeat, and the same last stretch of each."""
    spikes = np.concatenate([sweep.scored_spikes - sweep.score_from for sweep in sweeps])
    length = min(sweep.scored_duration for sweep in sweeps)
    cut = (1 - _HELD_FRACTION) * length
    if _HELD_FRACTION * len(spikes) >= 1:
        cut = float(np.quantile(spikes, 1 - _HELD_FRACTION)) - _BEFORE_SPIKE
    cut = float(np.clip(cut, _LEAST_KEPT * length, (1 - _LEAST_HELD) * length))
    kept, held = [], []
    for sweep in sweeps:
        end = sweep.score_from + cut
        held.append(sweep.between(end, sweep.duration, lead=end))
        if sweep in looped and sweep.score_from:
            start = sweep.between(sweep.score_from, end)
            kept.append(dataclasses.replace(start, score_from=_SETTLING * cut))
        else:
            kept.append(sweep.between(0, end))
    return kept, held


def hold_out(sweeps: list[Sweep], must_be_new: bool = False) -> Split:
    """Return the sweeps to fit and those held out, with every kind that fires on both sides.

    Repeats of a stimulus stay on one side, as does one noise at several scales. With
    `must_be_new`, a stimulus that repeats itself within a sweep is not split in time.
    """
    firing = dict.fromkeys(sweep.kind for sweep in sweeps if len(sweep.scored_spikes))
    splits = {}
    for kind in firing or dict.fromkeys(sweep.kind for sweep in sweeps):
        numbers = [k for k, sweep in enumerate(sweeps) if sweep.kind == kind]
        splits[kind] = _of_one_kind([sweeps[k] for k in numbers], numbers, must_be_new)
    if not any(own.held for own in splits.values()):
        raise InputError(
            "The stimulus is periodic, so no part of it is new input on which to score a fit. Give "
            "other data to score on, with --test."
        )
    hows = [
        f"of the {kind}, {own.how}" if len(splits) > 1 else own.how
        for kind, own in splits.items()
        if own.held
    ]
    return Split(
        [s for own in splits.values() for s in own.kept]
        + [s for s in sweeps if s.kind not in splits],
        [sweep for own in splits.values() for sweep in own.held],
        "; ".join(hows),
    )


def _of_one_kind(sweeps: list[Sweep], labels: list[int], must_be_new: bool) -> Split:
    """`labels` are the numbers by which the user knows the sweeps."""
    periods = [_period(sweep) for sweep in sweeps]
    pieces = [_loops(sweep, period) for sweep, period in zip(sweeps, periods, strict=True)]
    whole = [piece for own in pieces for piece in own]
    groups = [[whole[k] for k in group] for group in repeats(whole, same_noise)]
    firing = [group for group in groups if any(len(sweep.scored_spikes) for sweep in group)]
    if len(firing) >= _FEWEST_STIMULI:
        firing.sort(
            key=lambda group: np.mean([len(s.scored_spikes) / s.scored_duration for s in group])
        )
        count = max(1, round(_HELD_FRACTION * len(firing)))
        # Evenly through the range of rates, and never its ends: the test is of interpolation.
        chosen = [firing[int((k + 0.5) / count * (len(firing) - 2)) + 1] for k in range(count)]
        held = [piece for group in chosen for piece in group]
        numbers = [k for k, own in enumerate(pieces) if any(piece in held for piece in own)]
        how = f"sweeps {', '.join(str(labels[k]) for k in numbers)} (counted from 0)"
        kept = [sweep for k, sweep in enumerate(sweeps) if k not in numbers]
        return Split(kept, [sweeps[k] for k in numbers], how)
    looped = [piece for own in pieces if len(own) > 1 for piece in own]
    periodic = [s for s, ms in zip(sweeps, periods, strict=True) if ms and ms < _SHORTEST_LOOP]
    kept, held = [], []
    for group in groups:
        is_split = (group in firing or not firing) and not (must_be_new and group[0] in periodic)
        start, end = _by_time(group, looped) if is_split else (group, [])
        kept, held = kept + start, held + end
    return Split(kept, held, "the last stretch of each stimulus, with a quarter of its spikes")
