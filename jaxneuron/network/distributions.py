"""Weights and delays that are drawn as the synapses are laid out, and never held twice."""

import abc
import math

import equinox as eqx
import numpy as np
from jaxtyping import Float32

from ..core.checks import without_unit
from ..core.errors import InputError

# Limits that keep less than this fraction of the draws were surely not meant.
_LEAST_KEPT = 0.01
# One normal draw in 10^15 lies further above the mean than this.
_MOST_DEVIATIONS = 8


def _plain(value: float) -> float:
    return float(without_unit("A distribution", value, ""))


class AbstractDistribution(eqx.Module):
    low: eqx.AbstractVar[float]

    @property
    @abc.abstractmethod
    def _largest(self) -> float:
        """A value that no draw will exceed."""

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, count: int) -> Float32[np.ndarray, " count"]: ...


class Normal(AbstractDistribution):
    """A weight or a delay that is drawn for each synapse from a normal distribution.

    Attributes:
        mean: In the unit of the weight, or in ms for a delay.
        std: The standard deviation.
        low: A value below this is drawn again.
        high: So is one above this.
    """

    mean: float = eqx.field(static=True, converter=_plain)
    std: float = eqx.field(static=True, converter=_plain)
    low: float = eqx.field(static=True, converter=_plain, default=-math.inf)
    high: float = eqx.field(static=True, converter=_plain, default=math.inf)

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

    @property
    def _largest(self) -> float:
        return min(self.high, self.mean + _MOST_DEVIATIONS * self.std)

    def draw(self, rng: np.random.Generator, count: int) -> Float32[np.ndarray, " count"]:
        values = self.mean + self.std * rng.standard_normal(count, np.float32)
        outside = np.flatnonzero((values < self.low) | (values > self.high))
        while outside.size:
            again = self.mean + self.std * rng.standard_normal(len(outside), np.float32)
            values[outside] = again
            outside = outside[(again < self.low) | (again > self.high)]
        return values


class Uniform(AbstractDistribution):
    """A weight or a delay that is drawn for each synapse from a uniform distribution.

    Attributes:
        low: The least value, in the unit of the weight, or in ms for a delay.
        high: The greatest.
    """

    low: float = eqx.field(static=True, converter=_plain)
    high: float = eqx.field(static=True, converter=_plain)

    def __check_init__(self) -> None:
        if not -math.inf < self.low <= self.high < math.inf:
            raise InputError(f"Uniform needs finite ends in order, not {self.low} and {self.high}.")

    @property
    def _largest(self) -> float:
        return self.high

    def draw(self, rng: np.random.Generator, count: int) -> Float32[np.ndarray, " count"]:
        return self.low + (self.high - self.low) * rng.random(count, np.float32)
