"""The barnacle muscle's channels (Morris and Lecar 1981)."""

import jax.numpy as jnp

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import Gate, Signals, State
from ..core.numerics import bounded_exp
from .base import AbstractGatedChannel, conductance


class MLCalcium(AbstractGatedChannel):
    """Instantaneous calcium, `(1 + tanh((V - v_half) / slope)) / 2`."""

    g: Parameter = conductance(440.0)
    reversal: Parameter = parameter(120.0, "mV")
    v_half: Parameter = parameter(-1.2, "mV")
    slope: Parameter = parameter(18.0, "mV", sign="positive")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return 0.5 + 0.5 * jnp.tanh((v - self.v_half) / self.slope)


class MLPotassium(AbstractGatedChannel):
    """Potassium with one gate, whose rate is `phi cosh((V - v_half) / (2 slope))`."""

    g: Parameter = conductance(800.0)
    reversal: Parameter = parameter(-84.0, "mV")
    v_half: Parameter = parameter(2.0, "mV")
    slope: Parameter = parameter(30.0, "mV", sign="positive")
    phi: Parameter = parameter(0.04, "1/ms", sign="positive")

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        x = (v - self.v_half) / self.slope
        rise = bounded_exp(x / 2)
        return {"n": Gate(0.5 + 0.5 * jnp.tanh(x), self.phi * (rise + 1 / rise) / 2)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["n"]
