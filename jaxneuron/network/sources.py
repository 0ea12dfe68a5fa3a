"""Spikes that come from outside: Poisson trains and given times."""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ..core.checks import ROUNDING
from ..core.errors import InputError
from ..stepping.cell import Clock
from .parts import Poisson, SpikeSource

SILENT = -1.0
Output: TypeAlias = Float[Array, " cells"]
"""For each cell, the share of the step at which it fired, or `SILENT`."""

_NEVER = np.iinfo(np.int32).max


def poisson_output(source: Poisson, key: PRNGKeyArray, number: int, clock: Clock) -> Output:
    """`number` tells this source's random numbers from any other's."""
    key = jax.random.fold_in(jax.random.fold_in(key, clock.step), number)
    chance = source.rate * clock.dt / 1000
    draw = jax.random.uniform(key, (source.size,), jnp.float32).astype(float)
    fired = (draw < chance) & (clock.start >= source.start) & (clock.start < source.stop)
    # Given that it fired, the draw is again uniform, and places the spike within the step.
    when = draw / jnp.maximum(chance, jnp.finfo(jnp.float32).tiny)
    return jax.lax.stop_gradient(jnp.where(fired, when, SILENT))


class Schedule(eqx.Module):
    """A `SpikeSource` sorted by step."""

    steps: Int[np.ndarray, " spikes"]
    cells: Int[np.ndarray, " spikes"]
    when: Float[np.ndarray, " spikes"]
    size: int = eqx.field(static=True)
    busiest: int = eqx.field(static=True)

    @classmethod
    def of(cls, source: SpikeSource, dt: float) -> "Schedule":
        position = np.minimum(np.asarray(source.times, float) / dt, _NEVER - 1)
        order = np.argsort(position, kind="stable")
        position, cells = position[order], np.asarray(source.cells, np.int32)[order]
        steps = np.floor(position + ROUNDING).astype(np.int32)
        if len(np.unique(steps.astype(np.int64) * source.size + cells)) < len(steps):
            raise InputError(f"A spike source fires twice within one step of {dt:g} ms. Lower dt.")
        busiest = int(np.unique_counts(steps).counts.max(initial=1))
        return cls(
            np.pad(steps, (0, busiest), constant_values=_NEVER),
            np.pad(cells, (0, busiest)),
            np.pad(np.maximum(position - steps, 0), (0, busiest)),
            source.size,
            busiest,
        )

    def output(self, clock: Clock) -> Output:
        rows = jnp.searchsorted(self.steps, clock.step) + jnp.arange(self.busiest)
        cells = jnp.where(self.steps[rows] == clock.step, self.cells[rows], self.size)
        silence = jnp.full(self.size, SILENT, float)
        return silence.at[cells].set(self.when[rows].astype(float), mode="drop")
