"""A device's shard of a group of cells."""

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
from ...core.random import folded, uniform
from ...neurons.base import AbstractNeuron
from ...solve.given import unwrapped
from ...stepping.base import AbstractStepper
from ...stepping.cell import Cell, SpikeBin
from ...stepping.inputs import Input, after_arrival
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


class Cells(eqx.Module):
    varying: Divided[Parts]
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

    def _each(self, function: Callable[..., Result], own: Parts, *arguments: PyTree) -> Result:
        """Call `function` with each cell's parts and its row of each argument."""
        return jax.vmap(lambda own, *rows: function(eqx.combine(own, self.shared), *rows))(
            own, *arguments
        )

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

        return self._each(one, self.varying.own, jnp.stack(self.keys(), 1))

    def resume(self, cells: Cell) -> Cell:
        return self._each(
            lambda parts, cell: self.stepper.resume(parts.model, cell), self.varying.own, cells
        )

    def read(self, cells: Cell, rows: Int[Array, " rows"], clock: Clock) -> dict[str, Array]:
        """Return by name all that can be recorded from these cells as `clock` starts."""

        def one(parts: Parts, cell: Cell) -> dict[str, Array]:
            state = self.stepper.whole_state(parts.model, cell, clock)
            return readings(parts.model, state, Drive())

        return self._each(one, *jax.tree.map(lambda x: x[rows], (self.varying.own, cells)))

    def voltage(self, cells: Cell, clock: Clock) -> Float[Array, " shard"]:
        def one(parts: Parts, cell: Cell) -> Array:
            state = self.stepper.whole_state(parts.model, cell, clock)
            return jnp.asarray(parts.model.voltage(state))

        return self._each(one, self.varying.own, cells)

    def surrogate_counts(self, cells: Cell, arrivals: dict[str, Array], dt: float) -> Output | None:
        """Under a surrogate, return zeros with the gradient of each cell's spikes in this step."""
        if (surrogate := self.surrogate) is None:
            return None

        def one(parts: Parts, cell: Cell, arrivals: dict[str, Array]) -> Array:
            for site, weight in arrivals.items():
                cell = after_arrival(parts.model, cell, site, weight, dt)
            return jnp.asarray(surrogate_count(parts.model, cell, surrogate, dt))

        return self._each(one, self.varying.own, cells, arrivals)

    def _with_poisson(
        self, own: Parts, arrivals: dict[str, Array], keys: Keys, clock: Clock
    ) -> dict[str, Array]:
        def one(parts: Parts, draws: list[Array]) -> list[Scalar]:
            drives = zip(parts.poisson, draws, self.poisson_terms, strict=True)
            return [drive.arriving(draw, clock, terms) for drive, draw, terms in drives]

        if not self.poisson_sites:
            return arrivals
        sites, trains = zip(*self.poisson_sites, strict=True)
        # Stream 0 is the model's own.
        each, both = jax.vmap(uniform, (1, None, None)), jnp.stack(keys)
        draws = fusion_barrier({k: each(both, 1 + k, clock.step) for k in sorted({*trains})})
        arrivals, weights = dict(arrivals), self._each(one, own, [draws[k] for k in trains])
        for site, weight in zip(sites, weights, strict=True):
            arrivals[site] = jnp.add(arrivals.get(site, 0.0), weight)
        return fusion_barrier(arrivals)

    def advance(
        self,
        cells: Cell,
        keys: Keys,
        arrivals: dict[str, Array],
        coupling: Drive | None,
        clock: Clock,
    ) -> tuple[Cell, Output]:
        """Take one step, under the weights that arrive now at each synapse and any graded input."""

        def one(
            parts: Parts, cell: Cell, key: Array, arrivals: dict[str, Array], coupling: Drive | None
        ) -> tuple[Cell, Array]:
            for site, weight in arrivals.items():
                cell = after_arrival(parts.model, cell, site, weight, clock.dt)
            inputs = self._input(parts, key)._replace(coupling=coupling or Drive())
            cell = cell._replace(key=key if parts.model.is_stochastic else None)
            cell, spikes = self.stepper.step(
                parts.model, cell, inputs, clock, SpikeBin.empty(), 0.0
            )
            when = jnp.where(spikes.first < jnp.inf, spikes.first * (1 / clock.dt), SILENT)
            return cell._replace(key=None), when

        def block(now: tuple[Cell, Output], given: PyTree) -> tuple[Cell, Output]:
            (cells, _), (own, keys, arrivals, coupling) = now, given
            arrivals = self._with_poisson(own, arrivals, keys, clock)
            return self._each(one, own, cells, jnp.stack(keys).T, arrivals, coupling)

        given = self.varying.own, keys, arrivals, coupling
        return self.layout.in_blocks(block, (cells, jnp.zeros(self.layout.shard)), given)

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
