"""Telling when two sweeps repeat one stimulus, and setting part of a recording aside."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError
from ..core.types import Samples
from .recording import Sweep
from .stimulus import SMOOTHING_MS, STEADY_KINDS, smoothed

# Repeats of a noise differ by less than these shares of its spread, in shape and in mean.
_SAME_SHAPE, _SAME_MEAN = 0.15, 0.1
# Repeats of a step or ramp differ by less than this fraction of its size.
_SAME_LEVEL = 0.01
# Lengths that differ by less than this many ms are the same.
_SAME_LENGTH = 1.0
# Two noises whose changes correlate this well are one noise, perhaps shifted or scaled.
_SAME_NOISE = 0.8


def _scored_currents(a: Sweep, b: Sweep) -> tuple[Samples, Samples]:
    x, y = (smoothed(s.current[round(s.score_from / s.dt) :], s.dt, SMOOTHING_MS) for s in (a, b))
    return x[: len(y)], y[: len(x)]


def same_input(a: Sweep, b: Sweep) -> bool:
    """Return whether two sweeps are repeats of one stimulus, allowing for the amplifier's noise."""
    if abs(a.scored_duration - b.scored_duration) > _SAME_LENGTH:
        return False
    # Only simulations have a conductance or arrivals, and they repeat exactly.
    is_same_conductance = np.array_equal(np.asarray(a.conductance), np.asarray(b.conductance))
    if not is_same_conductance or a.arrivals is not b.arrivals:
        return False
    x, y = _scored_currents(a, b)
    if a.kind == "noise" and min(x.std(), y.std()) > 0:
        spread, difference = x.std(), x - y
        return bool(
            difference.std() < _SAME_SHAPE * spread and abs(difference.mean()) < _SAME_MEAN * spread
        )
    return bool(np.sqrt(np.mean((x - y) ** 2)) <= _SAME_LEVEL * np.abs(x).max())


def same_noise(a: Sweep, b: Sweep) -> bool:
    """Return whether two inputs are one, even a frozen noise that is shifted, scaled or cut."""
    if a.kind in STEADY_KINDS or b.kind in STEADY_KINDS:
        return same_input(a, b)
    x, y = map(np.diff, _scored_currents(a, b))
    return len(x) > 2 and bool(min(x.std(), y.std()) > 0 and np.corrcoef(x, y)[0, 1] > _SAME_NOISE)


def repeats(
    sweeps: Sequence[Sweep], same: Callable[[Sweep, Sweep], bool] = same_input
) -> list[list[int]]:
    """Return the sweeps' indices, grouped by stimulus."""
    groups: list[list[int]] = []
    for index, sweep in enumerate(sweeps):
        home = next((group for group in groups if same(sweeps[group[0]], sweep)), None)
        if home is None:
            groups.append([index])
        else:
            home.append(index)
    return groups


FOLDS = 4
"""So many different parts can be held out in turn."""
_HELD_FRACTION = 1 / FOLDS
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
    """Return the time in ms after which a sweep's noise plays again, if it does."""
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
    """Return a sweep whose noise loops, as one sweep per loop, each scored after the input
    before it."""
    if period is None or period < _SHORTEST_LOOP:
        return [sweep]
    starts = np.arange(sweep.score_from, sweep.duration - period / 2, period)
    return [sweep.between(start, start + period, _LEAD_IN) for start in starts]


def _by_time(
    sweeps: list[Sweep], looped: list[Sweep], fold: int
) -> tuple[list[Sweep], list[Sweep]]:
    """Return what is kept of every repeat, and the same stretch of each: in fold 0, the last."""
    spikes = np.concatenate([sweep.scored_spikes - sweep.score_from for sweep in sweeps])
    length = min(sweep.scored_duration for sweep in sweeps)

    def cut_before(folds: int) -> float:
        share = 1 - folds * _HELD_FRACTION
        cut = share * length
        if _HELD_FRACTION * len(spikes) >= 1:
            cut = float(np.quantile(spikes, share)) - _BEFORE_SPIKE
        return float(np.clip(cut, _LEAST_KEPT * length, (1 - _LEAST_HELD) * length))

    cut, kept, held = cut_before(fold + 1), [], []
    for sweep in sweeps:
        begin = sweep.score_from + cut
        end = sweep.score_from + cut_before(fold) if fold else sweep.duration
        if end > begin:
            held.append(sweep.between(begin, end, lead=begin))
        if sweep in looped and sweep.score_from:
            start = sweep.between(sweep.score_from, begin)
            kept.append(dataclasses.replace(start, score_from=_SETTLING * cut))
        else:
            kept.append(sweep.between(0, begin))
        if fold:
            kept.append(sweep.between(end, sweep.duration, lead=_LEAD_IN))
    return kept, held


def hold_out(sweeps: list[Sweep], must_be_new: bool = False, fold: int = 0) -> Split:
    """Return the sweeps to fit and those held out, with every kind that fires on both sides.

    Repeats of a stimulus stay on one side, as does one noise at several scales. With
    `must_be_new`, a stimulus that repeats itself within a sweep is not split in time. Each `fold`
    holds out another part, or as nearly so as few stimuli allow.
    """
    firing = dict.fromkeys(sweep.kind for sweep in sweeps if len(sweep.scored_spikes))
    splits = {}
    for kind in firing or dict.fromkeys(sweep.kind for sweep in sweeps):
        numbers = [k for k, sweep in enumerate(sweeps) if sweep.kind == kind]
        splits[kind] = _of_one_kind([sweeps[k] for k in numbers], numbers, must_be_new, fold)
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


def _of_one_kind(sweeps: list[Sweep], labels: list[int], must_be_new: bool, fold: int) -> Split:
    """Split sweeps of one kind. `labels` are the numbers by which the user knows them."""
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
        inner = firing[1:-1]
        chosen = [
            inner[(int((k + 0.5) / count * len(inner)) + fold) % len(inner)] for k in range(count)
        ]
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
        start, end = _by_time(group, looped, fold) if is_split else (group, [])
        kept, held = kept + start, held + end
    return Split(kept, held, "the last stretch of each stimulus, with a quarter of its spikes")
