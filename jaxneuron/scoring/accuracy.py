"""The accuracy by which steps and models are chosen, from spike times alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.types import SpikeTimes
from ..neurons.base import AbstractNeuron
from ..recordings.recording import Sweep
from ..recordings.stimulus import STEADY_KINDS
from ..references.stepped import has_diverged, respond_at
from .coincidence import chance_of_match, from_counts, matched

# A tenth more error in the counts is as bad as 0.05 less coincidence.
_RATE_WEIGHT = 0.5


class Accuracy(NamedTuple):
    coincidence: float
    """Without steps and ramps, if other input fires the cell."""
    rate_error: float
    is_timed: bool = True
    """Whether other input does. Under steps and ramps, even a good model drifts out of phase."""

    @classmethod
    def of(cls, data: Sequence[Sweep], trains: Sequence[SpikeTimes], window: float) -> "Accuracy":
        """Compare a spike train for each sweep with the sweep's own."""
        rows = []
        for sweep, train in zip(data, trains, strict=True):
            theirs, ours = sweep.scored_spikes, train[train >= sweep.score_from]
            matches = len(matched(theirs, ours, window))
            chance = chance_of_match(len(ours), sweep.scored_duration, window)
            rows.append((matches, len(theirs), len(ours), chance * len(theirs)))
        counts = np.array(rows)
        _, wanted, found, _ = counts.T
        fluctuates = np.array([sweep.kind not in STEADY_KINDS for sweep in data])
        is_timed = bool(wanted[fluctuates].any())
        coincidence = from_counts(*(counts[fluctuates] if is_timed else counts).sum(axis=0))
        rate_error = np.abs(found - wanted).sum() / max(wanted.sum(), 1)
        return cls(float(coincidence), float(rate_error), is_timed)

    @classmethod
    def at_step(
        cls, model: AbstractNeuron, data: Sequence[Sweep], dt: float, window: float
    ) -> "Accuracy":
        """Run the model in steps of `dt` ms. One that diverges scores as if it never fired."""
        responses = respond_at(model, data, dt)
        if has_diverged(responses):
            return cls(0.0, 1.0)
        return cls.of(data, [sweep.spike_times for sweep in responses], window)

    @property
    def score(self) -> float:
        """The coincidence, or under steps and ramps alone the share of the counts that is right."""
        return self.coincidence if self.is_timed else 1 - self.rate_error

    @property
    def selection_score(self) -> float:
        """The one figure by which the best of several is told. Higher is better."""
        return self.score - self.is_timed * _RATE_WEIGHT * self.rate_error
