"""What a fitted model still needs to take its reference's place: its step and the mean spike."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ..core.types import Document, Samples
from ..neurons.base import AbstractNeuron
from ..neurons.calibration import SPIKE_TIMES, Calibration, Provenance, digest_of
from ..recordings.recording import Sweep
from ..references.stepped import has_diverged, respond_at
from ..scoring.accuracy import Accuracy
from ..scoring.verdict import headline
from ..stepping.choose import period_of, usual_step
from ..stepping.ode import CLOSEST_SPIKES

# In ms. Each divides a millisecond, so that a user's sampling interval is a multiple of it.
_STEPS = (0.025, 0.05, 0.1, 0.2, 0.25, 0.5, 1.0)
STEP_TOLERANCE = 0.015
"""A longer step keeps a model's score if it costs no more than this, which chance alone can."""


def mean_spike(sweeps: Sequence[Sweep]) -> Samples | None:
    """Return the mean voltage at `SPIKE_TIMES` around the spikes, if any was recorded whole."""
    spikes = [
        np.interp(time + SPIKE_TIMES, sweep.time, sweep.voltage)
        for sweep in sweeps
        if sweep.voltage is not None
        for time in sweep.scored_spikes
        if -SPIKE_TIMES[0] <= time <= sweep.duration - SPIKE_TIMES[-1]
    ]
    return np.array(spikes).mean(axis=0) if spikes else None


def longest_step(model: AbstractNeuron, sweeps: Sequence[Sweep], window: float) -> float:
    """Return the longest step in ms at which a model in continuous time keeps its score."""

    def score(dt: float) -> float:
        responses = respond_at(model, sweeps, dt)
        trains = [sweep.spike_times for sweep in responses]
        # `simulate` would refuse such a step.
        outruns = model.resets and any(np.any(np.diff(t) < CLOSEST_SPIKES * dt) for t in trains)
        if outruns or has_diverged(responses):
            return -np.inf
        return Accuracy.of(sweeps, trains, window).selection_score

    usual = usual_step(model)
    enough = score(usual) - STEP_TOLERANCE
    return next((dt for dt in reversed(_STEPS) if dt > usual and score(dt) > enough), usual)


def finished(
    model: AbstractNeuron, training: Sequence[Sweep], validation: Sequence[Sweep], window: float
) -> AbstractNeuron:
    """Return the model with its `Calibration`. Without validation data, training data serves."""
    # A map's step is its period, which its own fit has chosen.
    is_map = period_of(model) is not None
    dt = None if is_map else longest_step(model, validation or training, window)
    spike = None if model.physiological else mean_spike(training)
    return dataclasses.replace(model, calibration=Calibration(dt, spike))


def with_verdict(model: AbstractNeuron, scores: Document) -> AbstractNeuron:
    """Return the finished model with a record of what it was fitted to and how it did."""
    assert model.calibration is not None
    said = (*scores.get("conditions", ()), *scores["warnings"], *scores["verdict"])
    verdict = (f"Held-out {headline(scores)}.", *said)
    record = Provenance(scores["reference"], verdict, digest_of(model.parameters()))
    calibration = dataclasses.replace(model.calibration, provenance=record, checksum=None)
    return dataclasses.replace(model, calibration=calibration)
