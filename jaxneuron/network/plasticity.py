"""Rules by which spikes change a synapse's weight."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Mapping

import jax.numpy as jnp

from ..core.component import Component, Parameter, Scalar, is_traced, parameter
from ..core.currents import State
from ..core.errors import InputError
from ..stimuli.base import AbstractStimulus, AbstractWaveform
from ..stimuli.synaptic import is_waveform


class AbstractPlasticity(Component):
    """A learning rule, written for one synapse. Its parameters take single values.

    Each synapse keeps its own traces, which are brought up to date when a spike comes. A rule
    that also acts between spikes, such as one that reads the voltage or a reward, overrides
    `on_step`.

    Attributes:
        signal: Any waveform, such as a reward, whose value `on_step` is given.
    """

    _: dataclasses.KW_ONLY
    signal: AbstractStimulus | None = None

    def __check_init__(self) -> None:
        if self.signal is not None and not (is_waveform(self.signal) and self._is_continuous):
            raise InputError("A rule's signal is a waveform such as jn.Step, which on_step reads.")

    @property
    def _is_continuous(self) -> bool:
        return type(self).on_step is not AbstractPlasticity.on_step

    @property
    def _signal_terms(self) -> tuple[AbstractWaveform, ...]:
        return () if self.signal is None else self.signal.terms()  # pyright: ignore[reportReturnType]

    def on_step(
        self, weight: Scalar, traces: State, dt: float, target: Mapping[str, Scalar], signal: Scalar
    ) -> tuple[Scalar, State]:
        """Return the weight and traces after a step, whether or not it held a spike.

        A rule that overrides this visits every synapse in every step, after `decayed` and after
        the step's spikes.

        Args:
            weight: The synapse's weight.
            traces: Its traces at the end of the step.
            dt: The step in ms.
            target: The postsynaptic cell's variables then, under the names that `record` takes.
                `"voltage"` is in mV.
            signal: The mean of the rule's `signal` over the step, or 0 if it has none.
        """
        return weight, traces

    @abc.abstractmethod
    def initial_traces(self) -> State:
        """Return each trace's value at time 0."""

    @abc.abstractmethod
    def decayed(self, traces: State, elapsed: Scalar) -> State:
        """Return the traces after `elapsed` ms without a spike."""

    @abc.abstractmethod
    def on_pre(self, weight: Scalar, traces: State) -> tuple[Scalar, State]:
        """Return the weight and traces after a presynaptic spike has arrived."""

    @abc.abstractmethod
    def on_post(self, weight: Scalar, traces: State) -> tuple[Scalar, State]:
        """Return the weight and traces after the target has fired."""


class PairSTDP(AbstractPlasticity):
    """Additive spike-timing-dependent plasticity over all pairs (Song, Miller and Abbott 2000).

    An arrival `t` ms before the target fires adds `a_plus exp(-t / tau_plus)` to the weight, and
    one `t` ms after takes away `a_minus exp(-t / tau_minus)`. A tie counts as before.

    Weights are held between `w_min` and `w_max`. These, `a_plus` and `a_minus` have the unit of the
    weight, and the time constants are in ms.
    """

    tau_plus: Parameter = parameter(20.0, "ms", sign="positive")
    tau_minus: Parameter = parameter(20.0, "ms", sign="positive")
    a_plus: Parameter = parameter(0.01, sign="non-negative")
    a_minus: Parameter = parameter(0.0105, sign="non-negative")
    w_min: Parameter = parameter(0.0, finite=False)
    w_max: Parameter = parameter(1.0, finite=False)

    def __check_init__(self) -> None:
        if not is_traced(self) and (self.w_min > self.w_max).any():
            raise InputError(f"w_min ({self.w_min}) lies above w_max ({self.w_max}).")

    def initial_traces(self) -> State:
        return {"pre": 0.0, "post": 0.0}

    def decayed(self, traces: State, elapsed: Scalar) -> State:
        return {
            "pre": traces["pre"] * jnp.exp(-elapsed / self.tau_plus),
            "post": traces["post"] * jnp.exp(-elapsed / self.tau_minus),
        }

    def on_pre(self, weight: Scalar, traces: State) -> tuple[Scalar, State]:
        weight = jnp.clip(weight - self.a_minus * traces["post"], self.w_min, self.w_max)
        return weight, traces | {"pre": traces["pre"] + 1}

    def on_post(self, weight: Scalar, traces: State) -> tuple[Scalar, State]:
        weight = jnp.clip(weight + self.a_plus * traces["pre"], self.w_min, self.w_max)
        return weight, traces | {"post": traces["post"] + 1}
