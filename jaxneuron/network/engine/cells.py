"""A device's shard of a group of cells."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt32

from ...core.clock import Clock
from ...core.compiler import fusion_barrier
from ...core.component import Parameter, Scalar
from ...core.currents import State
from ...core.loops import Output as Result
from ...core.numerics import Tree
from ...core.random import folded, uniform
from ...neurons.base import AbstractNeuron
from ...solve.given import unwrapped
from ...stepping.base import AbstractStepper
from ...stepping.cell import Cell, SpikeBin
from ...stepping.inputs import Input, after_arrival
from ...stepping.maps import EagerMapStepper
from ...stepping.noise import NoiseStream
from ...stepping.ode import CLOSEST_SPIKES
from ...stepping.recorder import readings
from ...stepping.start import starting_state
from ...stepping.surrogate import Surrogate, surrogate_count
from ...stimuli.base import AbstractWaveform, Drive
from .layout import Divided, ShardLayout
from .poisson import PoissonDrive
from .spike_buffers import SILENT, Output

# Sets the cells' keys apart from those of Poisson sources, which are labelled by step.
_OWN_CHANCE = 2**31
Keys: TypeAlias = tuple[UInt32[Array, " shard"], ...]
"""The two halves of what each cell's random numbers follow from, in any group and device."""


class Parts(NamedTuple):
    """What may differ from cell to cell."""

    model: AbstractNeuron
    waveforms: tuple[AbstractWaveform, ...]
    noises: tuple[AbstractWaveform, ...]
    poisson: tuple[PoissonDrive, ...]
    given: State


class Varying(NamedTuple):
    """The parts that differ within a group. Each tree holds `None` for all other parts."""

    by_cell: Parts
    by_tile: Parts


class Cells(eqx.Module):
    varying: Divided[Varying]
    shared: Parts
    stepper: AbstractStepper
    seed: Parameter
    numbers: Int[np.ndarray, " populations"]
    """They tell each population's random numbers from any other's."""
    layout: ShardLayout = eqx.field(static=True)
    poisson_sites: tuple[tuple[str, int], ...] = eqx.field(static=True)
    poisson_terms: tuple[int | None, ...] = eqx.field(static=True)
    longest_step: float | None = eqx.field(static=True)
    """The step, or the longest period of its maps if that is known."""
    surrogate: Surrogate | None = eqx.field(static=True, default=None)
    shares_clock: bool = eqx.field(static=True, default=False)
    """Whether its maps all iterate at the same times, which are not those of the steps."""

    def of_rows(self, own: Varying) -> "Cells":
        """Return the group as some of its cells see it, whose parts these are."""
        return dataclasses.replace(self, varying=Divided(own))

    def _tiled(self, tree: Tree) -> Tree:
        """Return arrays of cells with a row for each tile, if the group has tiles."""
        tables = jax.tree.leaves(self.varying.own.by_tile)
        if not tables:
            return tree
        return jax.tree.map(lambda x: x.reshape(len(tables[0]), -1, *x.shape[1:]), tree)

    def _flat(self, tree: Tree) -> Tree:
        """Return the inverse of `_tiled`."""
        if not jax.tree.leaves(self.varying.own.by_tile):
            return tree
        return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), tree)

    def _each(self, function: Callable[..., Result], *arguments: PyTree) -> Result:
        """Call `function` with each cell's parts and its row of each `_tiled` argument."""

        def of_tile(by_tile: Parts, by_cell: Parts, arguments: PyTree) -> Result:
            def one(by_cell: Parts, rows: PyTree) -> Result:
                return function(eqx.combine(by_cell, by_tile, self.shared), *rows)

            return jax.vmap(one)(by_cell, arguments)

        by_cell, by_tile = self.varying.own
        each = jax.vmap(of_tile) if jax.tree.leaves(by_tile) else of_tile
        return each(by_tile, self._tiled(by_cell), arguments)

    def keys(self) -> Keys:
        common = folded(jax.random.key_data(jax.random.key(self.seed)), np.uint32(_OWN_CHANCE))

        def one(population: Array, index: Array) -> Array:
            return folded(folded(common, population), index)

        return jnp.unstack(jax.vmap(one)(*self.layout.identities(self.numbers)), axis=1)

    def _input(self, parts: Parts, key: Array) -> Input:
        noises = [
            NoiseStream(term, key, k, self.longest_step) for k, term in enumerate(parts.noises)
        ]
        return Input(parts.waveforms, noises=tuple(noises))  # pyright: ignore[reportArgumentType]

    def begin(self) -> Cell:
        def one(parts: Parts, key: Array) -> Cell:
            model, inputs = parts.model, self._input(parts, key)
            given = unwrapped(model, parts.given)
            state = starting_state(model, None, given)
            cell = self.stepper.start(model, state, given, inputs.at(Clock.at()))
            noise = tuple(stream.draw(jnp.zeros((), jnp.int32)) for stream in inputs.noises)
            return cell._replace(noise=noise)

        return self._flat(self._each(one, self._tiled(jnp.stack(self.keys(), 1))))

    def carried(self, cells: Cell) -> Cell:
        """Return the cells as the loop carries them: tile by tile, and with a shared clock once.

        In JAX 0.10, a step that reshaped them would get no vector code.
        """
        resumed = self._each(
            lambda own, cell: self.stepper.resume(own.model, cell), self._tiled(cells)
        )
        if not self.shares_clock:
            return resumed
        return resumed._replace(clock=jax.tree.map(lambda x: x.ravel()[0], resumed.clock))

    def by_cell(self, cells: Cell) -> Cell:
        """Return the inverse of `carried`."""
        if not self.shares_clock:
            return self._flat(cells)
        own = jax.tree.map(lambda x: jnp.broadcast_to(x, self.layout.shard), cells.clock)
        return self._flat(cells._replace(clock=None))._replace(clock=own)

    def read(self, cells: Cell, rows: Int[Array, " rows"], clock: Clock) -> dict[str, Array]:
        """Return by name all that can be recorded from these cells as `clock` starts."""

        def one(parts: Parts, cell: Cell) -> dict[str, Array]:
            state = self.stepper.whole_state(parts.model, cell, clock)
            return readings(parts.model, state, Drive())

        cells = self.by_cell(cells)
        by_cell, cells = jax.tree.map(lambda x: x[rows], (self.varying.own.by_cell, cells))
        by_tile = jax.tree.map(lambda x: x[rows // self.layout.tile], self.varying.own.by_tile)
        chosen = self.of_rows(Varying(by_cell, by_tile))
        return chosen._flat(chosen._each(one, chosen._tiled(cells)))

    def voltage(self, cells: Cell, clock: Clock) -> Float[Array, " shard"]:
        def one(parts: Parts, cell: Cell) -> Array:
            state = self.stepper.whole_state(parts.model, cell, clock)
            return jnp.asarray(parts.model.voltage(state))

        return self._flat(self._each(one, self._tiled(self.by_cell(cells))))

    def surrogate_counts(self, cells: Cell, arrivals: dict[str, Array], dt: float) -> Output | None:
        """Under a surrogate, return zeros with the gradient of each cell's spikes in this step."""
        if (surrogate := self.surrogate) is None:
            return None

        def one(parts: Parts, cell: Cell, arrivals: dict[str, Array]) -> Array:
            for site, weight in arrivals.items():
                cell = after_arrival(parts.model, cell, site, weight, dt)
            return jnp.asarray(surrogate_count(parts.model, cell, surrogate, dt))

        return self._flat(self._each(one, cells, self._tiled(arrivals)))

    def _with_poisson(
        self, arrivals: dict[str, Array], keys: Keys, clock: Clock
    ) -> dict[str, Array]:
        def one(parts: Parts, draws: list[Array]) -> list[Scalar]:
            drives = zip(parts.poisson, draws, self.poisson_terms, strict=True)
            return [drive.arriving(draw, clock, terms) for drive, draw, terms in drives]

        arrivals = self._tiled(dict(arrivals))
        if not self.poisson_sites:
            return arrivals
        sites, trains = zip(*self.poisson_sites, strict=True)
        # Stream 0 is the model's own.
        each, both = jax.vmap(uniform, (1, None, None)), jnp.stack(keys)
        draws = fusion_barrier({k: each(both, 1 + k, clock.step) for k in sorted({*trains})})
        weights = self._each(one, self._tiled([draws[k] for k in trains]))
        for site, weight in zip(sites, weights, strict=True):
            arrivals[site] = jnp.add(arrivals.get(site, 0.0), weight)
        return fusion_barrier(arrivals)

    def received(self, cells: Cell, keys: Keys, arrivals: dict[str, Array], clock: Clock) -> Cell:
        """Return the cells once these weights, and their Poisson input, have reached each site."""

        def one(parts: Parts, cell: Cell, arrivals: dict[str, Array]) -> Cell:
            for site, weight in arrivals.items():
                cell = after_arrival(parts.model, cell, site, weight, clock.dt)
            return cell

        return self._each(one, cells, self._with_poisson(arrivals, keys, clock))

    def advance(
        self, cells: Cell, keys: Keys, coupling: Drive | None, clock: Clock, shared: Clock | None
    ) -> tuple[Cell, Output]:
        """Take one step under any graded input. A clock that the cells have `shared` is due."""

        def one(parts: Parts, cell: Cell, keys: Keys, coupling: Drive | None) -> tuple[Cell, Array]:
            key = jnp.stack(keys)
            inputs = self._input(parts, key)._replace(coupling=coupling or Drive())
            given = cell._replace(key=key if parts.model.is_stochastic else None)
            step = self.stepper.step
            if shared is not None:
                assert isinstance(self.stepper, EagerMapStepper)
                given, step = given._replace(clock=shared), self.stepper.due_step
            moved, spikes = step(parts.model, given, inputs, clock, SpikeBin.empty(), 0.0)  # pyright: ignore[reportArgumentType]
            when = jnp.where(spikes.first < jnp.inf, spikes.first * (1 / clock.dt), SILENT)
            return moved._replace(key=None, clock=cell.clock and moved.clock), when

        cells, when = self._each(one, cells, *self._tiled((keys, coupling)))
        return cells, self._flat(when)

    @property
    def places_resets(self) -> bool:
        return self.stepper.places_resets(self.shared.model)

    def since_spike(self, since: Float[Array, " shard"], when: Output) -> Float[Array, " shard"]:
        """Count one more step since each spike; minus infinity once a step was too long."""
        when = jax.lax.stop_gradient(when)
        # A jump that fires a cell as a step begins has lost no spike.
        fired_within = when > 0 if self.shared.model.takes_jumps else when >= 0
        has_outrun = (fired_within & (since + when < CLOSEST_SPIKES)) | (since < 0)
        return jnp.where(has_outrun, -jnp.inf, jnp.where(when >= 0, 1 - when, since + 1))
