"""Rules by which spikes change a synapse's weight."""

import abc

import jax.numpy as jnp

from ..core.component import Component, Parameter, Scalar, is_traced, parameter
from ..core.currents import State
from ..core.errors import InputError


class AbstractPlasticity(Component):
    """A learning rule, written for one synapse. Its parameters take single values.

    Each synapse keeps its own traces, which are brought up to date only when a spike comes.
    """

    @abc.abstractmethod
    def initial_traces(self) -> State:
        """Each trace's value at time 0."""

    @abc.abstractmethod
    def decayed(self, traces: State, elapsed: Scalar) -> State:
        """The traces after `elapsed` ms without a spike."""

    @abc.abstractmethod
    def on_pre(self, weight: Scalar, traces: State) -> tuple[Scalar, State]:
        """The weight and traces after a presynaptic spike has arrived."""

    @abc.abstractmethod
    def on_post(self, weight: Scalar, traces: State) -> tuple[Scalar, State]:
        """The weight and traces after the target has fired."""


class PairSTDP(AbstractPlasticity):
    """Additive spike-timing-dependent plasticity over all pairs (Song, Miller and Abbott 2000).

    An arrival `t` ms before the target fires adds `a_plus exp(-t / tau_plus)` to the weight, and
    one `t` ms after takes away `a_minus exp(-t / tau_minus)`. A tie counts as before.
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
