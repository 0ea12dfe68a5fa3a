"""Weights and delays that are drawn as the synapses are laid out, and never held twice."""

import abc
import math

import equinox as eqx
import numpy as np
from jaxtyping import Float32

from ..core.errors import InputError

# Limits that keep less than this share of the draws were surely not meant.
_LEAST_KEPT = 0.01


class AbstractDistribution(eqx.Module):
    low: eqx.AbstractVar[float]

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Float32[np.ndarray, " count"]: ...


class Normal(AbstractDistribution):
    """A value for each synapse. One outside `low` to `high` is drawn again."""

    mean: float = eqx.field(static=True, converter=float)
    std: float = eqx.field(static=True, converter=float)
    low: float = eqx.field(static=True, converter=float, default=-math.inf)
    high: float = eqx.field(static=True, converter=float, default=math.inf)

    def __check_init__(self) -> None:
        if not (math.isfinite(self.mean) and 0 < self.std < math.inf):
            raise InputError(
                f"Normal needs a finite mean and a positive std, not {self.mean} and {self.std}."
            )
        below, within = (
            math.erf((limit - self.mean) / self.std / math.sqrt(2)) / 2
            for limit in (self.low, self.high)
        )
        if not within - below >= _LEAST_KEPT:
            raise InputError(
                f"Hardly any of Normal({self.mean:g}, {self.std:g}) lies between {self.low:g} and "
                f"{self.high:g}."
            )

    def draw(self, rng: np.random.Generator, count: int) -> Float32[np.ndarray, " count"]:
        values = self.mean + self.std * rng.standard_normal(count, np.float32)
        outside = np.flatnonzero((values < self.low) | (values > self.high))
        while outside.size:
            again = self.mean + self.std * rng.standard_normal(len(outside), np.float32)
            values[outside] = again
            outside = outside[(again < self.low) | (again > self.high)]
        return values


class Uniform(AbstractDistribution):
    """A value for each synapse, between `low` and `high`."""

    low: float = eqx.field(static=True, converter=float)
    high: float = eqx.field(static=True, converter=float)

    def __check_init__(self) -> None:
        if not -math.inf < self.low <= self.high < math.inf:
            raise InputError(f"Uniform needs finite ends in order, not {self.low} and {self.high}.")

    def draw(self, rng: np.random.Generator, count: int) -> Float32[np.ndarray, " count"]:
        return self.low + (self.high - self.low) * rng.random(count, np.float32)
