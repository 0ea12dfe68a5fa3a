"""The hippocampal interneuron's channels (Wang and Buzsaki 1996)."""

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import Gate, Signals, State
from ..core.numerics import linoid_fraction, quotient
from .base import AbstractGatedChannel, conductance
from .squid_rates import exponential, linear_above, logistic


class WBSodium(AbstractGatedChannel):
    """`m_inf^3 h`. Activation is instantaneous; `phi` multiplies the rates of `h`."""

    g: Parameter = conductance(3_500.0)
    reversal: Parameter = parameter(55.0, "mV")
    phi: Parameter = parameter(5.0, sign="positive")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        h = Gate.from_rates(0.07 * exponential(v, -58, 20), logistic(v, -28, 10))
        return {"h": h.faster(self.phi)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        opening, divisor = linoid_fraction((-35 - v) / 10, exponential(v, -35, 10))
        m = quotient(opening, opening + 4 * exponential(v, -60, 18) * divisor)
        return m**3 * state["h"]


class WBPotassium(AbstractGatedChannel):
    """`n^4`; `phi` multiplies the rates of `n`."""

    g: Parameter = conductance(900.0)
    reversal: Parameter = parameter(-90.0, "mV")
    phi: Parameter = parameter(5.0, sign="positive")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        n = Gate.from_rates(0.1 * linear_above(v, -34, 10), 0.125 * exponential(v, -44, 80))
        return {"n": n.faster(self.phi)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["n"] ** 4
