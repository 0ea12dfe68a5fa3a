"""Spikes that come from outside: Poisson trains and given times."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...core.chance import folded, uniform
from ...core.checks import ROUNDING
from ...core.component import Parameter, is_traced
from ...core.errors import InputError
from ...core.numerics import as_array
from ...stepping.cell import Clock
from ..parts import Poisson, SpikeSource
from .layout import Divided, Layout
from .volleys import SILENT, Epoch, Output, Volley

_NEVER = np.iinfo(np.int32).max


class _Firing(NamedTuple):
    rate: Parameter
    start: Parameter
    stop: Parameter


class PoissonTrains(eqx.Module):
    """All `Poisson` populations as one group."""

    varying: Divided[_Firing]
    shared: _Firing
    seed: Parameter
    numbers: Int[np.ndarray, " populations"]
    layout: Layout = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        sources: Mapping[str, Poisson],
        numbers: Mapping[str, int],
        layout: Layout,
        seed: Parameter,
        dt: float,
    ) -> "PoissonTrains":
        for name, source in sources.items():
            if not is_traced(source) and np.max(source.rate) * dt > 1000:
                raise InputError(
                    f"{name} fires more than once a step. Use more sources at lower rates."
                )
        firing = [_Firing(source.rate, source.start, source.stop) for source in sources.values()]
        varying, shared = layout.stacked(jax.tree.map(as_array, firing))
        own = np.array([numbers[name] for name in sources], np.int32)
        return cls(Divided(varying), shared, seed, own, layout)

    def output(self, clock: Clock) -> Output:
        of_step = folded(jax.random.key_data(jax.random.key(self.seed)), clock.step)

        def one(own: _Firing, population: Array, index: Array) -> Array:
            rate, start, stop = eqx.combine(own, self.shared)
            key = folded(of_step, population if len(self.numbers) > 1 else self.numbers[0])
            draw, chance = uniform(key, 0, index).astype(float), rate * clock.dt / 1000
            fired = (draw < chance) & (clock.start >= start) & (clock.start < stop)
            # Given that it fired, the draw is again uniform, and places the spike within the step.
            when = draw / jnp.maximum(chance, jnp.finfo(jnp.float32).tiny)
            return jnp.where(fired, when, SILENT)

        return jax.lax.stop_gradient(
            jax.vmap(one)(self.varying.own, *self.layout.identities(self.numbers))
        )


class Schedule(eqx.Module):
    """All `SpikeSource` populations as one group, sorted by step."""

    steps: Int[np.ndarray, " spikes"]
    cells: Int[np.ndarray, " spikes"]
    when: Float[np.ndarray, " spikes"]
    layout: Layout = eqx.field(static=True)
    busiest: int = eqx.field(static=True)
    """Room for the spikes of any epoch."""

    @classmethod
    def of(
        cls, sources: Mapping[str, SpikeSource], layout: Layout, epoch_steps: int, dt: float
    ) -> "Schedule":
        times = np.concatenate([np.asarray(source.times, float) for source in sources.values()])
        cells = np.concatenate([np.asarray(source.cells, np.int32) for source in sources.values()])
        cells += np.repeat(layout.offsets, [np.size(source.cells) for source in sources.values()])
        position = np.minimum(times / dt, _NEVER - 1)
        steps = np.floor(position + ROUNDING).astype(np.int64)
        order = np.lexsort((cells, steps))
        position, steps, cells = position[order], steps[order], cells[order]
        if np.any((np.diff(steps) == 0) & (np.diff(cells) == 0)):
            raise InputError(f"A spike source fires twice within one step of {dt:g} ms. Lower dt.")
        within = np.searchsorted(steps, steps + epoch_steps) - np.arange(len(steps))
        busiest = int(within.max(initial=1))
        return cls(
            np.pad(steps.astype(np.int32), (0, busiest), constant_values=_NEVER),
            np.pad(cells, (0, busiest)),
            np.pad(np.maximum(position - steps, 0), (0, busiest)).astype(jnp.result_type(float)),
            layout,
            busiest,
        )

    def volley(self, epoch: Epoch) -> Volley:
        first = jnp.searchsorted(self.steps, epoch.first, method="scan_unrolled")
        steps, cells, when = (
            jax.lax.dynamic_slice_in_dim(values, first, self.busiest)
            for values in (self.steps, self.cells, self.when)
        )
        is_due = steps - epoch.first < epoch.steps
        codes = jnp.where(is_due, steps - epoch.first, 0) * self.layout.size + cells
        return Volley(codes, when, jnp.sum(is_due, dtype=jnp.int32))
