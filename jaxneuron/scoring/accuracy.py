"""The accuracy by which steps and models are chosen, from spike times alone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.types import SpikeTimes
from ..neurons.base import AbstractNeuron
from ..recordings.recording import Sweep
from ..references.stepped import has_diverged, respond_at
from .coincidence import from_counts, matched

# A tenth more error in the counts is as bad as 0.05 less coincidence.
_RATE_WEIGHT = 0.5


class Accuracy(NamedTuple):
    coincidence: float
    """Without steps and ramps, if other input fires the cell: under those, spikes drift apart."""
    rate_error: float

    @classmethod
    def of(cls, data: Sequence[Sweep], trains: Sequence[SpikeTimes], window: float) -> "Accuracy":
        """Compare a spike train for each sweep with the sweep's own."""
        rows = []
        for sweep, train in zip(data, trains, strict=True):
            theirs, ours = sweep.scored_spikes, train[train >= sweep.score_from]
            matches = len(matched(theirs, ours, window))
            rows.append((matches, len(theirs), len(ours), sweep.scored_duration))
        counts = np.array(rows)
        _, wanted, found, _ = counts.T
        is_timed = np.array([sweep.kind not in ("steps", "ramps") for sweep in data])
        timed = counts[is_timed] if wanted[is_timed].any() else counts
        coincidence = from_counts(*timed.sum(axis=0), window)  # pyright: ignore[reportCallIssue]
        return cls(float(coincidence), float(np.abs(found - wanted).sum() / max(wanted.sum(), 1)))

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
    def selection_score(self) -> float:
        """The one figure by which choices are made. Higher is better."""
        return self.coincidence - _RATE_WEIGHT * self.rate_error
