"""The shape of a run: everything that must be known before it is compiled."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..core.component import Scalar
from ..core.errors import InputError

MOST_STEPS = 2**31 - 1


@dataclasses.dataclass(frozen=True)
class Plan:
    duration: float
    dt: float | None
    sample_every: float
    max_spikes: int
    max_steps: int
    record_states: bool

    @property
    def samples(self) -> int:
        return math.floor(self.duration / self.sample_every + 1e-6) + 1

    @property
    def frame_limit(self) -> float:
        """The longest stretch, in ms, for which room for two spikes is enough."""
        return max(self.duration, 16.0) / self.max_spikes

    def observe(self, neuron: Any, state: Any) -> tuple[Scalar, Any]:
        return neuron.voltage(state), state if self.record_states else None


def positive(name: str, value: Any) -> float:
    """`value` as a plain positive number, since it sets the shapes of arrays."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a plain number, fixed outside jit, vmap and grad, not {value!r:.60}."
        ) from None
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be positive and finite, but is {number:g}.")
    return number


def whole_steps(name: str, interval: float, dt: float) -> int:
    steps = round(interval / dt)
    if steps < 1 or abs(steps * dt - interval) > 1e-6 * interval:
        raise InputError(
            f"{name} ({interval:g} ms) must be a multiple of dt ({dt:g} ms), "
            f"such as {max(steps, 1) * dt:g}."
        )
    return steps


class Frame(NamedTuple):
    """The first and last spike of a short stretch; far cheaper per step than a growing list."""

    first: Any
    last: Any
    count: Any

    @classmethod
    def empty(cls) -> "Frame":
        return cls(jnp.asarray(jnp.inf, float), jnp.asarray(jnp.inf, float), jnp.zeros((), float))

    def add(self, fired: Any, time: Scalar) -> "Frame":
        return Frame(
            jnp.where(fired & (self.count == 0), time, self.first),
            jnp.where(fired, time, self.last),
            self.count + jnp.where(fired, 1.0, 0.0),
        )

    def spikes(self) -> tuple[Float[Array, " slots"], Any]:
        """From stacked frames: the times in order among infinities, and whether any was lost."""
        second = jnp.where(self.count > 1, self.last, jnp.inf)
        return jnp.stack([self.first, second], axis=-1).ravel(), jnp.any(self.count > 2)


def compact(times: Float[Array, " slots"], plan: Plan) -> tuple[Array, Int[Array, ""]]:
    """The spikes of the run moved to the front of `max_spikes` slots, and their number."""
    real = times <= plan.duration
    place = jnp.where(real, jnp.cumsum(real.astype(jnp.int32)) - 1, plan.max_spikes)
    return jnp.full(plan.max_spikes, jnp.inf).at[place].set(times, mode="drop"), jnp.sum(real)
