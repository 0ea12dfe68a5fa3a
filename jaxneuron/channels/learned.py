"""A current and a threshold that a small network has learned from a cell."""

from __future__ import annotations

import functools
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import AbstractCurrent, Decay, Gate, Signals, State
from ..core.errors import InputError

# By default an accelerator rounds a product to three digits, in its gradient too.
_dot = functools.partial(jnp.dot, precision="highest")


class LearnedCurrent(AbstractCurrent):
    """One layer of `tanh` units that reads the voltage, filters of it and traces of spikes.

    Its features are the mV above each of `bends`, the filters, the traces, and the traces times
    the first feature, all less `centre`. The current and the rise in threshold are weighted sums
    of the features and the units. A fit of `gif:learned` fills in the tables.

    Attributes:
        v_range: The voltage is clipped to this, the range that the fit saw.
        filter_knees: Each filter follows the mV above its knee, with its time constant.
        most_traces: Each trace jumps by 1 at a spike, and is read up to this size.
        trace_jumps: If given, a trace jumps by its row's weighted sum of the filters and 1. So
            a spike can leave more behind after a deep rest, as when it lets in more calcium.
        filter_taus: Those time constants, in ms.
        trace_taus: The time constants of the traces, in ms.
        unit_weights: For each unit, a row of weights on the features.
        unit_biases: Added to each unit's input.
        current_weights: The pA that each feature, and then each unit, adds to the current.
        threshold_weights: The mV that each adds to the threshold.
    """

    v_range: Parameter = parameter((-100.0, 0.0), "mV", ndim=1)
    bends: Parameter = parameter((-100.0,), "mV", ndim=1)
    filter_knees: Parameter = parameter((-100.0,), "mV", ndim=1)
    filter_taus: Parameter = parameter((10.0,), "ms", sign="positive", ndim=1)
    trace_taus: Parameter = parameter((10.0,), "ms", sign="positive", ndim=1)
    most_traces: Parameter = parameter((1.0,), ndim=1)
    centre: Parameter = parameter((0.0,) * 4, ndim=1)
    unit_weights: Parameter = parameter(((0.0,) * 4,), ndim=2)
    unit_biases: Parameter = parameter((0.0,), ndim=1)
    current_weights: Parameter = parameter((0.0,) * 5, "pA", ndim=1)
    threshold_weights: Parameter = parameter((0.0,) * 5, "mV", ndim=1)
    trace_jumps: Parameter = parameter(None, ndim=2)
    follows_spikes: ClassVar[bool] = True
    physiological: ClassVar[bool] = False

    def __check_init__(self) -> None:
        filters, traces = self.filter_taus.shape[-1], self.trace_taus.shape[-1]
        features, units = self.bends.shape[-1] + filters + 2 * traces, self.unit_biases.shape[-1]
        wanted = {
            "v_range": (2,),
            "filter_knees": (filters,),
            "most_traces": (traces,),
            "centre": (features,),
            "unit_weights": (units, features),
            "current_weights": (features + units,),
            "threshold_weights": (features + units,),
        }
        if self.trace_jumps is not None:
            wanted["trace_jumps"] = (traces, filters + 1)
        for name, shape in wanted.items():
            if (found := getattr(self, name).shape[-len(shape) :]) != shape:
                raise InputError(f"LearnedCurrent.{name} needs the shape {shape}, not {found}.")

    def _above(self, knees: Parameter, v: Scalar) -> Array:
        lowest, highest = self.v_range
        return jnp.maximum(jnp.clip(v, lowest, highest) - knees, 0.0)

    def features(self, state: State, v: Scalar) -> Float[Array, " features"]:
        bent, traces = self._above(self.bends, v), jnp.minimum(state["traces"], self.most_traces)
        if self.trace_jumps is not None:
            # Only then can a trace be negative, and the test slows a step by more than half.
            traces = jnp.maximum(traces, -self.most_traces)
        return jnp.concatenate([bent, state["filters"], traces, traces * bent[0]]) - self.centre

    def _weighted(self, weights: Parameter, state: State, v: Scalar) -> Scalar:
        features = self.features(state, v)
        units = jnp.tanh(_dot(self.unit_weights, features) + self.unit_biases)
        count = len(features)
        return _dot(weights[:count], features) + _dot(weights[count:], units)

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return {"filters": self._above(self.filter_knees, v), "traces": 0 * self.trace_taus}

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {
            "filters": Gate.from_tau(self._above(self.filter_knees, v), self.filter_taus),
            "traces": Decay.from_tau(0.0, self.trace_taus),
        }

    def after_spike(self, state: State) -> State:
        jumps = 1.0
        if self.trace_jumps is not None:
            jumps = _dot(self.trace_jumps[:, :-1], state["filters"]) + self.trace_jumps[:, -1]
        return state | {"traces": state["traces"] + jumps}

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return self._weighted(self.current_weights, state, v)

    def threshold_shift(self, state: State, v: Scalar) -> Scalar:
        return self._weighted(self.threshold_weights, state, v)
