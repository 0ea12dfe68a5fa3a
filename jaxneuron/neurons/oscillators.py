"""Polynomial models without a reset. Their units are their own; one unit of time is 1 ms."""

from __future__ import annotations

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import State
from ..core.numerics import stable_root
from .differential import AbstractODENeuron


class FitzHughNagumo(AbstractODENeuron):
    """`v' = v - v^3 / 3 - w + I`, `w' = epsilon (v + a - b w)` (FitzHugh 1961).

    Its variables have no units. A spike is an upward crossing of `spike_threshold` by `v`.
    """

    a: Parameter = parameter(0.7)
    b: Parameter = parameter(0.8, sign="positive")
    epsilon: Parameter = parameter(0.08, sign="positive")
    spike_threshold: Parameter = parameter(1.0)

    def equations(self, state: State, current: Scalar) -> State:
        v, w = state["v"], state["w"]
        return {"v": v - v**3 / 3 - w + current, "w": self.epsilon * (v + self.a - self.b * w)}

    def threshold(self, state: State) -> Scalar:
        return state["v"] - self.spike_threshold

    def start(self, current: Scalar) -> State:
        def clamped(v: Scalar) -> State:
            return {"v": v, "w": (v + self.a) / self.b}

        return clamped(stable_root(lambda v: self.equations(clamped(v), current)["v"], -3.0, 0.3))


class HindmarshRose(AbstractODENeuron):
    """The burster of Hindmarsh and Rose (1984), with their `x` as the state's `"v"`.

    `v' = y - a v^3 + b v^2 - z + I`, `y' = c - d v^2 - y`, `z' = r (s (v - v_rest) - z)`.

    Its variables have no units. A spike is an upward crossing of `spike_threshold` by `v`.
    """

    a: Parameter = parameter(1.0, sign="positive")
    b: Parameter = parameter(3.0)
    c: Parameter = parameter(1.0)
    d: Parameter = parameter(5.0)
    r: Parameter = parameter(0.001, sign="positive")
    s: Parameter = parameter(4.0)
    v_rest: Parameter = parameter(-1.6)
    spike_threshold: Parameter = parameter(1.0)

    def equations(self, state: State, current: Scalar) -> State:
        v, y, z = state["v"], state["y"], state["z"]
        return {
            "v": y + (self.b - self.a * v) * v * v - z + current,
            "y": self.c - self.d * v * v - y,
            "z": self.r * (self.s * (v - self.v_rest) - z),
        }

    def threshold(self, state: State) -> Scalar:
        return state["v"] - self.spike_threshold

    def start(self, current: Scalar) -> State:
        def clamped(v: Scalar) -> State:
            return {"v": v, "y": self.c - self.d * v * v, "z": self.s * (v - self.v_rest)}

        return clamped(stable_root(lambda v: self.equations(clamped(v), current)["v"], -3.0, 0.3))
