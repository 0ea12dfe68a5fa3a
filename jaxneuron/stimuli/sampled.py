"""Currents given sample by sample: recorded ones and noise."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..core.component import Parameter, Scalar, parameter
from ..core.errors import InputError
from ..core.numerics import Tree
from .base import AbstractPieces, AbstractWaveform, share

_NOISE_STEP = 0.1
# With a correlation time of this share of a sample, nothing of one sample is left in the next.
_FORGOTTEN = 0.01


class Sampled(AbstractWaveform):
    """`values` in pA, one every `dt` ms. Each holds until the next; after the last, zero.

    Leading axes of `values` make a batch.
    """

    values: Parameter = parameter(unit="pA", ndim=1)
    dt: Parameter = parameter(0.1, "ms", sign="positive")

    def prepared(self, duration: float) -> "_Table":
        return _Table.of(self.values, self.dt)


class OUNoise(AbstractWaveform):
    """Ornstein-Uhlenbeck noise with correlation time `tau` ms, stationary from the start.

    It is frozen: one `seed` gives one waveform, whatever the solver, precision or duration.
    An array of seeds (whole numbers below 2^24) makes a batch. A sample holds for `dt` ms.
    """

    mean: Parameter = parameter(0.0, "pA")
    std: Parameter = parameter(1.0, "pA", sign="non-negative")
    tau: Parameter = parameter(3.0, "ms", sign="positive")
    seed: Parameter = parameter(0, sign="non-negative")
    dt: float = eqx.field(default=_NOISE_STEP, static=True)

    def __check_init__(self) -> None:
        if not self.dt > 0:
            raise InputError(f"OUNoise.dt must be positive, but is {self.dt} ms.")

    def key(self) -> Array:
        return jax.random.key(jnp.asarray(self.seed).astype(jnp.uint32))

    def following(self, unit_noise: Scalar, draw: Scalar, dt: float) -> Scalar:
        """Noise of unit variance `dt` ms later, given a standard normal draw."""
        kept, fresh = jnp.exp(-dt / self.tau), jnp.sqrt(-jnp.expm1(-2 * dt / self.tau))
        return unit_noise * kept + draw * fresh

    def prepared(self, duration: float) -> "_Table":
        def extend(noise: Scalar, draw: Scalar) -> tuple[Scalar, Scalar]:
            return self.following(noise, draw, self.dt), noise

        count = math.ceil(duration / self.dt) + 2
        draws = jax.random.normal(self.key(), (count,), jnp.float32).astype(float)
        _, noise = jax.lax.scan(extend, draws[0], draws[1:])
        return _Table.of(self.mean + self.std * noise, self.dt)


class WhiteNoise(AbstractWaveform):
    """Gaussian white noise: its mean over `h` ms has the spread `intensity / sqrt(h)` pA.

    It takes a new sample in each fixed step, and every 0.1 ms where the steps adapt. Through a
    leak it moves the voltage by `intensity / (g_leak sqrt(2 tau))` mV, whatever the step.
    """

    mean: Parameter = parameter(0.0, "pA")
    intensity: Parameter = parameter(1.0, "pA ms^0.5", sign="non-negative")
    seed: Parameter = parameter(0, sign="non-negative")

    def sampled(self, dt: float) -> OUNoise:
        std = self.intensity / math.sqrt(dt)
        return OUNoise(self.mean, std, _FORGOTTEN * dt, self.seed, dt)

    def prepared(self, duration: float) -> "_Table":
        return self.sampled(_NOISE_STEP).prepared(duration)


def at_step(stimulus: Tree, dt: float) -> Tree:
    """`stimulus` with any white noise in it sampled every `dt` ms."""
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

    @classmethod
    def of(cls, values: Float[Array, " samples"], dt: Scalar) -> "_Table":
        values = jnp.append(values, 0.0)
        running_sum = jnp.append(0.0, jnp.cumsum(values))
        # What the long sum rounded away, without which float32 loses short windows.
        rounding = jnp.append(0.0, jnp.cumsum(values - jnp.diff(running_sum)))
        return cls(values, dt, running_sum, rounding)

    def edge(self, piece: Int[Array, ""]) -> Scalar:
        return jnp.where(piece + 1 < len(self.values), (piece + 1).astype(float) * self.dt, jnp.inf)

    def piece_at(self, t: Scalar) -> Int[Array, ""]:
        return jnp.clip(jnp.floor(t / self.dt), 0, len(self.values) - 1).astype(int)

    def value(self, piece: Int[Array, ""], t: Scalar) -> Scalar:
        return jnp.asarray(self.values)[piece]

    def average(self, t0: Scalar, t1: Scalar) -> Scalar:
        values, running_sum, rounding = map(
            jnp.asarray, (self.values, self.running_sum, self.rounding)
        )
        first, last = self.piece_at(t0), self.piece_at(t1)
        x0, x1 = t0 / self.dt, t1 / self.dt
        whole = (running_sum[last] - running_sum[first]) + (rounding[last] - rounding[first])
        ends = (x1 - last.astype(float)) * values[last] - (x0 - first.astype(float)) * values[first]
        return share(whole + ends, x0, x1, values[first])

    def seen_by_map(self, t0: Scalar, t1: Scalar) -> Scalar:
        return self.average(t0, t1)
