"""Ohmic channels with gates, and the leak."""

from __future__ import annotations

import abc

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import AbstractCurrent, Gate, Signals, State
from ..core.errors import InputError


def conductance(default: float) -> Parameter:
    return parameter(default, "nS", sign="non-negative")


class AbstractGatedChannel(AbstractCurrent):
    """A channel whose current is `g * open_fraction * (reversal - v)`.

    Subclass it, give `g` (nS) and `reversal` (mV) defaults, and write `gates` and
    `open_fraction`. Nothing needs registering. If the class names its `ion`, and the cell's NMODL
    mechanisms make that ion's reversal potential follow its concentrations, the channel uses that.

    Examples:
        >>> class HCurrent(jn.channels.AbstractGatedChannel):
        ...     g: float = 10.0
        ...     reversal: float = -43.0
        ...
        ...     def gates(self, v, signals):
        ...         steady = 1 / (1 + jnp.exp((v + 75) / 5.5))
        ...         return {"r": jn.channels.Gate.from_tau(steady, 100.0)}
        ...
        ...     def open_fraction(self, state, v, signals):
        ...         return state["r"]
        >>> cell = jn.model("wang-buzsaki").with_currents(h=HCurrent())
        >>> float(cell.parameters()["h.g"])
        10.0
    """

    g: Parameter = conductance(0.0)
    reversal: Parameter = parameter(0.0, "mV")

    @abc.abstractmethod
    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        """Return each gate's steady state and speed at `v` mV."""

    @abc.abstractmethod
    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        """Return the fraction of `g` that conducts, from the gates' values in `state`."""

    def conductance(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        """Return the present conductance in nS."""
        return self.g * self.open_fraction(state, v, signals)

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        gates = self.gates(v, signals)
        if not isinstance(gates, dict) or not all(hasattr(one, "steady") for one in gates.values()):
            raise InputError(
                f"{type(self).__name__}.gates must return a dictionary of gates, such as "
                '{"m": Gate.from_tau(steady, tau)}.'
            )
        return {name: gate.steady for name, gate in gates.items()}

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return self.gates(v, signals)

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        reversal = signals.get(f"{self.ion}_reversal", self.reversal)
        return self.conductance(state, v, signals) * (reversal - v)


class Leak(AbstractGatedChannel):
    """A constant conductance.

        I = g (reversal - V)

    `g` is in nS and `reversal` in mV. As everywhere, a positive current depolarises.
    """

    g: Parameter = conductance(10.0)
    reversal: Parameter = parameter(-65.0, "mV")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return 1.0
