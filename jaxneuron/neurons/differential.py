"""The base of neurons that are differential equations."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx

from ..core.component import Scalar, batch_shape
from ..core.currents import State, derivatives
from ..core.errors import InputError
from ..core.numerics import as_floats
from ..core.types import Flag
from ..stimuli.base import AbstractStimulus, Drive
from ..stimuli.over_time import drive_over_time
from .base import AbstractNeuron

# How far over threshold an imposed spike starts: enough to be past it in float32.
_JUST_OVER = 1e-3


class AbstractODENeuron(AbstractNeuron):
    """A neuron given by differential equations, with or without a reset.

    Subclass it, declare parameters as fields, and write `start`, `equations`, `threshold` and,
    if it has one, `reset`.
    """

    holds_voltage: ClassVar[bool] = True
    """Whether `"v"` stands still for the refractory time after a reset."""

    @abc.abstractmethod
    def equations(self, state: State, current: Scalar) -> State:
        """Return the time derivative of each of the model's own variables."""

    @property
    def shapes_own_spike(self) -> bool:
        return not self.resets

    def is_held(self, state: State, is_refractory: Flag | bool) -> Flag | bool:
        return is_refractory if self.resets and self.holds_voltage else False

    def own_derivative(self, state: State, drive: Drive, mobility: Scalar | None = None) -> State:
        """Return `equations` in real time. `mobility` scales the voltage's: 0 while it is held."""
        rates = self.equations(state, self.received(state, drive))
        rates = {name: rate * (1 / self.time_scale) for name, rate in rates.items()}
        if mobility is not None and self.holds_voltage:
            rates["v"] = rates["v"] * mobility
        return rates

    def derivative(self, state: State, drive: Drive, mobility: Scalar | None = None) -> State:
        """Return the time derivative of the whole state, per ms."""
        own = self.own_derivative(state, drive, mobility)
        return as_floats(own | derivatives(self.kinetics(state, drive), state))

    def vector_field(
        self,
        stimulus: AbstractStimulus | Scalar | Callable[[Scalar], Scalar] | None = None,
        duration: float | None = None,
    ) -> VectorField:
        """Return the cell's equations as a function `f(t, y, args)`, for a solve of your own.

        Args:
            stimulus: A stimulus, a constant current in pA, or a function from ms to pA.
            duration: For a stimulus that holds noise, the ms for which that is drawn.

        Examples:
            >>> import diffrax
            >>> cell = jn.model("hodgkin-huxley")
            >>> term = diffrax.ODETerm(cell.vector_field(jn.Step(1000.0)))
            >>> solution = diffrax.diffeqsolve(
            ...     term, diffrax.Tsit5(), 0.0, 5.0, 0.01, cell.initial_state()
            ... )
            >>> sorted(solution.ys)
            ['k', 'leak', 'na', 'v']
        """
        if batch_shape(self):
            raise InputError("A vector field is that of one cell. Use jax.vmap for a batch.")
        if self.is_stochastic:
            raise InputError("A vector field draws no random numbers. Use cell.without_noise().")
        return VectorField(self, drive_over_time(stimulus, duration))

    def forced_spike(self, state: State) -> State:
        if self.resets:
            return super().forced_spike(state)
        # Just over threshold, from where the equations finish the spike themselves.
        over = state["v"] - self.past_threshold(state) + _JUST_OVER
        return state | {"v": over} | self.triggered(state)

    def spike_condition(self, state: State, drive: Drive) -> Scalar:
        return self.past_threshold(state)


class VectorField(eqx.Module):
    """A cell's equations under one input, as `diffrax.ODETerm` takes them.

    `cell.vector_field(stimulus)` makes one. The state is a dictionary of variables, such as
    `cell.initial_state()` gives, and time is in ms. A cell with a reset needs a Diffrax event on
    `spike_condition`, after which the solve starts again from `reset`.

    Attributes:
        neuron: The cell.
        drive: Its input, or a function from ms to that.
        refractory_mask: 0 while the voltage is held, as `while_refractory` sets it.
    """

    neuron: AbstractODENeuron
    drive: Drive | Callable[[Scalar], Drive]
    refractory_mask: Scalar | None = None

    def __call__(self, t: Scalar, y: State, args: object = None) -> State:
        return self.neuron.derivative(y, self._drive_at(t), self.refractory_mask)

    def _drive_at(self, t: Scalar) -> Drive:
        return self.drive if isinstance(self.drive, Drive) else self.drive(t)

    def spike_condition(self, t: Scalar, y: State, args: object = None, **_: object) -> Scalar:
        """Return a number that rises through zero at a spike, as `diffrax.Event` wants."""
        return self.neuron.spike_condition(y, self._drive_at(t))

    def reset(self, y: State) -> State:
        """Return the whole state just after a spike, given that at the spike."""
        return as_floats(y | self.neuron.reset(y) | self.neuron.triggered(y))

    def while_refractory(self) -> VectorField:
        """Return the field that holds for `cell.refractory` ms after a reset."""
        return dataclasses.replace(self, refractory_mask=0.0 if self.neuron.resets else None)
