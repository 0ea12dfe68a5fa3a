"""Synapses that follow the presynaptic voltage."""

from __future__ import annotations

import jax.numpy as jnp

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import Gate, Signals, State
from ..core.numerics import sigmoid
from .base import AbstractGradedSynapse


class WilsonSynapse(AbstractGradedSynapse):
    """`tau f' = step(V_pre > omega) - f`, `tau S' = f - S`, `I = g S (reversal - V)`."""

    g: Parameter = parameter(1.0, "nS", sign="non-negative")
    reversal: Parameter = parameter(0.0, "mV")
    tau: Parameter = parameter(2.0, "ms", sign="positive")
    omega: Parameter = parameter(-10.0, "mV")

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return {"f": 0.0, "S": 0.0}

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> dict[str, Gate]:
        releasing = jnp.where(self.presynaptic(v, signals) > self.omega, 1.0, 0.0)
        return {"f": Gate.from_tau(releasing, self.tau), "S": Gate.from_tau(state["f"], self.tau)}

    def transmit(self, state: State, presynaptic: Scalar) -> tuple[Scalar, Scalar]:
        return self.g * state["S"], self.reversal


class WangBuzsakiSynapse(AbstractGradedSynapse):
    """GABA-A: `s' = opening F(V_pre) (1 - s) - closing s`, with `F = 1 / (1 + exp(-V / 2))`.

    `g` is a cell's total in the paper, so give each of its M inputs the weight 1 / M.

    The current is `weight g s (reversal - V)`, with `g` in nS and the rates per ms. It is the
    synapse of Wang and Buzsaki (1996).
    """

    g: Parameter = parameter(10.0, "nS", sign="non-negative")
    reversal: Parameter = parameter(-75.0, "mV")
    opening: Parameter = parameter(12.0, "1/ms", sign="positive")
    closing: Parameter = parameter(0.1, "1/ms", sign="positive")

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return {"s": 0.0}

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> dict[str, Gate]:
        transmitter = sigmoid(self.presynaptic(v, signals) / 2)
        return {"s": Gate.from_rates(self.opening * transmitter, self.closing)}

    def transmit(self, state: State, presynaptic: Scalar) -> tuple[Scalar, Scalar]:
        return self.g * state["s"], self.reversal


class GapJunction(AbstractGradedSynapse):
    """An electrical synapse.

        I = weight g (V_other - V)

    `g` is in nS. In a network it acts one way, so list both directions.
    """

    g: Parameter = parameter(1.0, "nS", sign="non-negative")

    def presynaptic(self, v: Scalar, signals: Signals) -> Scalar:
        return signals.get("presynaptic", v)

    def transmit(self, state: State, presynaptic: Scalar) -> tuple[Scalar, Scalar]:
        return self.g, presynaptic
