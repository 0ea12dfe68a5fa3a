"""The hyperpolarisation-activated cation current of cortical cells."""

from __future__ import annotations

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import Gate, Signals, State
from ..core.numerics import bounded_exp
from .base import AbstractGatedChannel, conductance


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
