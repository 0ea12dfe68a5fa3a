"""The number of spikes that many Poisson trains bring in one step, from a single draw."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.component import Parameter, Scalar, is_traced
from ...stepping.cell import Clock

# For means up to each of these, the count beyond which a float32 draw never falls.
_LONGEST_TAILS = {0.1: 5, 1.0: 10, 2.5: 15, 5.0: 21, 10.0: 31}
_LARGEST_SUMMED = max(_LONGEST_TAILS)
# Half the spacing of float32 draws.
_HALF_A_DRAW = 2.0**-24


class PoissonDrive(NamedTuple):
    mean: Parameter
    """Spikes per step."""
    weight: Parameter
    start: Parameter
    stop: Parameter

    def arriving(self, uniform: Float[Array, ""], clock: Clock, terms: int | None) -> Scalar:
        """The total weight of this step's spikes."""
        middle = clock.start + clock.dt / 2
        count = _count(jax.lax.stop_gradient(self.mean), uniform.astype(float), terms)
        return jnp.where((middle >= self.start) & (middle < self.stop), self.weight * count, 0.0)


def terms_needed(means: Sequence[Parameter]) -> int | None:
    """How far to sum the distribution, or None if the means may be too large for a sum."""
    largest = math.inf if is_traced(means) else max(np.max(mean) for mean in means)
    return next((tail for mean, tail in _LONGEST_TAILS.items() if largest <= mean), None)


def _count(mean: Scalar, uniform: Scalar, terms: int | None) -> Scalar:
    """The distribution's quantile at `uniform`."""
    if terms is None:
        summed = _count(mean, uniform, _LONGEST_TAILS[_LARGEST_SUMMED])
        return jnp.where(mean <= _LARGEST_SUMMED, summed, _large_count(mean, uniform))
    chance = below = jnp.exp(-mean)
    count = jnp.zeros(())
    for k in range(1, terms + 1):
        count += uniform >= below
        chance = chance * mean * (1 / k)
        below += chance
    return count


def _large_count(mean: Scalar, uniform: Scalar) -> Scalar:
    """By Cornish and Fisher. Above a mean of 10, under 3 draws in 1,000 are off, by one."""
    z = math.sqrt(2) * jax.lax.erf_inv(2 * (uniform + _HALF_A_DRAW) - 1)
    spread = jnp.sqrt(jnp.maximum(mean, _LARGEST_SUMMED))
    quantile = mean + spread * z + (z * z + 2) / 6 - (z**3 + 2 * z) / (72 * spread)
    return jnp.maximum(jnp.floor(quantile), 0.0)
