"""Neocortical channels of Mainen and Sejnowski (1996).

`phi` is the temperature factor on the rates. The original multiplies the conductances by it as
well, which is easily missed; the `mainen-sejnowski` preset includes it in each `g`.
"""

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import Gate, Signals, State
from ..core.numerics import linoid, sigmoid
from .base import AbstractGatedChannel, conductance

TEMPERATURE_FACTOR = 3.209


class MSSodium(AbstractGatedChannel):
    """`m^3 h`; `h` takes only its time constant from its rates."""

    g: Parameter = conductance(9_627.0)
    reversal: Parameter = parameter(60.0, "mV")
    phi: Parameter = parameter(TEMPERATURE_FACTOR, sign="positive")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        w = v - 10
        m = Gate.from_rates(1.638 * linoid((-35 - w) / 9), 1.116 * linoid((w + 35) / 9))
        h_rate = 0.12 * linoid((-50 - w) / 5) + 0.0455 * linoid((w + 75) / 5)
        return {"m": m.faster(self.phi), "h": Gate(sigmoid(-(w + 65) / 6.2), h_rate * self.phi)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["m"] ** 3 * state["h"]


class MSPotassium(AbstractGatedChannel):
    """One gate with rates `opening E(-d/9)` and `closing E(d/9)`, where `d = V - v_half`.

    The defaults give the fast channel Kv; `v_half=-30, opening=closing=0.009` gives Km.
    """

    g: Parameter = conductance(481.35)
    reversal: Parameter = parameter(-90.0, "mV")
    v_half: Parameter = parameter(25.0, "mV")
    opening: Parameter = parameter(0.18, "1/ms", sign="positive")
    closing: Parameter = parameter(0.018, "1/ms", sign="positive")
    phi: Parameter = parameter(TEMPERATURE_FACTOR, sign="positive")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        d = (v - self.v_half) / 9
        n = Gate.from_rates(self.opening * linoid(-d), self.closing * linoid(d))
        return {"n": n.faster(self.phi)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["n"]


class MSCalciumPotassium(AbstractGatedChannel):
    """Potassium opened by calcium. Needs a `CalciumPool`."""

    g: Parameter = conductance(158.85)
    reversal: Parameter = parameter(-90.0, "mV")
    phi: Parameter = parameter(TEMPERATURE_FACTOR, sign="positive")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {"n": Gate.from_rates(0.01 * signals["calcium"], 0.02).faster(self.phi)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["n"]
