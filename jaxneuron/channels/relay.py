"""The currents of a thalamic relay cell, after Huguenard and McCormick (1992).

The kinetics follow other people's transcriptions of the papers, at 23.5 C but for `RelayH`.
"""

import abc
from typing import ClassVar

import jax.numpy as jnp

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import AbstractCurrent, Gate, IonParameter, Signals, State
from ..core.numerics import bounded_exp as exp
from ..core.numerics import linoid, sigmoid
from .base import AbstractGatedChannel, conductance
from .calcium import ghk
from .temperature import q10_factor

MEASURED_AT, CELSIUS, _Q10 = 23.5, 35.5, 3.0
T_POOL = "calcium_t"
"""The T current has a shell of its own, so that only the L current opens the C current."""


def _sodium_activation(v: Scalar) -> Gate:
    return Gate.from_rates(0.455 * linoid(-(v + 38) / 5), 0.31 * linoid((v + 38) / 5))


class RelaySodium(AbstractGatedChannel):
    """Fast sodium, `m^3 h`."""

    g: Parameter = conductance(12_000.0)
    reversal: Parameter = parameter(45.0, "mV")
    ion: ClassVar[str | None] = "sodium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        h = Gate.from_rates(0.016 * exp(-(v + 55) / 15), 2.07 * sigmoid((v - 17) / 21))
        return {"m": _sodium_activation(v), "h": h}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["m"] ** 3 * state["h"]


class RelayPersistentSodium(AbstractGatedChannel):
    """A sodium current with one gate, as fast as the fast current's activation."""

    g: Parameter = conductance(7.0)
    reversal: Parameter = parameter(45.0, "mV")
    ion: ClassVar[str | None] = "sodium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {"p": Gate(sigmoid((v + 49) / 5), _sodium_activation(v).rate)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["p"]


class RelayC(AbstractGatedChannel):
    """Potassium that needs both calcium and depolarisation."""

    g: Parameter = conductance(1000.0)
    reversal: Parameter = parameter(-105.0, "mV")
    ion: ClassVar[str | None] = "potassium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {"c": Gate.from_rates(250 * signals["calcium"] * exp(v / 24), 0.1 * exp(-v / 24))}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["c"]


class RelayA(AbstractGatedChannel):
    """Transient potassium in two components."""

    g: Parameter = conductance(1000.0)
    reversal: Parameter = parameter(-105.0, "mV")
    ion: ClassVar[str | None] = "potassium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        opening = 0.37 + 1 / (exp((v + 35.8) / 19.7) + exp(-(v + 79.7) / 12.7))
        recovery = 1 / (exp((v + 46) / 5) + exp(-(v + 238) / 37.5))
        available = sigmoid(-(v + 78) / 6)
        return {
            "a1": Gate.from_tau(sigmoid((v + 60) / 8.5), opening),
            "a2": Gate.from_tau(sigmoid((v + 36) / 20), opening),
            "b1": Gate.from_tau(available, jnp.where(v < -63, recovery, 19.0)),
            "b2": Gate.from_tau(available, jnp.where(v < -73, recovery, 60.0)),
        }

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return 0.6 * state["a1"] ** 4 * state["b1"] + 0.4 * state["a2"] ** 4 * state["b2"]


class RelayK2(AbstractGatedChannel):
    """Slowly inactivating potassium."""

    g: Parameter = conductance(200.0)
    reversal: Parameter = parameter(-105.0, "mV")
    ion: ClassVar[str | None] = "potassium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        opening = 9.9 + 1 / (exp((v - 81) / 25.6) + exp(-(v + 132) / 18))
        closing = 120 + 1 / (exp((v - 1329) / 200) + exp(-(v + 130) / 7.1))
        available = sigmoid(-(v + 58) / 10.6)
        return {
            "k": Gate.from_tau(sigmoid((v + 43) / 17) ** 4, opening),
            "k1": Gate.from_tau(available, closing),
            "k2": Gate.from_tau(available, jnp.where(v < -70, closing, 8900.0)),
        }

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["k"] * (0.6 * state["k1"] + 0.4 * state["k2"])


class RelayH(AbstractGatedChannel):
    """The current that hyperpolarisation opens, as measured at 35.5 C."""

    g: Parameter = conductance(20.0)
    reversal: Parameter = parameter(-43.0, "mV")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        rate = exp(-14.59 - 0.086 * v) + exp(-1.87 + 0.0701 * v)
        return {"y": Gate(sigmoid(-(v + 75) / 5.5), rate)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["y"]


class _AbstractRelayCalcium(AbstractCurrent):
    """A calcium current of constant field, through gates that set their own temperature factors."""

    permeability: Parameter = parameter(0.0, "um^3/ms", sign="non-negative")
    outside: Parameter = parameter(2.0, "mM", sign="positive")
    celsius: Parameter = parameter(CELSIUS, "degC")

    @abc.abstractmethod
    def gates(self, v: Scalar) -> dict[str, Gate]: ...

    def warmed(self, gate: Gate, q10: float) -> Gate:
        return gate.faster(q10_factor(q10, self.celsius, MEASURED_AT))

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return {name: gate.steady for name, gate in self.gates(v).items()}

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return self.gates(v)

    @property
    def _ion_parameters(self) -> tuple[IonParameter, ...]:
        return (IonParameter("calcium_outside", "outside", self.outside),)

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        outside = signals.get("calcium_outside", self.outside)
        flux = ghk(v, signals[str(self.ion)], outside, 2, self.celsius)
        return self.permeability * state["m"] ** 2 * state.get("h", 1.0) * flux


class RelayT(_AbstractRelayCalcium):
    """Low-threshold calcium, `m^2 h`, which makes the rebound burst."""

    permeability: Parameter = parameter(40.0, "um^3/ms", sign="non-negative")
    ion: ClassVar[str | None] = T_POOL

    def gates(self, v: Scalar) -> dict[str, Gate]:
        opening = 0.612 + 1 / (exp(-(v + 132) / 16.7) + exp((v + 16.8) / 18.2))
        closing = jnp.where(v < -80, exp((v + 467) / 66.6), 28 + exp(-(v + 22) / 10.5))
        return {
            "m": self.warmed(Gate.from_tau(sigmoid((v + 60.5) / 6.2), opening), 3.55),
            "h": self.warmed(Gate.from_tau(sigmoid(-(v + 84) / 4), closing), 2.8),
        }


class RelayL(_AbstractRelayCalcium):
    """High-threshold calcium, `m^2`."""

    permeability: Parameter = parameter(80.0, "um^3/ms", sign="non-negative")
    ion: ClassVar[str | None] = "calcium"

    def gates(self, v: Scalar) -> dict[str, Gate]:
        m = Gate.from_rates(1.6 * sigmoid(0.072 * (v - 5)), 0.1072 * linoid((v - 1.31) / 5.36))
        return {"m": self.warmed(m, _Q10)}
