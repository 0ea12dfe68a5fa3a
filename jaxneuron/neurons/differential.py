"""The base of neurons that are differential equations."""

import abc
from typing import ClassVar

from ..core.component import Scalar
from ..core.currents import State, derivatives
from ..core.numerics import as_floats
from ..core.types import Flag
from ..stimuli.base import Drive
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
        """The time derivative of each of the model's own variables."""

    @property
    def shapes_own_spike(self) -> bool:
        return not self.resets

    def is_held(self, state: State, is_refractory: Flag | bool) -> Flag | bool:
        return is_refractory if self.resets and self.holds_voltage else False

    def own_derivative(self, state: State, drive: Drive, mobility: Scalar | None = None) -> State:
        """`equations` in real time. `mobility` scales the voltage's: 0 while it is held."""
        rates = self.equations(state, self.received(state, drive))
        rates = {name: rate * (1 / self.time_scale) for name, rate in rates.items()}
        if mobility is not None and self.holds_voltage:
            rates["v"] = rates["v"] * mobility
        return rates

    def derivative(self, state: State, drive: Drive, mobility: Scalar | None = None) -> State:
        """The time derivative of the whole state, per ms."""
        own = self.own_derivative(state, drive, mobility)
        return as_floats(own | derivatives(self.kinetics(state, drive), state))

    def forced_spike(self, state: State) -> State:
        if self.resets:
            return super().forced_spike(state)
        # Just over threshold, from where the equations finish the spike themselves.
        over = state["v"] - self.past_threshold(state) + _JUST_OVER
        return state | {"v": over} | self.triggered(state)

    def spike_condition(self, state: State, drive: Drive) -> Scalar:
        return self.past_threshold(state)
