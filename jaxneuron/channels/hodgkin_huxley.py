"""The squid axon's channels (Hodgkin and Huxley 1952) and their two-variable reduction."""

from __future__ import annotations

from typing import ClassVar

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import Gate, Signals, State
from .base import AbstractGatedChannel, conductance
from .rates import exp_linear, exponential, logistic


def _sodium_activation(v: Scalar) -> Gate:
    alpha = exp_linear(v, midpoint=-40, scale=10)
    beta = 4 * exponential(v, midpoint=-65, scale=18)
    return Gate.from_rates(alpha, beta)


def _sodium_inactivation(v: Scalar) -> Gate:
    alpha = 0.07 * exponential(v, midpoint=-65, scale=20)
    beta = logistic(v, midpoint=-35, scale=10)
    return Gate.from_rates(alpha, beta)


def _potassium_activation(v: Scalar) -> Gate:
    alpha = 0.1 * exp_linear(v, midpoint=-55, scale=10)
    beta = 0.125 * exponential(v, midpoint=-65, scale=80)
    return Gate.from_rates(alpha, beta)


class HHSodium(AbstractGatedChannel):
    """The squid axon's sodium channel (Hodgkin and Huxley 1952), at 6.3 degrees.

        I = g m^3 h (reversal - V)
        alpha_m = 0.1 (V + 40) / (1 - exp(-(V + 40) / 10))    beta_m = 4 exp(-(V + 65) / 18)
        alpha_h = 0.07 exp(-(V + 65) / 20)                    beta_h = 1 / (1 + exp(-(V + 35) / 10))

    V is in mV. The rates are per ms, though they are sometimes printed per second.
    """

    g: Parameter = conductance(12_000.0)
    reversal: Parameter = parameter(50.0, "mV")
    ion: ClassVar[str | None] = "sodium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {"m": _sodium_activation(v), "h": _sodium_inactivation(v)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["m"] ** 3 * state["h"]


class HHPotassium(AbstractGatedChannel):
    """The squid axon's delayed rectifier (Hodgkin and Huxley 1952), at 6.3 degrees.

        I = g n^4 (reversal - V)
        alpha_n = 0.01 (V + 55) / (1 - exp(-(V + 55) / 10))    beta_n = 0.125 exp(-(V + 65) / 80)

    V is in mV, and the rates are per ms.
    """

    g: Parameter = conductance(3_600.0)
    reversal: Parameter = parameter(-77.0, "mV")
    ion: ClassVar[str | None] = "potassium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {"n": _potassium_activation(v)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["n"] ** 4


class ReducedPotassium(AbstractGatedChannel):
    """A channel that opens as `(w / a)^4`, and publishes `w` as the signal `"recovery"`.

    `a` here and `b` in `ReducedSodium` are the line `h = b - a n`, fitted along the full
    model's cycle at 1000 pA.
    """

    g: Parameter = conductance(3_600.0)
    reversal: Parameter = parameter(-77.0, "mV")
    a: Parameter = parameter(1.0746, sign="positive")
    ion: ClassVar[str | None] = "potassium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        n = _potassium_activation(v)
        return {"w": Gate(self.a * n.steady, n.rate)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return (state["w"] / self.a) ** 4

    def publish(self, state: State) -> dict[str, Scalar]:
        return {"recovery": state["w"]}


class ReducedSodium(AbstractGatedChannel):
    """The sodium channel of the two-variable reduction of Hodgkin and Huxley's model.

        I = g m_inf^3 (b - w) (reversal - V)

    `m_inf` is the steady activation of `HHSodium`, and `w` comes from a `ReducedPotassium` in the
    same membrane. The factor `(b - w)` is sometimes misprinted as `(b - V)`.
    """

    g: Parameter = conductance(12_000.0)
    reversal: Parameter = parameter(50.0, "mV")
    b: Parameter = parameter(0.871)
    ion: ClassVar[str | None] = "sodium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return _sodium_activation(v).steady ** 3 * (self.b - signals["recovery"])
