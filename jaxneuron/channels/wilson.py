"""Polynomial channels for neocortical cells (Wilson 1999). They are curve fits, not physiology.

The paper's `v` is V / 100 mV, its unit of conductance is 10 nS, its capacitance 10 pF and its
I = 1 is 1000 pA. Textbooks scale these in several ways; this one gives the paper's figures.
"""

from typing import ClassVar

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import Gate, Signals, State
from .base import AbstractGatedChannel, conductance


class WilsonSodium(AbstractGatedChannel):
    """Instantaneous sodium with the leak included: `17.8 + 47.6 v + 33.8 v^2`."""

    g: Parameter = conductance(10.0)
    reversal: Parameter = parameter(50.0, "mV")
    physiological: ClassVar[bool] = False

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        x = v / 100
        return 17.8 + x * (47.6 + 33.8 * x)


class WilsonPotassium(AbstractGatedChannel):
    """The recovery variable `R`, relaxing to `1.24 + 3.7 v + 3.2 v^2`."""

    g: Parameter = conductance(260.0)
    reversal: Parameter = parameter(-95.0, "mV")
    tau: Parameter = parameter(4.2, "ms", sign="positive")
    physiological: ClassVar[bool] = False

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        x = v / 100
        return {"R": Gate.from_tau(1.24 + x * (3.7 + 3.2 * x), self.tau)}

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
