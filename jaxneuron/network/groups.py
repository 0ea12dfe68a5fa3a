"""How each kind of population takes a step."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.errors import InputError
from ..core.numerics import as_floats, select
from ..neurons.base import AbstractMapNeuron
from ..solve.batching import AXIS
from ..solve.inputs import total_drive
from ..solve.solvers import default_fixed_solver
from ..solve.start import starting_state
from ..solve.stepping import resting_cell, spiking_step
from ..stimuli.base import Drive
from ..stimuli.sampled import OUNoise
from .parts import Poisson, SpikeSource

SILENT = -1.0
"""A step's output is, per cell, the share of the step at which it fired, or this."""


class Clock(NamedTuple):
    step: Array
    dt: float
    key: Array

    @property
    def span(self) -> tuple[Array, Array]:
        return self.step.astype(float) * self.dt, (self.step + 1).astype(float) * self.dt

    def random_key(self, *tags: Any) -> Array:
        key = jax.random.fold_in(self.key, self.step)
        for tag in tags:
            key = jax.random.fold_in(key, tag)
        return key


class Cells(eqx.Module):
    """A device's share of a population: (model, waveforms, noises, initial state) in two halves."""

    varying: Any
    shared: Any
    size: int = eqx.field(static=True)
    devices: int = eqx.field(static=True)
    number: int = eqx.field(static=True)
    ticks_every_step: bool = eqx.field(static=True)

    @property
    def share(self) -> int:
        return math.ceil(self.size / self.devices)

    def each(self, function: Any, *arguments: Any) -> Any:
        """`function(cell's parts, *its row of each argument)` for every cell."""
        return jax.vmap(
            lambda own, *rows: function(eqx.combine(own, self.shared), *rows), axis_size=self.share
        )(self.varying, *arguments)

    def everywhere(self, values: Array) -> Array:
        """The whole population's values from each device's share."""
        whole = values if self.devices == 1 else jax.lax.all_gather(values, AXIS, tiled=True)
        return whole[: self.size]

    def _draws(self, clock: Clock) -> tuple[Array, ...]:
        """Normal draws for each noise, the same however the cells are spread."""
        draws = []
        for index, noise in enumerate(self.shared[2]):
            seed = 0 if noise.seed is None else noise.seed.astype(jnp.uint32)
            whole = jax.random.normal(
                clock.random_key(self.number, index, seed), (self.size,), jnp.float32
            )
            shares = jnp.pad(whole, (0, self.devices * self.share - self.size)).reshape(
                self.devices, -1
            )
            draws.append(shares[0 if self.devices == 1 else jax.lax.axis_index(AXIS)].astype(float))
        return tuple(draws)

    def begin(self, clock: Clock) -> Any:
        def one(parts: Any) -> Any:
            model, _, _, given = parts
            return resting_cell(model, starting_state(model, None, given)), jnp.zeros((), jnp.int32)

        return *self.each(one), self._draws(clock._replace(step=clock.step - 1))

    def voltage(self, state: Any) -> Array:
        return self.everywhere(
            self.each(lambda parts, cell: parts[0].voltage(cell.state), state[0])
        )

    def advance(self, state: Any, arrivals: dict[str, Array], coupling: Any, clock: Clock) -> Any:
        """One step under spikes that arrive now and graded (current, conductance) `coupling`."""
        (t0, t1), dt = clock.span, clock.dt

        def one(
            parts: Any, cell: Any, ticks: Any, noise: Any, draws: Any, arrivals: Any, coupling: Any
        ) -> Any:
            model, waveforms, noises, _ = parts
            for site, weight in arrivals.items():
                cell = cell._replace(state=model.receive(cell.state, site, weight))
            extra = Drive(*coupling) if coupling else Drive()
            for source, unit in zip(noises, noise, strict=True):
                extra = extra.plus(Drive(source.mean + source.std * unit))
            noise = tuple(
                s.following(x, z, dt) for s, x, z in zip(noises, noise, draws, strict=True)
            )
            if not isinstance(model, AbstractMapNeuron):
                drive = total_drive(waveforms, lambda w: w.average(t0, t1)).plus(extra)
                cell, fired, when = spiking_step(
                    model, default_fixed_solver(model), cell, drive, dt
                )
                return (cell, ticks, noise), jnp.where(fired, when, SILENT)
            span = (
                (t0, t1)
                if self.ticks_every_step
                else [(ticks + k).astype(float) * model.period for k in (0, 1)]
            )
            drive = total_drive(waveforms, lambda w: w.seen_by_map(*span)).plus(extra)
            after, fired = model.iterate(cell.state, drive)
            if self.ticks_every_step:
                return (cell._replace(state=after), ticks, noise), jnp.where(fired, 0.0, SILENT)
            due = span[0] < t1 - 1e-3 * dt
            cell = cell._replace(state=select(due, after, cell.state))
            when = jnp.where(due & fired, jnp.maximum(span[0] - t0, 0.0) / dt, SILENT)
            return (cell, ticks + due.astype(jnp.int32), noise), when

        state, when = self.each(one, *state, self._draws(clock), arrivals, coupling)
        return state, self.everywhere(as_floats(when))


def split_stimulus(stimulus: Any) -> tuple[tuple[Any, ...], tuple[OUNoise, ...]]:
    """Waveforms, and noises, which are drawn step by step so as not to store cells times steps."""
    terms = () if stimulus is None else stimulus.terms()
    noises = tuple(term for term in terms if isinstance(term, OUNoise))
    return tuple(term for term in terms if not isinstance(term, OUNoise)), noises


def poisson_step(source: Poisson, number: int, clock: Clock) -> Array:
    t0, chance = clock.span[0], source.rate * clock.dt / 1000
    draw = jax.random.uniform(clock.random_key(number), (source.size,), jnp.float32).astype(float)
    fired = (draw < chance) & (t0 >= source.start) & (t0 < source.stop)
    # Given that it fired, the draw is again uniform, and places the spike within the step.
    return jax.lax.stop_gradient(jnp.where(fired, draw / jnp.maximum(chance, 1e-30), SILENT))


class Schedule(eqx.Module):
    """A `SpikeSource` sorted by step."""

    steps: Any
    cells: Any
    when: Any
    size: int = eqx.field(static=True)
    busiest: int = eqx.field(static=True)

    @classmethod
    def of(cls, source: SpikeSource, dt: float) -> "Schedule":
        position = np.minimum(np.asarray(source.times, float) / dt, 2**31 - 2)
        order = np.argsort(position, kind="stable")
        position, cells = position[order], np.asarray(source.cells, np.int32)[order]
        steps = np.floor(position + 1e-6).astype(np.int32)
        if len(np.unique(steps.astype(np.int64) * source.size + cells)) < len(steps):
            raise InputError(f"A spike source fires twice within one step of {dt:g} ms. Lower dt.")
        busiest = int(np.unique(steps, return_counts=True)[1].max(initial=1))
        return cls(
            np.pad(steps, (0, busiest), constant_values=2**31 - 1),
            np.pad(cells, (0, busiest)),
            np.pad(np.maximum(position - steps, 0), (0, busiest)),
            source.size,
            busiest,
        )

    def step(self, clock: Clock) -> Array:
        rows = jnp.searchsorted(self.steps, clock.step) + jnp.arange(self.busiest)
        cells = jnp.where(self.steps[rows] == clock.step, self.cells[rows], self.size)
        return (
            jnp.full(self.size, SILENT, float)
            .at[cells]
            .set(self.when[rows].astype(float), mode="drop")
        )
