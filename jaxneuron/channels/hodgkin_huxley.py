"""The squid axon's channels (Hodgkin and Huxley 1952) and their two-variable reduction."""

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import Gate, Signals, State
from .base import AbstractGatedChannel, conductance
from .squid_rates import exponential, linear_above, logistic


def _sodium_activation(v: Scalar) -> Gate:
    return Gate.from_rates(linear_above(v, -40, 10), 4 * exponential(v, -65, 18))


def _potassium_activation(v: Scalar) -> Gate:
    return Gate.from_rates(0.1 * linear_above(v, -55, 10), 0.125 * exponential(v, -65, 80))


class HHSodium(AbstractGatedChannel):
    """`m^3 h`. Rates are per ms, though they are sometimes printed per second."""

    g: Parameter = conductance(12_000.0)
    reversal: Parameter = parameter(50.0, "mV")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        h = Gate.from_rates(0.07 * exponential(v, -65, 20), logistic(v, -35, 10))
        return {"m": _sodium_activation(v), "h": h}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["m"] ** 3 * state["h"]


class HHPotassium(AbstractGatedChannel):
    """`n^4`, the delayed rectifier."""

    g: Parameter = conductance(3_600.0)
    reversal: Parameter = parameter(-77.0, "mV")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {"n": _potassium_activation(v)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["n"] ** 4


class ReducedPotassium(AbstractGatedChannel):
    """`(w / a)^4`. Publishes the recovery variable `w` as the signal `"recovery"`.

    `a` here and `b` in `ReducedSodium` are the line `h = b - a n`, fitted along the full
    model's cycle at 1000 pA.
    """

    g: Parameter = conductance(3_600.0)
    reversal: Parameter = parameter(-77.0, "mV")
    a: Parameter = parameter(1.0746, sign="positive")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        n = _potassium_activation(v)
        return {"w": Gate(self.a * n.steady, n.rate)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return (state["w"] / self.a) ** 4

    def publish(self, state: State) -> dict[str, Scalar]:
        return {"recovery": state["w"]}


class ReducedSodium(AbstractGatedChannel):
    """`m_inf^3 (b - w)`. The factor is sometimes misprinted as `(b - V)`."""

    g: Parameter = conductance(12_000.0)
    reversal: Parameter = parameter(50.0, "mV")
    b: Parameter = parameter(0.871)

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return _sodium_activation(v).steady ** 3 * (self.b - signals["recovery"])
