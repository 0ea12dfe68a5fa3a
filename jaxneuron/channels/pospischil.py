"""Cortical spike and adaptation channels (Pospischil et al. 2008, after Traub and Miles)."""

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import Gate, Signals, State
from ..core.numerics import bounded_exp, linoid, sigmoid
from .base import AbstractGatedChannel, conductance


class TraubSodium(AbstractGatedChannel):
    """`m^3 h`, with rates written in `V - v_threshold`."""

    g: Parameter = conductance(5_000.0)
    reversal: Parameter = parameter(50.0, "mV")
    v_threshold: Parameter = parameter(-55.0, "mV")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        w = v - self.v_threshold
        return {
            "m": Gate.from_rates(1.28 * linoid((13 - w) / 4), 1.4 * linoid((w - 40) / 5)),
            "h": Gate.from_rates(0.128 * bounded_exp((17 - w) / 18), 4 * sigmoid((w - 40) / 5)),
        }

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["m"] ** 3 * state["h"]


class TraubPotassium(AbstractGatedChannel):
    """`n^4`, with rates written in `V - v_threshold`."""

    g: Parameter = conductance(500.0)
    reversal: Parameter = parameter(-100.0, "mV")
    v_threshold: Parameter = parameter(-55.0, "mV")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        w = v - self.v_threshold
        return {"n": Gate.from_rates(0.16 * linoid((15 - w) / 5), 0.5 * bounded_exp((10 - w) / 40))}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["n"] ** 4


class MCurrent(AbstractGatedChannel):
    """Slow, non-inactivating potassium, which makes firing adapt."""

    g: Parameter = conductance(7.0)
    reversal: Parameter = parameter(-100.0, "mV")
    v_half: Parameter = parameter(-35.0, "mV")
    tau_max: Parameter = parameter(1000.0, "ms", sign="positive")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        rise = bounded_exp((v - self.v_half) / 20)
        return {"p": Gate(sigmoid((v - self.v_half) / 10), (3.3 * rise + 1 / rise) / self.tau_max)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["p"]
