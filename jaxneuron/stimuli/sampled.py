"""Currents given sample by sample: recorded ones and noise."""

from __future__ import annotations

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.clock import Clock, Place
from ..core.component import Parameter, Scalar, parameter, seed_parameter
from ..core.errors import InputError
from ..core.numerics import Tree, as_seeds, value_and_slope
from ..core.random import normal
from ..core.types import Count
from .base import AbstractPieces, AbstractWaveform

_NOISE_STEP = 0.1
# With a correlation time of this fraction of a sample, nothing of one sample is left in the next.
_FORGOTTEN = 0.01
# A draw that lies this many correlation times back is below the rounding of float64.
_TAUS_REMEMBERED = 40
# In ms. A map that goes on from an earlier run finishes an iteration begun up to this long before.
_LONGEST_ITERATION = 32.0


class Sampled(AbstractWaveform):
    """A current of `values` in pA, each of which holds for `dt` ms. After the last it is zero.

    Leading axes of `values` make a batch.
    """

    values: Parameter = parameter(unit="pA", ndim=1)
    dt: Parameter = parameter(0.1, "ms", sign="positive")

    def prepared(self, duration: float, begin: Clock | None = None) -> _Table:
        return _Table.of(self.values, self.dt, None)


class OUNoise(AbstractWaveform):
    """Ornstein-Uhlenbeck noise with correlation time `tau` ms, stationary from the start.

    It is frozen: one `seed` gives one waveform, whatever the solver, precision or duration.
    An array of seeds (whole numbers below 2^32) makes a batch. A sample holds for `dt` ms.

    Its `mean` and its standard deviation `std` are in pA.
    """

    mean: Parameter = parameter(0.0, "pA")
    std: Parameter = parameter(1.0, "pA", sign="non-negative")
    tau: Parameter = parameter(3.0, "ms", sign="positive")
    seed: Parameter = seed_parameter()
    dt: float = eqx.field(default=_NOISE_STEP, static=True)

    def __check_init__(self) -> None:
        if not self.dt > 0:
            raise InputError(f"OUNoise.dt must be positive, but is {self.dt} ms.")

    def following(self, unit_noise: Scalar, draw: Scalar, dt: float) -> Scalar:
        """Noise of unit variance `dt` ms later, given a standard normal draw."""
        kept, fresh = jnp.exp(-dt / self.tau), jnp.sqrt(-jnp.expm1(-2 * dt / self.tau))
        return unit_noise * kept + draw * fresh

    def prepared(self, duration: float, begin: Clock | None = None) -> _Table:
        def extend(noise: Scalar, draw: Scalar) -> tuple[Scalar, Scalar]:
            return self.following(noise, draw, self.dt), noise

        key = jax.random.key_data(jax.random.key(as_seeds(self.seed), impl="threefry2x32"))
        first, count = None, math.ceil(duration / self.dt) + 2
        if begin is None:
            noise, numbers = normal(key, 0, 0), jnp.arange(1, count)
        else:
            earlier = math.ceil(_LONGEST_ITERATION / self.dt)
            first = jnp.maximum(begin.on_grid(self.dt).number - earlier, 0)
            noise = _unit_noise_at(self.dt, jnp.asarray(self.tau, float), key, first)
            numbers = first + jnp.arange(1, count + earlier + 1)
        _, noise = jax.lax.scan(extend, noise, normal(key, 0, numbers))
        return _Table.of(self.mean + self.std * noise, self.dt, first)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unit_noise_at(dt: float, tau: Scalar, key: Array, number: Count) -> Scalar:
    """Return sample `number` of noise of unit variance, from the draws that it still remembers."""
    memory = jnp.minimum(jnp.ceil(_TAUS_REMEMBERED * tau / dt), number.astype(float)).astype(int)
    oldest, noise = jnp.maximum(number - memory, 0), OUNoise(tau=tau)
    return jax.lax.fori_loop(
        oldest + 1,
        number + 1,
        lambda k, sample: noise.following(sample, normal(key, 0, k), dt),
        normal(key, 0, oldest),
    )


@_unit_noise_at.defjvp
def _(dt: float, primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # A loop of unknown length has no reverse pass, but its one slope can be found going forward.
    tau, key, number = primals
    value, slope = value_and_slope(lambda tau: _unit_noise_at.fun(dt, tau, key, number), tau)
    return value, slope * tangents[0]


class WhiteNoise(AbstractWaveform):
    """Gaussian white noise: its mean over `h` ms has the spread `intensity / sqrt(h)` pA.

    It takes a new sample in each fixed step, and every 0.1 ms where the steps adapt. Through a
    leak it moves the voltage by `intensity / (g_leak sqrt(2 tau))` mV, whatever the step.

    One `seed` gives one waveform, and an array of seeds makes a batch.
    """

    mean: Parameter = parameter(0.0, "pA")
    intensity: Parameter = parameter(1.0, "pA ms^0.5", sign="non-negative")
    seed: Parameter = seed_parameter()

    def sampled(self, dt: float) -> OUNoise:
        std = self.intensity / math.sqrt(dt)
        return OUNoise(self.mean, std, _FORGOTTEN * dt, self.seed, dt)

    def prepared(self, duration: float, begin: Clock | None = None) -> _Table:
        return self.sampled(_NOISE_STEP).prepared(duration, begin)


def at_step(stimulus: Tree, dt: float) -> Tree:
    """Return `stimulus` with any white noise in it sampled every `dt` ms."""
    return jax.tree.map(
        lambda part: part.sampled(dt) if isinstance(part, WhiteNoise) else part,
        stimulus,
        is_leaf=lambda part: isinstance(part, WhiteNoise),
    )


class _Table(AbstractPieces):
    values: Parameter
    dt: Parameter
    running_sum: Parameter
    rounding: Parameter
    first: Count | None = None
    """The number of the first sample, in a table that does not begin at time 0."""

    @classmethod
    def of(cls, values: Float[Array, " samples"], dt: Scalar, first: Count | None) -> _Table:
        values = jnp.append(values, 0.0)
        running_sum = jnp.append(0.0, jnp.cumsum(values))
        # What the long sum rounded away, without which float32 loses short windows.
        rounding = jnp.append(0.0, jnp.cumsum(values - jnp.diff(running_sum)))
        table = cls(values, dt, running_sum, rounding)
        # The constructor would make a float of it.
        return eqx.tree_at(lambda t: t.first, table, first, is_leaf=lambda x: x is None)

    def _place(self, clock: Clock) -> Place:
        """Return the nearest sample that the table holds, and how far past it the clock starts."""
        number, fraction = clock.on_grid(self.dt)
        number = number if self.first is None else number - self.first
        piece = jnp.clip(number, 0, len(self.values) - 1)
        return Place(piece, fraction + (number - piece).astype(float))

    def edge(self, piece: Count, clock: Clock) -> Scalar:
        now = self._place(clock)
        ahead = ((piece + 1 - now.number).astype(float) - now.fraction) * self.dt
        return jnp.where(piece + 1 < len(self.values), ahead, jnp.inf)

    def piece_at(self, clock: Clock) -> Count:
        return self._place(clock).number

    def value(self, piece: Count, clock: Clock, elapsed: Scalar) -> Scalar:
        return jnp.asarray(self.values)[piece]

    def average(self, clock: Clock) -> Scalar:
        values, running_sum, rounding = map(
            jnp.asarray, (self.values, self.running_sum, self.rounding)
        )
        (first, into_first), (last, into_last) = self._place(clock), self._place(clock.later())
        whole = (running_sum[last] - running_sum[first]) + (rounding[last] - rounding[first])
        total = whole + (into_last * values[last] - into_first * values[first])
        samples = (last - first).astype(float) + (into_last - into_first)
        # Far past the table's end, float32 cannot tell the step's two ends apart.
        return total / jnp.where(samples > 0, samples, 1.0)

    def seen_by_map(self, clock: Clock) -> Scalar:
        return self.average(clock)
