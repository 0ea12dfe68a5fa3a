"""Izhikevich's simple model (2003)."""

from __future__ import annotations

import jax.numpy as jnp

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import State
from ..core.numerics import sqrt_or_zero
from ..core.search import Range, Scales
from .base import latency_space, read_out_space
from .differential import AbstractODENeuron


class Izhikevich(AbstractODENeuron):
    """`v' = 0.04 v^2 + 5 v + 140 - u + I`, `u' = a (b v - u)`; at 30 mV, `v = c` and `u += d`.

    This is the model of Izhikevich (2003). With neutral `gain`, an input of 10 "pA" is the paper's
    I = 10.

    Attributes:
        linear: The 5 above.
        constant: The 140 above.
        v_recovery: `u'` is `a (b (v - v_recovery) - u_decay u)`; one pattern of 2004 needs it.
        u_decay: See `v_recovery`.
        v_peak: The 30 mV above.
    """

    a: Parameter = parameter(0.02, "1/ms")
    b: Parameter = parameter(0.2)
    c: Parameter = parameter(-65.0)
    d: Parameter = parameter(8.0)
    v_peak: Parameter = parameter(30.0)
    linear: Parameter = parameter(5.0)
    constant: Parameter = parameter(140.0)
    v_recovery: Parameter = parameter(0.0)
    u_decay: Parameter = parameter(1.0)

    def equations(self, state: State, current: Scalar) -> State:
        v, u = state["v"], state["u"]
        return {
            "v": (0.04 * v + self.linear) * v + self.constant - u + current,
            "u": self.a * (self.b * (v - self.v_recovery) - self.u_decay * u),
        }

    def threshold(self, state: State) -> Scalar:
        return state["v"] - self.v_peak

    def reset(self, state: State) -> State:
        return {"v": self.c, "u": state["u"] + self.d}

    def _fold(self) -> tuple[Scalar, Scalar, Scalar]:
        """Return the slope of the u nullcline, and the voltage and input at which rest vanishes."""
        slope = self.b / jnp.where(self.u_decay == 0, 1.0, self.u_decay)
        v = (slope - self.linear) / 0.08
        return slope, v, 0.04 * v * v - self.constant - slope * self.v_recovery

    def start(self, current: Scalar) -> State:
        """Rest; with an input past the fold, the state in which rest vanished."""
        slope, v_fold, fold = self._fold()
        v = v_fold - 5 * sqrt_or_zero(fold - current)
        v = jnp.where(self.u_decay == 0, self.v_recovery, v)
        balance = self.equations({"v": v, "u": 0.0}, current)["v"]
        return {"v": v, "u": jnp.where(self.u_decay == 0, balance, slope * (v - self.v_recovery))}

    def onset(self) -> Scalar:
        """Return the input at which rest ends, in a fold or, where `b > a`, a Hopf point."""
        _, v_fold, fold = self._fold()
        v_hopf = (self.a * self.u_decay - self.linear) / 0.08
        return fold - 0.04 * jnp.maximum(v_fold - v_hopf, 0.0) ** 2

    def search_space(self, scales: Scales) -> dict[str, Range]:
        # Good fits lie far from the presets, where parameters scale together.
        def input_size(model: Izhikevich) -> Scalar:
            return jnp.abs(model.gain) * scales.current

        return {
            "time_scale": Range(0.1, 300.0, log=True),
            "refractory": scales.refractory(),
            "gain": Range(0.2, 100.0, True, lambda m, speed: speed * m.time_scale / scales.current),
            "a": Range(0.5, 1000.0, True, lambda m, tau: m.time_scale / tau),
            "b": Range(-2.5, 3.0, False, lambda m, x: x * jnp.sqrt(1 + input_size(m) / 10)),
            "c": Range(10.0, 600.0, True, lambda m, depth: m.v_peak - depth),
            "d": Range(0.005, 50.0, True, lambda m, x: x * input_size(m)),
            "offset": scales.rheobase(lambda model, current: model.onset() - model.gain * current),
            **latency_space(),
            **read_out_space(scales),
        }
