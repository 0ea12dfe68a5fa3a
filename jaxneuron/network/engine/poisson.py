"""Drive that differs from cell to cell: waveforms, and the spikes of many Poisson trains."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.clock import Clock
from ...core.component import Parameter, Scalar, is_traced
from ...stimuli.base import AbstractPieces, AbstractStimulus, AbstractWaveform
from ..parts import PoissonInput


def in_pieces(
    varying: Sequence[AbstractWaveform], shared: Sequence[AbstractWaveform], until: float
) -> tuple[tuple[AbstractPieces, ...], tuple[AbstractPieces, ...]]:
    """Return waveforms ready for a run to `until` ms: the halves that vary, and the shared ones."""

    def halves(own: AbstractWaveform, common: AbstractWaveform) -> tuple[AbstractPieces, ...]:
        if not jax.tree.leaves(own):
            whole = common.prepared(until)
            return jax.tree.map(lambda _: None, whole), whole
        each = jax.vmap(lambda own: eqx.combine(own, common).prepared(until))(own)
        return each, jax.tree.map(lambda _: None, each)

    both = [halves(*pair) for pair in zip(varying, shared, strict=True)]
    return tuple(own for own, _ in both), tuple(common for _, common in both)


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
    rates: tuple[AbstractPieces, ...] = ()
    """If there are any, their sum multiplies the mean."""

    @classmethod
    def of(cls, given: PoissonInput, dt: float) -> "PoissonDrive":
        steady, rates = split_rate(given.rate, 1.0)
        mean = given.count * steady * (dt / 1000)
        return cls(mean, given.weight, given.start, given.stop, rates)  # pyright: ignore[reportArgumentType]

    def arriving(self, uniform: Float[Array, ""], clock: Clock, terms: int | None) -> Scalar:
        """Return the total weight of this step's spikes."""
        is_on = (clock.since(self.start) >= -clock.dt / 2) & (
            clock.since(self.stop) < -clock.dt / 2
        )
        mean = self.mean * mean_rate(self.rates, clock) if self.rates else self.mean
        count = _count(jax.lax.stop_gradient(mean), uniform.astype(float), terms)
        return jnp.where(is_on, self.weight * count, 0.0)


def split_rate(
    rate: Parameter | AbstractStimulus, neutral: float
) -> tuple[Parameter, tuple[AbstractStimulus, ...]]:
    """Return a rate as a number and as waveforms, one of which is `neutral` or empty."""
    return (neutral, rate.terms()) if isinstance(rate, AbstractStimulus) else (rate, ())


def mean_rate(waveforms: Sequence[AbstractPieces], clock: Clock) -> Scalar:
    """Return the waveforms' sum over a step, or zero where that is negative."""
    return jnp.maximum(sum((waveform.average(clock) for waveform in waveforms), 0.0), 0.0)


def terms_needed(drives: Sequence[PoissonDrive]) -> int | None:
    """Return how far to sum the distribution, or None if the means may be too large for a sum."""
    means = [drive.mean for drive in drives]
    is_unknown = is_traced(means) or any(drive.rates for drive in drives)
    largest = math.inf if is_unknown else max(np.max(mean) for mean in means)
    return next((tail for mean, tail in _LONGEST_TAILS.items() if largest <= mean), None)


def _count(mean: Scalar, uniform: Scalar, terms: int | None) -> Scalar:
    """Return the distribution's quantile at `uniform`."""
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
    """Draw by Cornish and Fisher. Above a mean of 10, under 3 draws in 1,000 are off, by one."""
    z = math.sqrt(2) * jax.lax.erf_inv(2 * (uniform + _HALF_A_DRAW) - 1)
    spread = jnp.sqrt(jnp.maximum(mean, _LARGEST_SUMMED))
    quantile = mean + spread * z + (z * z + 2) / 6 - (z**3 + 2 * z) / (72 * spread)
    return jnp.maximum(jnp.floor(quantile), 0.0)
