"""Polynomial channels for neocortical cells (Wilson 1999). They are curve fits, not physiology.

The paper's `v` is V / 100 mV, its unit of conductance is 10 nS, its capacitance 10 pF and its
I = 1 is 1000 pA. Textbooks scale these in several ways; this one gives the paper's figures.
"""

from typing import ClassVar

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import Gate, Signals, State
from ..core.search import Range, Scales
from .base import AbstractGatedChannel, conductance

# A fit may change a parabola's width by this factor, move its vertex by this much (in 100 mV),
# and its lowest value by this share of the quadratic coefficient.
_WIDTH_FACTOR, _VERTEX_REACH, _FLOOR_REACH = 20.0, 0.5, 0.25


def _parabola_space(channel: "WilsonSodium | WilsonPotassium") -> dict[str, Range]:
    """The coefficients nearly cancel at rest, so the search moves the vertex instead."""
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
    """Instantaneous sodium with the leak included: `constant + linear v + quadratic v^2`."""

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

    def refined_space(self, scales: Scales) -> dict[str, Range]:
        return _parabola_space(self)


class WilsonPotassium(AbstractGatedChannel):
    """The recovery variable `R`, relaxing to `constant + linear v + quadratic v^2`."""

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

    def refined_space(self, scales: Scales) -> dict[str, Range]:
        return _parabola_space(self)

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["R"]


class WilsonCalcium(AbstractGatedChannel):
    """T-type calcium without inactivation. Publishes its activation as `"calcium"`."""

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
    """The slow after-hyperpolarisation, relaxing to three times the calcium signal."""

    g: Parameter = conductance(50.0)
    reversal: Parameter = parameter(-95.0, "mV")
    tau: Parameter = parameter(45.0, "ms", sign="positive")
    physiological: ClassVar[bool] = False

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {"H": Gate.from_tau(3 * signals["calcium"], self.tau)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["H"]
