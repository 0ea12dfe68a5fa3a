"""The contract of a stepper."""

import abc
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from ..core.clock import Clock
from ..core.component import Scalar
from ..core.currents import State
from ..core.numerics import as_floats
from ..core.random import folded, key_of
from ..core.types import Count, Flag
from ..neurons.base import AbstractNeuron, Neuron
from ..stimuli.base import Drive
from .cell import Cell, SpikeBin
from .inputs import AbstractArrivals, Input, Train

StepLength = TypeVar("StepLength", float, float | None)


class Approach(NamedTuple):
    """A cell on its way to threshold, where it stops."""

    cell: Cell
    reached: Flag
    time: Scalar
    """When it fired, once it has `reached` threshold. Until then it is the stepper's to use."""


class Reception(NamedTuple):
    """A part of a spike's weight, and the number of steps from now at which it is received."""

    steps: Float[Array, "..."]
    part: Scalar


class AbstractStepper(eqx.Module, Generic[Neuron]):
    """How one kind of cell moves in time."""

    has_own_clock: ClassVar[bool]
    """Whether a step is a loop over the cell's own iterations, the last of which may outlast it."""
    most_receptions: ClassVar[int]
    """The number of steps between which an arriving spike may be divided."""

    @abc.abstractmethod
    def grid_step(self, accurate: StepLength, longest: float) -> StepLength | float:
        """Return the step to take: `accurate` where accuracy depends on it, and else `longest`."""

    def places_resets(self, model: Neuron) -> bool:
        """Return whether resets are placed within a step, so that too long a step loses spikes."""
        return False

    @abc.abstractmethod
    def start(self, model: Neuron, state: State, given: State, drive: Drive) -> Cell:
        """Return the cell at time 0 in `state`, with whatever of its `whole_state` is `given`."""

    @abc.abstractmethod
    def whole_state(self, model: Neuron, cell: Cell, clock: Clock) -> State:
        """Return every variable as the clock starts: enough to start again from."""

    def resume(self, model: Neuron, cell: Cell) -> Cell:
        """Return `cell`, ready to go on under parameters that may have changed."""
        return cell

    @abc.abstractmethod
    def step(
        self, model: Neuron, cell: Cell, inputs: Input, clock: Clock, spikes: SpikeBin, date: Scalar
    ) -> tuple[Cell, SpikeBin]:
        """Take one step, and add its spikes to `spikes` as if it began at the time `date`."""

    def for_surrogate(self) -> Self:
        """Return the stepper that gives the same run, with no gradient in a spike's moment."""
        return self

    def unreported(self, model: Neuron, cell: Cell, inputs: Input) -> SpikeBin:
        """Return a spike that lies in the past, but that only a later step would report."""
        return SpikeBin.empty()

    @abc.abstractmethod
    def approach(self, model: Neuron, now: Approach, inputs: Input, clock: Clock) -> Approach:
        """Take one step with no reset and no randomness, for a fit to time the next spike."""

    @abc.abstractmethod
    def impose_spike(self, model: Neuron, cell: Cell, time: Scalar) -> Cell:
        """Return the cell just after a spike that a fit imposes, and dates to `time`."""

    @abc.abstractmethod
    def schedule(
        self, trains: tuple[Train, ...], cell: Cell, first: Clock, steps: int
    ) -> tuple[AbstractArrivals, ...]:
        """Return when the trains' spikes are received, in a run of `steps` steps from `first`."""

    @abc.abstractmethod
    def receptions(
        self, ahead: Float[Array, "..."], clock: Clock, own: Clock | None, whole: bool
    ) -> list[Reception]:
        """Return when a spike is received that arrives `ahead` steps after `clock` starts.

        This is `schedule` for a network, where spikes become known as the run goes. `own` is
        the receiving cell's `clock`. With `whole`, it is received in one step.
        """

    @abc.abstractmethod
    def rate_of_change(self, model: Neuron, state: State, drive: Drive) -> State:
        """Return each variable's change per ms, which is zero at a fixed point."""

    @abc.abstractmethod
    def growth_rates(
        self, model: Neuron, eigenvalues: Complex[np.ndarray, " n"]
    ) -> Complex[np.ndarray, " n"]:
        """Turn eigenvalues of `rate_of_change` into ones whose real parts are growth per ms."""

    @abc.abstractmethod
    def usual_step(self, model: Neuron) -> float:
        """Return the step in ms that suits this model."""


def seeded(cell: Cell, seed: Array, number: Count) -> Cell:
    """Return the cell with random numbers of its own, as cell `number` of those that share
    `seed`."""
    key = jax.random.fold_in(jax.random.key(seed), number)
    return cell._replace(key=jax.random.key_data(key))


def with_chance(model: AbstractNeuron, cell: Cell, number: Count, dt: Scalar) -> Cell:
    """Return the cell after the random events of its step `number`, the same whenever that is
    taken."""
    if cell.key is None:
        return cell
    key = key_of(folded(cell.key, number))
    return cell._replace(state=cell.state | as_floats(model.randomised(cell.state, key, dt)))
