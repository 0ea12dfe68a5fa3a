"""Where a GIF without its noise should fire, to give the best single prediction."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...neurons.gif import GIF
from ...recordings.recording import Sweep
from ...references.model import trials_of
from ...scoring.accuracy import Accuracy

# The hazard of one iteration: from a cell that fires at a small chance to one that waits until
# it is nearly certain.
_HAZARDS = np.geomspace(0.004, 4.0, 16)
# Added up over iterations, it lies around ln 2, by which half of all trials have fired.
_SUMMED_HAZARDS = np.geomspace(0.06, 4.0, 16)
# Neighbours are averaged, since one spike more or less moves a score by chance.
_SMOOTHING = np.array([1, 2, 3, 2, 1]) / 9


class Prediction(NamedTuple):
    model: GIF
    selection_score: float
    """Higher is better."""


def best_prediction(model: GIF, sweeps: Sequence[Sweep], window: float) -> Prediction:
    hazards = _HAZARDS if model.prediction_memory is None else _SUMMED_HAZARDS
    rates = 1000 * hazards / float(model.dt)
    tried = model.with_parameters(prediction_rate=rates[:, None]).without_noise()
    by_rate = zip(*trials_of(tried, sweeps, len(rates)), strict=True)
    scores = [Accuracy.of(sweeps, trains, window).selection_score for trains in by_rate]
    scores = np.convolve(np.pad(scores, len(_SMOOTHING) // 2, "edge"), _SMOOTHING, "valid")
    best = np.argmax(scores)
    return Prediction(model.with_parameters(prediction_rate=rates[best]), float(scores[best]))
