"""Counts by stretch of stimulus, from which both a score and its bootstrap interval follow."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from ..core.types import SpikeTimes
from ..recordings.plateaus import stimulus_times, within
from ..recordings.recording import Sweep
from ..recordings.stimulus import STEADY_KINDS
from .coincidence import chance_of_match, from_counts, matched, neighbours

ByStretch: TypeAlias = Float[np.ndarray, "... stretches"]
INTERVAL = (0.05, 0.95)
"""The quantiles between which every interval lies."""
# In ms: long beside a cell's memory, so that stretches are nearly independent. Little data is
# cut finer, to give this many.
_LONGEST_STRETCH, _SHORTEST_STRETCH, _ENOUGH_STRETCHES = 1000.0, 250.0, 10


class Answer(NamedTuple):
    """A cell and a model under one sweep."""

    data: Sweep
    model: Sweep
    trials: Sequence[SpikeTimes]
    """The model's spikes with its noise on; without any, its one answer."""


class Tallies(NamedTuple):
    """Counts by stretch of stimulus, each summed over the stretch's repeats."""

    stimulus_ms: ByStretch
    """The time for which the stimulus is on. The next two count the spikes in that time."""
    data_driven: ByStretch
    model_driven: ByStretch
    data: ByStretch
    model: ByStretch
    matches: ByStretch
    by_chance: ByStretch
    squared_error: ByStretch
    samples: ByStretch
    own_by_chance: ByStretch
    """This and the next two are summed over pairs of the cell's trials."""
    own_spikes: ByStretch
    own_matches: ByStretch
    cross_pairs: ByStretch
    """The mean number of close pairs of spikes, between a trial of the cell and of the model."""
    own_pairs: ByStretch
    """The same between two of the cell's, plus between two of the model's."""


def _scored(sweep: Sweep, spikes: SpikeTimes) -> SpikeTimes:
    # Repeats of one stimulus may follow lead-ins of different lengths.
    return spikes[spikes >= sweep.score_from] - sweep.score_from


class _Stretches(NamedTuple):
    count: int
    length: float

    def summed(self, times: np.ndarray, weights: np.ndarray | None = None) -> ByStretch:
        numbers = np.clip(times // self.length, 0, self.count - 1).astype(int)
        return np.bincount(numbers, weights, self.count).astype(float)

    def overlap(self, spans: Sequence[tuple[float, float]]) -> ByStretch:
        """Return how many ms of these spans lie in each stretch."""
        bounds = np.arange(self.count + 1) * self.length
        return np.sum([np.diff(np.clip(bounds, start, stop)) for start, stop in spans], axis=0)

    def close_pairs(
        self, a: Sequence[SpikeTimes], b: Sequence[SpikeTimes], window: float
    ) -> ByStretch:
        """Summed over every train of `a` with every one of `b`."""
        times = np.concatenate(a)
        return self.summed(times, neighbours(times, np.sort(np.concatenate(b)), window))

    def pairs_between(self, trials: Sequence[SpikeTimes], window: float) -> ByStretch:
        """Return the mean over pairs of different trials."""
        within = sum(self.close_pairs([train], [train], window) for train in trials)
        count = len(trials)
        return (self.close_pairs(trials, trials, window) - within) / (count * (count - 1))


def tallies_of(
    repeats: Sequence[Answer], window: float, length: float
) -> tuple[Tallies, ByStretch]:
    """Tally the repeats of one stimulus, and the spikes that the model has too many in each."""
    first = repeats[0].data
    # A step is one event, however long.
    count = 1 if first.kind in STEADY_KINDS else round(first.scored_duration / length) or 1
    stretches, none = _Stretches(count, first.scored_duration / count), np.zeros(count)
    data = [_scored(r.data, r.data.spike_times) for r in repeats]
    model = [_scored(r.model, r.model.spike_times) for r in repeats]
    spans = stimulus_times(first)
    squared_error = samples = cross_pairs = own_pairs = none
    for cell, ours, _ in repeats:
        if cell.voltage is not None and ours.voltage is not None:
            kept = cell.away_from_spikes(np.append(cell.spike_times, ours.spike_times), cell.time)
            times = cell.time[kept] - cell.score_from
            squared_error = squared_error + stretches.summed(
                times, (ours.voltage - cell.voltage)[kept] ** 2
            )
            samples = samples + stretches.summed(times)
    if len(repeats) > 1:
        trials = [_scored(r.model, train) for r in repeats for train in r.trials]
        cross_pairs = stretches.close_pairs(data, trials, window) / (len(data) * len(trials))
        own_pairs = stretches.pairs_between(data, window) + stretches.pairs_between(trials, window)
    data_counts, model_counts = (
        np.array([stretches.summed(t) for t in side]) for side in (data, model)
    )
    others = len(repeats) - 1

    def chances(trains: Sequence[SpikeTimes]) -> Float[np.ndarray, " repeats"]:
        return np.array([chance_of_match(len(t), first.scored_duration, window) for t in trains])

    tallies = Tallies(
        stimulus_ms=len(repeats) * stretches.overlap(spans),
        data_driven=stretches.summed(within(np.concatenate(data), spans)),
        model_driven=stretches.summed(within(np.concatenate(model), spans)),
        data=data_counts.sum(axis=0),
        model=model_counts.sum(axis=0),
        matches=sum(
            (stretches.summed(matched(a, b, window)) for a, b in zip(data, model, strict=True)),
            none,
        ),
        by_chance=chances(model) @ data_counts,
        squared_error=squared_error,
        samples=samples,
        own_by_chance=(chances(data).sum() - chances(data)) @ data_counts,
        own_spikes=others * data_counts.sum(axis=0),
        own_matches=sum(
            (stretches.summed(matched(a, b, window)) for a, b in itertools.permutations(data, 2)),
            none,
        ),
        cross_pairs=cross_pairs,
        own_pairs=own_pairs,
    )
    return tallies, model_counts - data_counts


class Tallied(NamedTuple):
    """The tallies of any number of stimuli."""

    tallies: Tallies
    surplus: Float[np.ndarray, "sweeps stretches"]

    @classmethod
    def of(cls, stimuli: Sequence[Sequence[Answer]], window: float) -> "Tallied":
        from scipy.linalg import block_diag

        total = sum(repeats[0].data.scored_duration for repeats in stimuli)
        length = min(max(total / _ENOUGH_STRETCHES, _SHORTEST_STRETCH), _LONGEST_STRETCH)
        parts, surpluses = zip(
            *(tallies_of(repeats, window, length) for repeats in stimuli), strict=True
        )
        joined = Tallies(*map(np.concatenate, zip(*parts, strict=True)))
        return cls(joined, np.asarray(block_diag(*surpluses)))

    def scores(self, times_drawn: ByStretch) -> dict[str, Float[np.ndarray, "..."]]:
        """Score with each stretch counted so many times. A score that does not apply is NaN."""
        t = Tallies(*(times_drawn @ counts for counts in self.tallies))
        coincidence = from_counts(t.matches, t.data, t.model, t.by_chance)
        own = from_counts(t.own_matches, t.own_spikes, t.own_spikes, t.own_by_chance)
        reliability = np.where(t.own_spikes > 0, own, np.nan)
        with np.errstate(divide="ignore", invalid="ignore"):
            return {
                "coincidence": coincidence,
                "reliability": reliability,
                "share_of_reliability": np.where(
                    reliability > 0, coincidence / reliability, np.nan
                ),
                "reference_rate_hz": 1000 * t.data_driven / t.stimulus_ms,
                "model_rate_hz": 1000 * t.model_driven / t.stimulus_ms,
                "rate_error": np.abs(times_drawn @ self.surplus.T).sum(axis=-1)
                / np.maximum(t.data, 1),
                "subthreshold_error_mV": np.sqrt(t.squared_error / t.samples),
                "md_star": np.where(t.own_pairs > 0, 2 * t.cross_pairs / t.own_pairs, np.nan),
            }
