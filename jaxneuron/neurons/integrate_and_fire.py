"""Integrate-and-fire models, in mV, ms, pA, nS and pF."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import State
from ..core.numerics import stable_root
from ..core.search import Range, Scales
from .base import latency_space
from .differential import AbstractODENeuron


def _passive_space(scales: Scales) -> dict[str, Range]:
    return {
        "g_leak": Range(scales.current / 300, 3 * scales.current, log=True),
        "capacitance": Range(0.3, 200.0, log=True, convert=lambda model, tau: tau * model.g_leak),
        "v_rest": scales.near_rest(),
    }


def _above_rest(low: float, high: float) -> Range:
    return Range(low, high, convert=lambda model, height: model.v_rest + height)


def _below_threshold() -> Range:
    return Range(0.5, 150.0, log=True, convert=lambda model, depth: model.v_threshold - depth)


class LIF(AbstractODENeuron):
    """Leaky integrate-and-fire: `C V' = g_leak (v_rest - V) + I`, reset at `v_threshold`.

    A run starts at `v_start` if that is given. Otherwise it starts at rest, or at `v_reset` if
    rest lies above threshold.

    `C` is `capacitance` in pF, and `g_leak` is in nS. A spike sets `V` to `v_reset` mV.

    Examples:
        >>> jn.simulate(jn.LIF(), jn.Step(300.0), 50.0, dt=0.1).spike_times().round().tolist()
        [22.0, 44.0]
    """

    capacitance: Parameter = parameter(200.0, "pF", sign="positive")
    g_leak: Parameter = parameter(10.0, "nS", sign="positive")
    v_rest: Parameter = parameter(-70.0, "mV")
    v_threshold: Parameter = parameter(-50.0, "mV")
    v_reset: Parameter = parameter(-70.0, "mV")
    v_start: Parameter = parameter(None, "mV")

    def stated_start(self) -> State | None:
        return None if self.v_start is None else {"v": self.v_start}

    def equations(self, state: State, current: Scalar) -> State:
        return {"v": (self.g_leak * (self.v_rest - state["v"]) + current) / self.capacitance}

    def threshold(self, state: State) -> Scalar:
        return state["v"] - self.v_threshold

    def reset(self, state: State) -> State:
        return {"v": self.v_reset}

    def start(self, current: Scalar) -> State:
        v = self.v_rest + current / self.g_leak
        return {"v": jnp.where(v < self.v_threshold, v, self.v_reset)}

    def search_space(self, scales: Scales) -> dict[str, Range]:
        return _passive_space(scales) | {
            "v_threshold": _above_rest(0.5, 60.0),
            "v_reset": _below_threshold(),
            "refractory": scales.refractory(),
            **latency_space(),
        }


class AdEx(AbstractODENeuron):
    """Adaptive exponential integrate-and-fire, with the values of Brette and Gerstner (2005).

    `C V' = g_leak (v_rest - V) + g_leak slope exp((V - v_threshold) / slope) - w + I` and
    `tau_w w' = a (V - v_rest) - w`; at a spike `V = v_reset` and `w += b`.

    The spike comes at `v_peak` or `cutoff` slope factors above `v_threshold`, whichever is
    lower. From 12 slope factors the rest of the upstroke takes under a microsecond; stopping
    there keeps float32 finite and makes `slope=0` a hard threshold.

    `C` is `capacitance` in pF. Conductances are in nS, and `w` and `b` in pA.
    """

    capacitance: Parameter = parameter(281.0, "pF", sign="positive")
    g_leak: Parameter = parameter(30.0, "nS", sign="positive")
    v_rest: Parameter = parameter(-70.6, "mV")
    v_threshold: Parameter = parameter(-50.4, "mV")
    slope: Parameter = parameter(2.0, "mV", sign="non-negative")
    tau_w: Parameter = parameter(144.0, "ms", sign="positive")
    a: Parameter = parameter(4.0, "nS")
    b: Parameter = parameter(80.5, "pA")
    v_reset: Parameter = parameter(-70.6, "mV")
    v_peak: Parameter = parameter(20.0, "mV")
    cutoff: Parameter = parameter(12.0, sign="positive")

    @property
    def v_spike(self) -> Scalar:
        """The voltage at which the reset happens."""
        return jnp.minimum(self.v_peak, self.v_threshold + self.cutoff * self.slope)

    def _membrane_current(self, v: Scalar, shift: Scalar | None = None) -> Scalar:
        knee = self.v_threshold if shift is None else self.v_threshold + shift
        exponent = (v - knee) * (1 / jnp.maximum(self.slope, 1e-6))
        upstroke = self.slope * jnp.exp(jnp.clip(exponent, -60.0, self.cutoff + 1))
        return self.g_leak * (self.v_rest - v + upstroke)

    def equations(self, state: State, current: Scalar) -> State:
        v, w, shift = state["v"], state["w"], self.threshold_shift(state)
        return {
            "v": (self._membrane_current(v, shift) - w + current) * (1 / self.capacitance),
            "w": (self.a * (v - self.v_rest) - w) * (1 / self.tau_w),
        }

    def threshold(self, state: State) -> Scalar:
        return state["v"] - self.v_spike

    def reset(self, state: State) -> State:
        return {"v": self.v_reset, "w": state["w"] + self.b}

    def start(self, current: Scalar) -> State:
        """Rest; where there is none below `v_threshold`, the reset voltage."""
        v = stable_root(
            lambda v: self._membrane_current(v) - self.a * (v - self.v_rest) + current,
            self.v_rest - 20,
            10.0,
        )
        v = jnp.where(v < self.v_threshold + self.slope, v, jnp.minimum(self.v_reset, self.v_rest))
        return {"v": v, "w": self.a * (v - self.v_rest)}

    def search_space(self, scales: Scales) -> dict[str, Range]:
        return _passive_space(scales) | {
            "v_threshold": _above_rest(0.5, 50.0),
            "slope": Range(0.3, 12.0, log=True),
            "cutoff": Range(1.0, 6.0),
            "tau_w": Range(1.0, 1000.0, log=True),
            "a": Range(0.2, 40.0, log=True, convert=lambda model, x: (x - 1) * model.g_leak),
            "b": Range(scales.current / 300, scales.current * 50, log=True),
            "v_reset": _below_threshold(),
            "refractory": scales.refractory(),
            **latency_space(),
        }


class MAT(AbstractODENeuron):
    """Multi-timescale adaptive threshold (Kobayashi, Tsubo and Shinomoto 2009).

    The voltage is never reset. The threshold is `v_threshold + h1 + h2 + theta`; each spike
    raises `h1` and `h2` by `alpha1` and `alpha2`, and they decay with `tau1` and `tau2`.
    `theta` is the voltage-dependent term of Yamauchi, Kim and Shinomoto (2011): `V'` filtered by
    `beta t exp(-t / tau_v)`. `beta=0` turns it off.

    The voltage follows `capacitance V' = g_leak (v_rest - V) + I`, in pF, nS, mV and pA.
    """

    capacitance: Parameter = parameter(100.0, "pF", sign="positive")
    g_leak: Parameter = parameter(20.0, "nS", sign="positive")
    v_rest: Parameter = parameter(-65.0, "mV")
    v_threshold: Parameter = parameter(-46.0, "mV")
    alpha1: Parameter = parameter(37.0, "mV")
    alpha2: Parameter = parameter(2.0, "mV")
    tau1: Parameter = parameter(10.0, "ms", sign="positive")
    tau2: Parameter = parameter(200.0, "ms", sign="positive")
    beta: Parameter = parameter(0.0, "1/ms")
    tau_v: Parameter = parameter(5.0, "ms", sign="positive")
    holds_voltage: ClassVar[bool] = False

    def equations(self, state: State, current: Scalar) -> State:
        rate = (self.g_leak * (self.v_rest - state["v"]) + current) * (1 / self.capacitance)
        return {
            "v": rate,
            "h1": -state["h1"] * (1 / self.tau1),
            "h2": -state["h2"] * (1 / self.tau2),
            "rise": rate - state["rise"] * (1 / self.tau_v),
            "theta": self.beta * state["rise"] - state["theta"] * (1 / self.tau_v),
        }

    def threshold(self, state: State) -> Scalar:
        return state["v"] - (self.v_threshold + state["h1"] + state["h2"] + state["theta"])

    def reset(self, state: State) -> State:
        return {"h1": state["h1"] + self.alpha1, "h2": state["h2"] + self.alpha2}

    def start(self, current: Scalar) -> State:
        v = self.v_rest + current / self.g_leak
        return {"v": v, "h1": 0.0, "h2": 0.0, "rise": 0.0, "theta": 0.0}

    def search_space(self, scales: Scales) -> dict[str, Range]:
        return _passive_space(scales) | {
            "v_threshold": _above_rest(-5.0, 50.0),
            "alpha1": Range(1.0, 500.0, log=True),
            "alpha2": Range(0.03, 30.0, log=True),
            "tau1": Range(1.0, 60.0, log=True),
            "tau2": Range(30.0, 2000.0, log=True),
            "tau_v": Range(1.0, 200.0, log=True),
            "beta": Range(-1.5, 2.5, convert=lambda model, x: x / model.tau_v),
            "refractory": scales.refractory(),
        }
