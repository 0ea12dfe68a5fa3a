"""Polynomial channels for neocortical cells (Wilson 1999). They are curve fits, not physiology.

The paper's `v` is V / 100 mV, its unit of conductance is 10 nS, its capacitance 10 pF and its
I = 1 is 1000 pA. Textbooks scale these in several ways; this one gives the paper's figures.
"""

from __future__ import annotations

from typing import ClassVar

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import Gate, Signals, State
from ..core.search import Range, Scales
from .base import AbstractGatedChannel, conductance

# A fit may change a parabola's width by this factor, move its vertex by this much (in 100 mV),
# and its lowest value by this fraction of the quadratic coefficient.
_WIDTH_FACTOR, _VERTEX_REACH, _FLOOR_REACH = 20.0, 0.5, 0.25


def _parabola_space(channel: WilsonSodium | WilsonPotassium) -> dict[str, Range]:
    """Bound the parabola by its vertex, since its coefficients nearly cancel at rest."""
    quadratic = float(channel.quadratic)
    if quadratic <= 0:
        return {}
    vertex = -float(channel.linear) / (2 * quadratic)
    floor = float(channel.constant) / quadratic - vertex**2
    return {
        "quadratic": Range(quadratic / _WIDTH_FACTOR, quadratic * _WIDTH_FACTOR, log=True),
        "linear": Range(
            vertex - _VERTEX_REACH,
            vertex + _VERTEX_REACH,
            convert=lambda own, vertex: -2 * own.quadratic * vertex,
        ),
        "constant": Range(
            floor - _FLOOR_REACH,
            floor + _FLOOR_REACH,
            convert=lambda own, floor: own.quadratic * floor + own.linear**2 / (4 * own.quadratic),
        ),
    }


class WilsonSodium(AbstractGatedChannel):
    """Wilson's (1999) instantaneous sodium current, which includes the leak.

        I = g (constant + linear v + quadratic v^2) (reversal - V)

    Here `v = V / 100 mV`.
    """

    g: Parameter = conductance(10.0)
    reversal: Parameter = parameter(50.0, "mV")
    constant: Parameter = parameter(17.8)
    linear: Parameter = parameter(47.6)
    quadratic: Parameter = parameter(33.8)
    physiological: ClassVar[bool] = False

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        x = v / 100
        return self.constant + x * (self.linear + self.quadratic * x)

    def search_space(self, scales: Scales) -> dict[str, Range]:
        return _parabola_space(self)


class WilsonPotassium(AbstractGatedChannel):
    """Wilson's (1999) recovery current, which ends the spike.

        I = g R (reversal - V)
        tau R' = constant + linear v + quadratic v^2 - R

    Here `v = V / 100 mV`, and `tau` is in ms.
    """

    g: Parameter = conductance(260.0)
    reversal: Parameter = parameter(-95.0, "mV")
    tau: Parameter = parameter(4.2, "ms", sign="positive")
    constant: Parameter = parameter(1.24)
    linear: Parameter = parameter(3.7)
    quadratic: Parameter = parameter(3.2)
    physiological: ClassVar[bool] = False

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        x = v / 100
        return {
            "R": Gate.from_tau(self.constant + x * (self.linear + self.quadratic * x), self.tau)
        }

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["R"]

    def search_space(self, scales: Scales) -> dict[str, Range]:
        return _parabola_space(self)


class WilsonCalcium(AbstractGatedChannel):
    """Wilson's (1999) T-type calcium current, which does not inactivate.

        I = g T (reversal - V)
        tau T' = 8 (v + 0.725)^2 - T

    Here `v = V / 100 mV`, and `tau` is in ms. It publishes `T` as the signal `"calcium"`.
    """

    g: Parameter = conductance(1.0)
    reversal: Parameter = parameter(120.0, "mV")
    tau: Parameter = parameter(14.0, "ms", sign="positive")
    physiological: ClassVar[bool] = False

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {"T": Gate.from_tau(8 * (v / 100 + 0.725) ** 2, self.tau)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["T"]

    def publish(self, state: State) -> dict[str, Scalar]:
        return {"calcium": state["T"]}


class WilsonAHP(AbstractGatedChannel):
    """Wilson's (1999) slow after-hyperpolarisation, which makes firing adapt.

        I = g H (reversal - V)
        tau H' = 3 T - H

    `T` comes from a `WilsonCalcium` in the same membrane, and `tau` is in ms.
    """

    g: Parameter = conductance(50.0)
    reversal: Parameter = parameter(-95.0, "mV")
    tau: Parameter = parameter(45.0, "ms", sign="positive")
    physiological: ClassVar[bool] = False

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {"H": Gate.from_tau(3 * signals["calcium"], self.tau)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["H"]
