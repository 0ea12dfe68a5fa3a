"""Cortical spike and adaptation channels (Pospischil et al. 2008), and an h current."""

from __future__ import annotations

from typing import ClassVar

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import Gate, Signals, State
from ..core.numerics import bounded_exp, linoid, sigmoid
from .base import AbstractGatedChannel, conductance


class TraubSodium(AbstractGatedChannel):
    """The cortical sodium channel of Pospischil et al. (2008), after Traub and Miles.

        I = g m^3 h (reversal - V)
        alpha_m = 0.32 (13 - w) / (exp((13 - w) / 4) - 1)
        beta_m = 0.28 (w - 40) / (exp((w - 40) / 5) - 1)
        alpha_h = 0.128 exp((17 - w) / 18)    beta_h = 4 / (1 + exp((40 - w) / 5))

    Here `w = V - v_threshold` in mV, and the rates are per ms.
    """

    g: Parameter = conductance(5_000.0)
    reversal: Parameter = parameter(50.0, "mV")
    v_threshold: Parameter = parameter(-55.0, "mV")
    ion: ClassVar[str | None] = "sodium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        w = v - self.v_threshold
        return {
            "m": Gate.from_rates(1.28 * linoid((13 - w) / 4), 1.4 * linoid((w - 40) / 5)),
            "h": Gate.from_rates(0.128 * bounded_exp((17 - w) / 18), 4 * sigmoid((w - 40) / 5)),
        }

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["m"] ** 3 * state["h"]


class TraubPotassium(AbstractGatedChannel):
    """The cortical delayed rectifier of Pospischil et al. (2008), after Traub and Miles.

        I = g n^4 (reversal - V)
        alpha_n = 0.032 (15 - w) / (exp((15 - w) / 5) - 1)    beta_n = 0.5 exp((10 - w) / 40)

    Here `w = V - v_threshold` in mV, and the rates are per ms.
    """

    g: Parameter = conductance(500.0)
    reversal: Parameter = parameter(-100.0, "mV")
    v_threshold: Parameter = parameter(-55.0, "mV")
    ion: ClassVar[str | None] = "potassium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        w = v - self.v_threshold
        return {"n": Gate.from_rates(0.16 * linoid((15 - w) / 5), 0.5 * bounded_exp((10 - w) / 40))}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["n"] ** 4


class MCurrent(AbstractGatedChannel):
    """Slow, non-inactivating potassium, which makes firing adapt (Pospischil et al. 2008).

        I = g p (reversal - V)
        p_inf = 1 / (1 + exp(-d / 10))    tau_p = tau_max / (3.3 exp(d / 20) + exp(-d / 20))

    Here `d = V - v_half` in mV, and `tau_max` is in ms.
    """

    g: Parameter = conductance(7.0)
    reversal: Parameter = parameter(-100.0, "mV")
    v_half: Parameter = parameter(-35.0, "mV")
    tau_max: Parameter = parameter(1000.0, "ms", sign="positive")
    ion: ClassVar[str | None] = "potassium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        rise = bounded_exp((v - self.v_half) / 20)
        return {"p": Gate(sigmoid((v - self.v_half) / 10), (3.3 * rise + 1 / rise) / self.tau_max)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["p"]


class HCurrent(AbstractGatedChannel):
    """An inward current that opens on hyperpolarisation, and so gives a sag and a rebound.

    It is `g r (reversal - V)`. With `x = (V - v_half) / slope`, the gate `r` relaxes towards
    `1 / (1 + exp(x))` with the time constant `tau_max / cosh(x / 2)`.
    """

    g: Parameter = conductance(5.0)
    reversal: Parameter = parameter(-40.0, "mV")
    v_half: Parameter = parameter(-80.0, "mV")
    slope: Parameter = parameter(8.0, "mV", sign="positive")
    tau_max: Parameter = parameter(60.0, "ms", sign="positive")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        root = bounded_exp((v - self.v_half) * (0.5 / self.slope))
        return {"r": Gate(1 / (1 + root * root), (root + 1 / root) * (0.5 / self.tau_max))}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["r"]
