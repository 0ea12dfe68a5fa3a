"""The accuracy by which steps and models are chosen, and whether a difference in it is real."""

import dataclasses
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..core.types import SpikeTimes
from ..neurons.base import AbstractNeuron
from ..recordings.holdout import repeats
from ..recordings.recording import Sweep
from ..recordings.stimulus import INHIBITION, LIMIT_KINDS, OVERDRIVE, STEADY_KINDS
from ..references.model import trials_of
from ..references.stepped import has_diverged, respond_at
from .coincidence import chance_of_match, from_counts, matched, neighbours

MARGIN = 0.02
"""Scores that differ by no more than this are as good as each other."""
# Beside the coincidence, a tenth more error in the counts is as bad as 0.05 less, and so is a tenth
# less of the score of the firing probability.
_RATE_WEIGHT, _PROBABILITY_WEIGHT = 0.5, 0.5
# A model's firing probability is taken from this many trials.
_TRIALS = 20


class Accuracy(NamedTuple):
    coincidence: float
    """Without steps and ramps, if other input fires the cell."""
    rate_error: float
    is_timed: bool = True
    """Whether other input does. Under steps and ramps, even a good model drifts out of phase."""

    @classmethod
    def of(cls, data: Sequence[Sweep], trains: Sequence[SpikeTimes], window: float) -> "Accuracy":
        """Compare a spike train for each sweep with the sweep's own. Overdrive is left out."""
        rows = [(0, 0, 0, 0.0, False)]
        for sweep, train in zip(data, trains, strict=True):
            if sweep.kind not in OVERDRIVE:
                theirs, ours = sweep.scored_spikes, train[train >= sweep.score_from]
                matches = len(matched(theirs, ours, window))
                chance = len(theirs) * chance_of_match(len(ours), sweep.scored_duration, window)
                fluctuates = sweep.kind not in (*STEADY_KINDS, INHIBITION)
                rows.append((matches, len(theirs), len(ours), chance, fluctuates))
        counts, fluctuates = np.array(rows)[:, :-1], np.array(rows)[:, -1] > 0
        _, wanted, found, _ = counts.T
        is_timed = bool(wanted[fluctuates].any())
        coincidence = from_counts(*(counts[fluctuates] if is_timed else counts).sum(axis=0))
        rate_error = np.abs(found - wanted).sum() / max(wanted.sum(), 1)
        return cls(float(coincidence), float(rate_error), is_timed)

    @property
    def score(self) -> float:
        """The coincidence, or under steps and ramps alone the share of the counts that is right."""
        return self.coincidence if self.is_timed else 1 - self.rate_error

    @property
    def selection_score(self) -> float:
        """The one figure by which the best of several is told. Higher is better."""
        return self.score - self.is_timed * _RATE_WEIGHT * self.rate_error


def _probability_score(sweep: Sweep, trials: Sequence[SpikeTimes], window: float) -> float:
    """Return how near the model's firing probability is to the cell's, in spikes.

    This is `2 <d,m> - <m,m'>` in the terms of Md*: minus the squared distance between the two
    probabilities, but for the cell's own term. So it can rank models on a single trial.
    """
    trials = [train[train >= sweep.score_from] for train in trials]
    count, pooled = len(trials), np.sort(np.concatenate(trials))
    between = neighbours(pooled, pooled, window).sum()
    if count > 1:
        within = sum(neighbours(train, train, window).sum() for train in trials)
        between = (between - within) / (count * (count - 1))
    return float(2 * neighbours(sweep.scored_spikes, pooled, window).sum() / count - between)


@dataclasses.dataclass(frozen=True)
class Prediction:
    """A model's spikes under some sweeps, which can be set against another model's."""

    data: Sequence[Sweep]
    trains: Sequence[SpikeTimes]
    window: float
    probability: Sequence[float] = ()
    """For a real cell, whose trials vary: the `_probability_score` of each sweep."""

    @classmethod
    def at_step(
        cls, model: AbstractNeuron, data: Sequence[Sweep], dt: float, window: float
    ) -> Self:
        """Run the model in steps of `dt` ms. One that diverges scores as if it never fired."""
        data = [sweep for sweep in data if sweep.kind not in OVERDRIVE]
        responses = respond_at(model, data, dt)
        kept = 0 if has_diverged(responses) else None
        return cls(data, [sweep.spike_times[:kept] for sweep in responses], window)

    def with_variability(self, model: AbstractNeuron) -> Self:
        """Return the prediction with the score of the model's trials under fluctuating input."""
        timed = [k for k, sweep in enumerate(self.data) if sweep.kind not in STEADY_KINDS]
        sweeps, trials = [self.data[k] for k in timed], [[self.trains[k]] for k in timed]
        if model.is_stochastic:
            trials = trials_of(model, sweeps, _TRIALS, throw=False)
        scores = np.zeros(len(self.data))
        scores[timed] = [
            _probability_score(*x, self.window) for x in zip(sweeps, trials, strict=True)
        ]
        return dataclasses.replace(self, probability=list(scores))

    def __add__(self, other: Self) -> Self:
        data, trains = [*self.data, *other.data], [*self.trains, *other.trains]
        return type(self)(data, trains, self.window, [*self.probability, *other.probability])

    def beside(self, other: "Prediction") -> "Prediction":
        """Return the part that `other` has too, if that has been given fewer of the same sweeps."""
        shared = slice(len(other.data))
        return Prediction(
            self.data[shared], self.trains[shared], self.window, self.probability[shared]
        )

    def _under(self, kinds: Collection[str]) -> "Prediction":
        own = [k for k, sweep in enumerate(self.data) if sweep.kind in kinds]
        return Prediction([self.data[k] for k in own], [self.trains[k] for k in own], self.window)

    @cached_property
    def accuracy(self) -> Accuracy:
        return Accuracy.of(self.data, self.trains, self.window)

    @property
    def spikes(self) -> int:
        return sum(len(sweep.scored_spikes) for sweep in self.data)

    @cached_property
    def distinct_spikes(self) -> float:
        """The reference's spikes, with the repeats of a stimulus counted once."""
        return sum(
            np.mean([len(self.data[k].scored_spikes) for k in g]) for g in repeats(self.data)
        )  # pyright: ignore[reportReturnType]

    @property
    def standing(self) -> float:
        """The one figure by which models are ranked. Higher is better."""
        variability = _PROBABILITY_WEIGHT * sum(self.probability) / max(self.spikes, 1)
        return self.accuracy.selection_score + variability

    def chance_difference(self, other: "Prediction") -> float:
        """Return the standard error of the difference between two scores on the same data.

        As in McNemar's test, it comes from the spikes that only one of the two gets right.
        """
        discordant = 0.0
        for sweep, *trains in zip(self.data, self.trains, other.trains, strict=True):
            ours, theirs = (train[train >= sweep.score_from] for train in trains)
            discordant += abs(len(ours) - len(theirs))
            if sweep.kind not in STEADY_KINDS:
                our_hits, their_hits = (
                    matched(sweep.scored_spikes, t, self.window) for t in (ours, theirs)
                )
                discordant += len(np.setxor1d(our_hits, their_hits))
        spikes, distinct = max(self.spikes, 1), max(self.distinct_spikes, 1)
        # One more is counted, since a few spikes without any disagreement prove little.
        return float(np.sqrt(discordant * distinct / spikes + 1) / distinct)

    def keeps_score_of(self, other: "Prediction") -> bool:
        """Return whether this is shown to be as good as `other`, under every kind of input.

        Over all the data it must lose less than `MARGIN`, even allowing for chance. Under each kind
        it may lose that much, or what chance explains. Under pure inhibition it may lose nothing.
        """
        if self.standing - self.chance_difference(other) < other.standing - MARGIN:
            return False
        for kind in {sweep.kind for sweep in self.data}:
            ours, theirs = self._under([kind]), other._under([kind])
            allowed = 0.0 if kind in LIMIT_KINDS else max(MARGIN, ours.chance_difference(theirs))
            if ours.accuracy.score < theirs.accuracy.score - allowed:
                return False
        return True
