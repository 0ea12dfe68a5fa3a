"""The delta synapse."""

from __future__ import annotations

from ..core.component import Scalar
from ..core.currents import Signals, State
from .base import AbstractSpikingSynapse


class VoltageJump(AbstractSpikingSynapse):
    """The voltage jumps by the weight, in mV as the cell's read-out shows them.

    A cell whose voltage is held after a spike ignores it. With fixed steps it comes whole, at the
    first step that begins at or after its arrival.
    """

    def receive(self, state: State, weight: Scalar, v: Scalar) -> State:
        # It has no variable of its own: the neuron moves its voltage.
        return state

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return 0.0
