"""Ohmic channels with gates, and the leak."""

import abc

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import AbstractCurrent, Gate, Signals, State


def conductance(default: float) -> Parameter:
    return parameter(default, "nS", sign="non-negative")


class AbstractGatedChannel(AbstractCurrent):
    """A channel whose current is `g * open_fraction * (reversal - v)`.

    Subclass it, give `g` (nS) and `reversal` (mV) defaults, and write `gates` and
    `open_fraction`. Nothing needs registering.
    """

    g: Parameter = conductance(0.0)
    reversal: Parameter = parameter(0.0, "mV")

    @abc.abstractmethod
    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        """Each gate's steady state and speed at `v` mV."""

    @abc.abstractmethod
    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        """The share of `g` that conducts, from the gates' values in `state`."""

    def conductance(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        """The present conductance in nS."""
        return self.g * self.open_fraction(state, v, signals)

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return {name: gate.steady for name, gate in self.gates(v, signals).items()}

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return self.gates(v, signals)

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return self.conductance(state, v, signals) * (self.reversal - v)


class Leak(AbstractGatedChannel):
    """A constant conductance."""

    g: Parameter = conductance(10.0)
    reversal: Parameter = parameter(-65.0, "mV")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return 1.0
