"""The hippocampal interneuron's channels (Wang and Buzsaki 1996)."""

from __future__ import annotations

from typing import ClassVar

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import Gate, Signals, State
from ..core.numerics import linoid_fraction, quotient
from .base import AbstractGatedChannel, conductance
from .rates import exp_linear, exponential, logistic


class WBSodium(AbstractGatedChannel):
    """The interneuron's sodium channel (Wang and Buzsaki 1996), which activates at once.

        I = g m_inf^3 h (reversal - V)
        alpha_m = 0.1 (V + 35) / (1 - exp(-(V + 35) / 10))    beta_m = 4 exp(-(V + 60) / 18)
        alpha_h = 0.07 exp(-(V + 58) / 20)                    beta_h = 1 / (1 + exp(-(V + 28) / 10))

    V is in mV, and the rates are per ms. `phi` multiplies those of `h`.
    """

    g: Parameter = conductance(3_500.0)
    reversal: Parameter = parameter(55.0, "mV")
    phi: Parameter = parameter(5.0, sign="positive")
    ion: ClassVar[str | None] = "sodium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        alpha = 0.07 * exponential(v, midpoint=-58, scale=20)
        beta = logistic(v, midpoint=-28, scale=10)
        h = Gate.from_rates(alpha, beta)
        return {"h": h.faster(self.phi)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        # This is alpha / (alpha + beta), with its two divisions made one.
        opening, divisor = linoid_fraction((-35 - v) / 10, exponential(v, midpoint=-35, scale=10))
        m = quotient(opening, opening + 4 * exponential(v, midpoint=-60, scale=18) * divisor)
        return m**3 * state["h"]


class WBPotassium(AbstractGatedChannel):
    """The interneuron's delayed rectifier (Wang and Buzsaki 1996).

        I = g n^4 (reversal - V)
        alpha_n = 0.01 (V + 34) / (1 - exp(-(V + 34) / 10))    beta_n = 0.125 exp(-(V + 44) / 80)

    V is in mV, and the rates are per ms. `phi` multiplies both.
    """

    g: Parameter = conductance(900.0)
    reversal: Parameter = parameter(-90.0, "mV")
    phi: Parameter = parameter(5.0, sign="positive")
    ion: ClassVar[str | None] = "potassium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        alpha = 0.1 * exp_linear(v, midpoint=-34, scale=10)
        beta = 0.125 * exponential(v, midpoint=-44, scale=80)
        n = Gate.from_rates(alpha, beta)
        return {"n": n.faster(self.phi)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["n"] ** 4
