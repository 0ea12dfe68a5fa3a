"""Neocortical channels of Mainen and Sejnowski (1996).

`phi` is the temperature factor on the rates. The original multiplies the conductances by it as
well, which is easily missed; the `mainen-sejnowski` preset includes it in each `g`.
"""

from __future__ import annotations

from typing import ClassVar

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import Gate, Signals, State
from ..core.numerics import linoid, sigmoid
from .base import AbstractGatedChannel, conductance

TEMPERATURE_FACTOR = 3.209


class MSSodium(AbstractGatedChannel):
    """The neocortical sodium channel of Mainen and Sejnowski (1996).

        I = g m^3 h (reversal - V)
        alpha_m = 0.182 (V + 25) / (1 - exp(-(V + 25) / 9))
        beta_m = 0.124 (V + 25) / (exp((V + 25) / 9) - 1)
        alpha_h = 0.024 (V + 40) / (1 - exp(-(V + 40) / 5))
        beta_h = 0.0091 (V + 65) / (exp((V + 65) / 5) - 1)
        h_inf = 1 / (1 + exp((V + 55) / 6.2))

    V is in mV, and the rates are per ms. The temperature factor `phi` multiplies them. `h` takes
    only its time constant from its rates.
    """

    g: Parameter = conductance(9_627.0)
    reversal: Parameter = parameter(60.0, "mV")
    phi: Parameter = parameter(TEMPERATURE_FACTOR, sign="positive")
    ion: ClassVar[str | None] = "sodium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        w = v - 10
        m = Gate.from_rates(1.638 * linoid((-35 - w) / 9), 1.116 * linoid((w + 35) / 9))
        h_rate = 0.12 * linoid((-50 - w) / 5) + 0.0455 * linoid((w + 75) / 5)
        return {"m": m.faster(self.phi), "h": Gate(sigmoid(-(w + 65) / 6.2), h_rate * self.phi)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["m"] ** 3 * state["h"]


class MSPotassium(AbstractGatedChannel):
    """The neocortical potassium channels Kv and Km of Mainen and Sejnowski (1996).

        I = g n (reversal - V)
        alpha_n = phi opening x / (1 - exp(-x))    beta_n = phi closing x / (exp(x) - 1)

    Here `x = (V - v_half) / 9 mV`, and `phi` is the temperature factor. The defaults give the fast
    channel Kv; `v_half=-30, opening=closing=0.009` gives Km.
    """

    g: Parameter = conductance(481.35)
    reversal: Parameter = parameter(-90.0, "mV")
    v_half: Parameter = parameter(25.0, "mV")
    opening: Parameter = parameter(0.18, "1/ms", sign="positive")
    closing: Parameter = parameter(0.018, "1/ms", sign="positive")
    phi: Parameter = parameter(TEMPERATURE_FACTOR, sign="positive")
    ion: ClassVar[str | None] = "potassium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        d = (v - self.v_half) / 9
        n = Gate.from_rates(self.opening * linoid(-d), self.closing * linoid(d))
        return {"n": n.faster(self.phi)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["n"]


class MSCalciumPotassium(AbstractGatedChannel):
    """The calcium-activated potassium channel of Mainen and Sejnowski (1996).

        I = g n (reversal - V)
        alpha_n = 0.01 phi Ca    beta_n = 0.02 phi

    `Ca` in mM comes from a `CalciumPool` in the same membrane. The rates are per ms, and `phi` is
    the temperature factor.
    """

    g: Parameter = conductance(158.85)
    reversal: Parameter = parameter(-90.0, "mV")
    phi: Parameter = parameter(TEMPERATURE_FACTOR, sign="positive")
    ion: ClassVar[str | None] = "potassium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {"n": Gate.from_rates(0.01 * signals["calcium"], 0.02).faster(self.phi)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["n"]
