"""The barnacle muscle's channels (Morris and Lecar 1981)."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import Gate, Signals, State
from ..core.numerics import bounded_exp
from .base import AbstractGatedChannel, conductance


class MLCalcium(AbstractGatedChannel):
    """The barnacle muscle's calcium channel (Morris and Lecar 1981), which activates at once.

        I = g m_inf (reversal - V)
        m_inf = (1 + tanh((V - v_half) / slope)) / 2

    `v_half` and `slope` are in mV.
    """

    g: Parameter = conductance(440.0)
    reversal: Parameter = parameter(120.0, "mV")
    v_half: Parameter = parameter(-1.2, "mV")
    slope: Parameter = parameter(18.0, "mV", sign="positive")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return 0.5 + 0.5 * jnp.tanh((v - self.v_half) / self.slope)


class MLPotassium(AbstractGatedChannel):
    """The barnacle muscle's potassium channel (Morris and Lecar 1981).

        I = g n (reversal - V)
        n' = phi cosh(x / 2) ((1 + tanh(x)) / 2 - n)

    Here `x = (V - v_half) / slope`, and `phi` is per ms.
    """

    g: Parameter = conductance(800.0)
    reversal: Parameter = parameter(-84.0, "mV")
    v_half: Parameter = parameter(2.0, "mV")
    slope: Parameter = parameter(30.0, "mV", sign="positive")
    phi: Parameter = parameter(0.04, "1/ms", sign="positive")
    ion: ClassVar[str | None] = "potassium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        x = (v - self.v_half) / self.slope
        rise = bounded_exp(x / 2)
        return {"n": Gate(0.5 + 0.5 * jnp.tanh(x), self.phi * (rise + 1 / rise) / 2)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["n"]
