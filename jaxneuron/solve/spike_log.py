"""Collecting one cell's spike times at little cost per step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..core.component import Scalar
from .events import for_each_spike
from .plan import Plan

# From here on, visiting only the slots that hold a spike repays its half second of compiling.
_LARGE_BATCH = 1024


class Frame(NamedTuple):
    """Room for two spikes in a short stretch; far cheaper per step than a growing list."""

    first: Any
    second: Any
    """Minus infinity once a third has come."""

    @classmethod
    def empty(cls) -> "Frame":
        return cls(jnp.asarray(jnp.inf, float), jnp.asarray(jnp.inf, float))

    @property
    def count(self) -> Array:  # pyright: ignore[reportIncompatibleMethodOverride]
        """The number of spikes, up to three."""
        taken = (self.first < jnp.inf, self.second < jnp.inf, self.second == -jnp.inf)
        return jnp.sum(jnp.stack(taken), axis=0, dtype=float)

    def add(self, fired: Any, time: Scalar) -> "Frame":
        vacant = self.first == jnp.inf
        later = jnp.where(self.second == jnp.inf, time, -jnp.inf)
        return Frame(
            jnp.where(fired & vacant, time, self.first),
            jnp.where(fired & ~vacant, later, self.second),
        )

    def spikes(self) -> tuple[Float[Array, " slots"], Any]:
        """From stacked frames: the times in order among infinities, and whether any was lost."""
        times = jnp.stack([self.first, jnp.abs(self.second)], axis=-1).ravel()
        return times, jnp.any(self.second == -jnp.inf)


def compact(times: Float[Array, " slots"], plan: Plan) -> tuple[Array, Int[Array, ""]]:
    """The spikes of the run moved to the front of `max_spikes` slots, and their number."""

    def place(spikes: Array, times: Array, slots: Array, ranks: Array) -> Array:
        found = times.at[slots].get(mode="fill", fill_value=jnp.inf)
        return spikes.at[ranks].set(found, mode="drop")

    real, empty = times <= plan.duration, jnp.full(plan.max_spikes, jnp.inf)
    if plan.cells >= _LARGE_BATCH:
        return for_each_spike(place, real, 1 + plan.max_spikes // 32, empty, times), jnp.sum(real)
    ranks = jnp.where(real, jnp.cumsum(real.astype(jnp.int32)) - 1, plan.max_spikes)
    return empty.at[ranks].set(times, mode="drop"), jnp.sum(real)
