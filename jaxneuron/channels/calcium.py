"""Calcium channels, the pool they fill, and the equation of Goldman."""

from __future__ import annotations

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import AbstractCurrent, Gate, IonParameter, Signals, State
from ..core.ions import FARADAY, MV_PER_KELVIN, ZERO_CELSIUS
from ..core.numerics import bounded_exp, linoid, sigmoid
from .base import AbstractGatedChannel, conductance

_FARADAY = FARADAY / 1000  # pA for each mM um^3/ms


def ghk(
    v: Scalar, inside: Scalar, outside: Scalar, valence: int = 2, celsius: Scalar = 37.0
) -> Scalar:
    """Return the current of Goldman, Hodgkin and Katz in pA, inward positive, per permeability.

    Multiply it by the permeability in um^3/ms, which is 1e-9 cm^3/s.

    Args:
        v: The membrane potential in mV.
        inside: The ion's concentration in the cell, in mM.
        outside: Its concentration around the cell, in mM.
        valence: Its charge.
        celsius: The temperature.
    """
    u = valence * v / (MV_PER_KELVIN * (celsius + ZERO_CELSIUS))
    return valence * _FARADAY * (outside * linoid(u) - inside * linoid(-u))


class CalciumPool(AbstractCurrent):
    """Calcium under the membrane. Carries no current; publishes `"calcium"` in mM.

    `Ca' = max(0, influx * I_Ca) + (rest - Ca) / tau`, with inward current positive.

    Attributes:
        name: For a second pool, another signal. Channels whose `ion` is this name fill it.
    """

    influx: Parameter = parameter(5.182e-7, "mM/(ms pA)", sign="non-negative")
    tau: Parameter = parameter(5.0, "ms", sign="positive")
    rest: Parameter = parameter(2.4e-4, "mM", sign="positive")
    name: str = eqx.field(default="calcium", static=True)

    def _relaxation(self, signals: Signals) -> Gate:
        entry = jnp.maximum(0.0, self.influx * signals.get(f"{self.name}_current", 0.0))
        return Gate.from_tau(self.rest + self.tau * entry, self.tau)

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return {"calcium": self._relaxation(signals).steady}

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {"calcium": self._relaxation(signals)}

    @property
    def _written_signals(self) -> tuple[str, ...]:
        return (self.name,)

    def publish(self, state: State) -> dict[str, Scalar]:
        return {self.name: state["calcium"]}

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return 0.0


class LCalcium(AbstractGatedChannel):
    """High-threshold calcium (Reuveni et al. 1993), with a fixed reversal potential.

        I = g q^2 r (reversal - V)
        alpha_q = 0.055 (V + 27) / (1 - exp(-(V + 27) / 3.8))    beta_q = 0.94 exp(-(V + 75) / 17)
        alpha_r = 0.000457 exp(-(V + 13) / 50)    beta_r = 0.0065 / (1 + exp(-(V + 15) / 28))

    V is in mV, and the rates are per ms. `phi` multiplies them all. It fills a `CalciumPool`.
    """

    g: Parameter = conductance(17.0)
    reversal: Parameter = parameter(120.25, "mV")
    phi: Parameter = parameter(1.0, sign="positive")
    ion: ClassVar[str | None] = "calcium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        q = Gate.from_rates(0.209 * linoid((-27 - v) / 3.8), 0.94 * bounded_exp((-75 - v) / 17))
        r = Gate.from_rates(0.000457 * bounded_exp((-13 - v) / 50), 0.0065 * sigmoid((15 + v) / 28))
        return {"q": q.faster(self.phi), "r": r.faster(self.phi)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["q"] ** 2 * state["r"]


class TCalcium(AbstractGatedChannel):
    """Low-threshold calcium (Pospischil et al. 2008), which gives rebound bursts.

        I = g s_inf^2 u (reversal + 13.32 ln(outside / Ca) - V)
        s_inf = 1 / (1 + exp(-(V + 59) / 6.2))    u_inf = 1 / (1 + exp((V + 83) / 4))
        tau_u = (30.8 + (211.4 + exp((V + 115.2) / 5)) / (1 + exp((V + 86) / 3.2))) / 3^1.2

    `Ca` comes from a `CalciumPool` in the same membrane, and like `outside` is in mM. `reversal` is
    an offset in mV.
    """

    g: Parameter = conductance(40.0)
    outside: Parameter = parameter(2.0, "mM", sign="positive")
    ion: ClassVar[str | None] = "calcium"

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        z = v + 2
        slow = (211.4 + bounded_exp((z + 113.2) / 5)) * sigmoid(-(z + 84) / 3.2)
        return {"u": Gate.from_tau(sigmoid(-(z + 81) / 4), (30.8 + slow) / 3**1.2)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return sigmoid((v + 59) / 6.2) ** 2 * state["u"]

    @property
    def _ion_parameters(self) -> tuple[IonParameter, ...]:
        return (IonParameter("calcium_outside", "outside", self.outside),)

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        inside = jnp.maximum(signals["calcium"], 1e-12)
        outside = signals.get("calcium_outside", self.outside)
        own = 13.32 * jnp.log(outside / inside)
        reversal = self.reversal + signals.get("calcium_reversal", own)
        return self.conductance(state, v, signals) * (reversal - v)
