"""A device's share of a group of cells."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from ...core.component import Parameter
from ...core.currents import State
from ...core.loops import Output as Result
from ...neurons.base import AbstractNeuron
from ...solve.given import unwrapped
from ...stepping.base import AbstractStepper
from ...stepping.cell import Cell, Clock, SpikeBin
from ...stepping.inputs import Input, after_arrival
from ...stepping.noise import NoiseStream, population_key, uniform_of
from ...stepping.ode import CLOSEST_SPIKES
from ...stepping.recorder import readings
from ...stepping.start import starting_state
from ...stimuli.base import AbstractWaveform, Drive
from .layout import Divided, Identity, Layout
from .poisson import PoissonDrive
from .volleys import SILENT, Output

# These set a cell's own random numbers, and its Poisson inputs', apart from those of its noise.
_OWN_CHANCE, _POISSON_INPUT = 2**31, 2**30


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
    layout: Layout = eqx.field(static=True)
    poisson_sites: tuple[str, ...] = eqx.field(static=True)
    poisson_terms: tuple[int | None, ...] = eqx.field(static=True)
    longest_step: float | None = eqx.field(static=True)
    """The step, or the longest period of its maps if that is known."""

    def _each(self, function: Callable[..., Result], own: Parts, *arguments: PyTree) -> Result:
        """`function(a cell's parts, *its row of each argument)`."""
        return jax.vmap(lambda own, *rows: function(eqx.combine(own, self.shared), *rows))(
            own, *arguments
        )

    def _member(self, identity: Identity) -> Array | int:
        return identity.member if len(self.numbers) > 1 else 0

    def _input(self, parts: Parts, identity: Identity) -> Input:
        key, member = jax.random.key(self.seed), self._member(identity)
        noises = tuple(
            NoiseStream(term, key, self.numbers, member, k, identity.index, self.longest_step)
            for k, term in enumerate(parts.noises)
        )
        return Input(parts.waveforms, noises=noises)  # pyright: ignore[reportArgumentType]

    def _key(self, identity: Identity) -> PRNGKeyArray:
        key, number = jax.random.key(self.seed), jnp.asarray(self.numbers)[identity.member]
        for label in (jnp.uint32(_OWN_CHANCE), number, identity.index):
            key = jax.random.fold_in(key, label)
        return key

    def begin(self, identities: Identity) -> Cell:
        def one(parts: Parts, identity: Identity) -> Cell:
            model, given, inputs = parts.model, unwrapped(parts.given), self._input(parts, identity)
            state = starting_state(model, None, given)
            cell = self.stepper.start(model, state, given, inputs.at(jnp.zeros(())))
            noise = tuple(stream.draw(jnp.zeros((), jnp.int32)) for stream in inputs.noises)
            key = jax.random.key_data(self._key(identity)) if model.is_stochastic else None
            return cell._replace(noise=noise, key=key)

        return self._each(one, self.varying.own, identities)

    def resume(self, cells: Cell) -> Cell:
        return self._each(
            lambda parts, cell: self.stepper.resume(parts.model, cell), self.varying.own, cells
        )

    def read(self, cells: Cell, rows: Int[Array, " rows"], clock: Clock) -> dict[str, Array]:
        """All that can be recorded from these of the device's cells as `clock` starts, by name."""

        def one(parts: Parts, cell: Cell) -> dict[str, Array]:
            state = self.stepper.whole_state(parts.model, cell, clock.start)
            return readings(parts.model, state, Drive())

        return self._each(one, *jax.tree.map(lambda x: x[rows], (self.varying.own, cells)))

    def voltage(self, cells: Cell, clock: Clock) -> Float[Array, " share"]:
        def one(parts: Parts, cell: Cell) -> Array:
            state = self.stepper.whole_state(parts.model, cell, clock.start)
            return jnp.asarray(parts.model.voltage(state))

        return self._each(one, self.varying.own, cells)

    def _with_poisson(
        self, arrivals: dict[str, Array], parts: Parts, identity: Identity, clock: Clock
    ) -> dict[str, Array]:
        arrivals, member = dict(arrivals), self._member(identity)
        for k, (site, drive) in enumerate(zip(self.poisson_sites, parts.poisson, strict=True)):
            seed, label = jax.random.key(self.seed), _POISSON_INPUT + k
            key = population_key(seed, clock.step, self.numbers, member, label)
            weight = drive.arriving(uniform_of(key, identity.index), clock, self.poisson_terms[k])
            arrivals[site] = jnp.add(arrivals.get(site, 0.0), weight)
        return arrivals

    def advance(
        self,
        cells: Cell,
        identities: Identity,
        arrivals: dict[str, Array],
        coupling: Drive | None,
        clock: Clock,
    ) -> tuple[Cell, Output]:
        """One step, under the weights that arrive now at each synapse and any graded input."""

        def one(
            parts: Parts,
            cell: Cell,
            identity: Identity,
            arrivals: dict[str, Array],
            coupling: Drive | None,
        ) -> tuple[Cell, Array]:
            for site, weight in self._with_poisson(arrivals, parts, identity, clock).items():
                cell = after_arrival(parts.model, cell, site, weight, clock.dt)
            inputs = self._input(parts, identity)._replace(coupling=coupling or Drive())
            cell, spikes = self.stepper.step(
                parts.model, cell, inputs, clock, SpikeBin.empty(), 0.0
            )
            return cell, jnp.where(spikes.first < jnp.inf, spikes.first * (1 / clock.dt), SILENT)

        return self._each(one, self.varying.own, cells, identities, arrivals, coupling)

    @property
    def places_resets(self) -> bool:
        return self.shared.model.resets and not self.stepper.has_own_clock

    def since_spike(self, since: Float[Array, " share"], when: Output) -> Float[Array, " share"]:
        """In steps, after one more. It is minus infinity for good once the step was too long."""
        when = jax.lax.stop_gradient(when)
        # A jump that fires a cell as a step begins has lost no spike.
        fired_within = when > 0 if self.shared.model.takes_jumps else when >= 0
        has_outrun = (fired_within & (since + when < CLOSEST_SPIKES)) | (since < 0)
        return jnp.where(has_outrun, -jnp.inf, jnp.where(when >= 0, 1 - when, since + 1))
