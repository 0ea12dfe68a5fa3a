"""The hippocampal interneuron's channels (Wang and Buzsaki 1996)."""

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import Gate, Signals, State
from ..core.numerics import bounded_exp, linoid, sigmoid
from .base import AbstractGatedChannel, conductance


class WBSodium(AbstractGatedChannel):
    """`m_inf^3 h`. Activation is instantaneous; `phi` multiplies the rates of `h`."""

    g: Parameter = conductance(3_500.0)
    reversal: Parameter = parameter(55.0, "mV")
    phi: Parameter = parameter(5.0, sign="positive")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        h = Gate.from_rates(0.07 * bounded_exp(-(v + 58) / 20), sigmoid((v + 28) / 10))
        return {"h": h.faster(self.phi)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        m = Gate.from_rates(linoid(-(v + 35) / 10), 4 * bounded_exp(-(v + 60) / 18))
        return m.steady**3 * state["h"]


class WBPotassium(AbstractGatedChannel):
    """`n^4`; `phi` multiplies the rates of `n`."""

    g: Parameter = conductance(900.0)
    reversal: Parameter = parameter(-90.0, "mV")
    phi: Parameter = parameter(5.0, sign="positive")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        n = Gate.from_rates(0.1 * linoid(-(v + 34) / 10), 0.125 * bounded_exp(-(v + 44) / 80))
        return {"n": n.faster(self.phi)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["n"] ** 4
