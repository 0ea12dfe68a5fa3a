"""Gathering one cell's spike times from the slots that a run left them in."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..core.types import Count, Flag
from ..stepping.ode import CLOSEST_SPIKES
from .events import for_each_spike
from .plan import Plan

# From here on, visiting only the slots that hold a spike repays its half second of compiling.
_LARGE_BATCH = 1024
# Those are visited this share of `max_spikes` at a time: one round serves a cell at 30 Hz.
_VISITED_AT_ONCE = 1 / 32


def compact(
    times: Float[Array, " slots"], real: Bool[Array, " slots"], plan: Plan
) -> tuple[Float[Array, " max_spikes"], Count]:
    """The `real` times moved to the front of `max_spikes` slots, and their number."""

    def place(
        spikes: Array, times: Array, slots: Int[Array, " k"], ranks: Int[Array, " k"]
    ) -> Array:
        found = times.at[slots].get(mode="fill", fill_value=jnp.inf)
        return spikes.at[ranks].set(found, mode="drop")

    empty = jnp.full(plan.max_spikes, jnp.inf)
    if plan.cells >= _LARGE_BATCH:
        at_once = 1 + int(plan.max_spikes * _VISITED_AT_ONCE)
        return for_each_spike(place, real, at_once, empty, times), jnp.sum(real)
    ranks = jnp.where(real, jnp.cumsum(real.astype(jnp.int32)) - 1, plan.max_spikes)
    return empty.at[ranks].set(times, mode="drop"), jnp.sum(real)


def outruns_step(spikes: Float[Array, " max_spikes"], dt: float) -> Flag:
    return jnp.any(spikes[1:] < spikes[:-1] + CLOSEST_SPIKES * dt)
