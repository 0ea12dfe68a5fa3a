"""Comparing several fitted models."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

from ..neurons.base import AbstractNeuron
from ..recordings.recording import Sweep
from ..references.model import respond
from .cost import cost
from .scores import compare

# A tenth more error in the counts is as bad as 0.05 less coincidence.
_RATE_WEIGHT = 0.5


@dataclasses.dataclass(frozen=True)
class Rank:
    """The field names are the keys of `scores.json`."""

    model: str
    validation_coincidence: float
    validation_rate_error: float
    dt_ms: float | None
    us_per_cell_second: float


Score = TypeVar("Score", float, np.ndarray)


def standing(coincidence: Score, rate_error: Score) -> Score:
    """The one figure by which models are chosen. Higher is better."""
    return coincidence - _RATE_WEIGHT * rate_error


def ranking(
    models: Mapping[str, AbstractNeuron], validation: Sequence[Sweep], window: float, typical: float
) -> list[Rank]:
    """The best first."""
    ranks = []
    for name, model in models.items():
        scores, price = (
            compare(validation, respond(model, validation), window).pooled,
            cost(model, typical),
        )
        ranks.append(
            Rank(name, scores.coincidence, scores.rate_error, price.dt_ms, price.us_per_cell_second)
        )
    return sorted(ranks, key=lambda r: -standing(r.validation_coincidence, r.validation_rate_error))
