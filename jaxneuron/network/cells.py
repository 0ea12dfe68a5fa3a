"""A device's share of a population of cells."""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, UInt32

from ..core.currents import State
from ..core.loops import Output as Result
from ..core.types import Count
from ..neurons.base import AbstractNeuron
from ..solve.batching import AXIS
from ..solve.given import unwrapped
from ..stepping.base import AbstractStepper
from ..stepping.cell import Cell, Clock, SpikeBin
from ..stepping.inputs import Input
from ..stepping.noise import NoiseStream
from ..stepping.recorder import readings
from ..stepping.start import starting_state
from ..stimuli.base import AbstractPieces, AbstractWaveform, Drive
from .sources import SILENT, Output

# Sets the cells' own random numbers apart from those of noise, which are labelled by sample.
_OWN_CHANCE = 2**31


class Parts(NamedTuple):
    """What may differ from cell to cell."""

    model: AbstractNeuron
    waveforms: tuple[AbstractPieces, ...]
    noises: tuple[AbstractWaveform, ...]
    given: State


class Cells(eqx.Module):
    varying: Parts
    shared: Parts
    stepper: AbstractStepper
    seed: UInt32[np.ndarray, ""]
    size: int = eqx.field(static=True)
    devices: int = eqx.field(static=True)
    number: int = eqx.field(static=True)
    """Tells this population's random numbers from any other's."""
    longest_step: float | None = eqx.field(static=True)
    """The step, or the longest period of its maps if that is known."""

    @property
    def share(self) -> int:
        return math.ceil(self.size / self.devices)

    def _each(self, function: Callable[..., Result], *arguments: PyTree) -> Result:
        """`function(cell's model, its input, its number, *its row of each argument)`."""

        def one(own: Parts, index: Count, *rows: PyTree) -> Result:
            parts = eqx.combine(own, self.shared)
            key = jax.random.key(self.seed)
            noises = tuple(
                NoiseStream(term, key, (self.number, k), index, self.longest_step)
                for k, term in enumerate(parts.noises)
            )
            return function(parts, Input(parts.waveforms, noises=noises), index, *rows)

        first = 0 if self.devices == 1 else jax.lax.axis_index(AXIS) * self.share
        return jax.vmap(one)(self.varying, first + jnp.arange(self.share), *arguments)

    def everywhere(self, values: Float[Array, " share"]) -> Float[Array, " cells"]:
        """The whole population's values from each device's share."""
        whole = values if self.devices == 1 else jax.lax.all_gather(values, AXIS, tiled=True)
        return whole[: self.size]

    def begin(self) -> Cell:
        def one(parts: Parts, inputs: Input, index: Count) -> Cell:
            model, given = parts.model, unwrapped(parts.given)
            state = starting_state(model, None, given)
            cell = self.stepper.start(model, state, given, inputs.at(jnp.zeros(())))
            noise = tuple(stream.draw(jnp.zeros((), jnp.int32)) for stream in inputs.noises)
            key = jax.random.key_data(self._key(index)) if model.is_stochastic else None
            return cell._replace(noise=noise, key=key)

        return self._each(one)

    def _key(self, index: Count) -> PRNGKeyArray:
        key = jax.random.key(self.seed)
        for label in (jnp.uint32(_OWN_CHANCE), self.number, index):
            key = jax.random.fold_in(key, label)
        return key

    def resume(self, cells: Cell) -> Cell:
        return self._each(lambda parts, _, __, cell: self.stepper.resume(parts.model, cell), cells)

    def read(self, cells: Cell, clock: Clock) -> dict[str, Float[Array, " share"]]:
        """All that can be recorded as `clock` starts, by name."""

        def one(parts: Parts, inputs: Input, _: Count, cell: Cell) -> dict[str, Array]:
            state = self.stepper.whole_state(parts.model, cell, clock.start)
            return readings(parts.model, state, Drive())

        return self._each(one, cells)

    def voltage(self, cells: Cell, clock: Clock) -> Float[Array, " share"]:
        def one(parts: Parts, inputs: Input, _: Count, cell: Cell) -> Array:
            state = self.stepper.whole_state(parts.model, cell, clock.start)
            return jnp.asarray(parts.model.voltage(state))

        return self._each(one, cells)

    def advance(
        self, cells: Cell, arrivals: dict[str, Array], coupling: Drive | None, clock: Clock
    ) -> tuple[Cell, Output]:
        """One step, under the weights that arrive now at each synapse and any graded input."""

        def one(
            parts: Parts,
            inputs: Input,
            _: Count,
            cell: Cell,
            arrivals: dict[str, Array],
            coupling: Drive | None,
        ) -> tuple[Cell, Array]:
            for site, weight in arrivals.items():
                cell = cell._replace(state=parts.model.receive(cell.state, site, weight))
            inputs = inputs._replace(coupling=coupling or Drive())
            cell, spikes = self.stepper.step(
                parts.model, cell, inputs, clock, SpikeBin.empty(), 0.0
            )
            return cell, jnp.where(spikes.first < jnp.inf, spikes.first * (1 / clock.dt), SILENT)

        cells, when = self._each(one, cells, arrivals, coupling)
        return cells, self.everywhere(when)
