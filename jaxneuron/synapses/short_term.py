"""Facilitation and depression as in Markram, Wang and Tsodyks (1998), and NCS's synapse."""

from __future__ import annotations

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import Drift, Signals, State
from .base import AbstractSpikingSynapse, remaining
from .decaying import ExponentialConductance, ExponentialCurrent


def released_fractions(
    times: Float[np.ndarray, " spikes"],
    terminals: Int[np.ndarray, " spikes"],
    use: float,
    tau_recovery: float,
    tau_facilitation: float,
) -> Float[np.ndarray, " spikes"]:
    """Return `u * R` for spikes in order of time: `release` for a fit's data, without tracing."""
    fractions, states = [], {}
    for time, terminal in zip(times.tolist(), terminals.tolist(), strict=True):
        u, spent, last_spike = states.get(terminal, (0.0, 0.0, time))
        u = use + (1 - use) * u * math.exp((last_spike - time) / tau_facilitation)
        resources = 1 - spent * math.exp((last_spike - time) / tau_recovery)
        fractions.append(u * resources)
        states[terminal] = u, 1 - resources + u * resources, time
    return np.array(fractions)


class AbstractTsodyksMarkram(AbstractSpikingSynapse):
    use: Parameter = parameter(0.5, sign="non-negative")
    tau_recovery: Parameter = parameter(800.0, "ms", sign="non-negative")
    tau_facilitation: Parameter = parameter(0.0, "ms", sign="non-negative")

    def initial_terminal(self) -> State:
        return {"u": 0.0, "spent": 0.0, "last_spike": 0.0}

    def release(self, terminal: State, time: Scalar) -> tuple[State, Scalar]:
        elapsed = jnp.abs(time - terminal["last_spike"])
        u = self.use + (1 - self.use) * terminal["u"] * remaining(elapsed, self.tau_facilitation)
        resources = 1 - terminal["spent"] * remaining(elapsed, self.tau_recovery)
        released = jnp.minimum(u, 1.0) * resources
        return {"u": u, "spent": 1 - resources + released, "last_spike": time}, released


class TsodyksMarkramConductance(AbstractTsodyksMarkram, ExponentialConductance):
    """An `ExponentialConductance` that each spike raises by `weight * u * R`.

    At a spike, `u` first grows by `use (1 - u)`, and the share `u` of the resources `R` is then
    spent. Between spikes `u` decays to 0 with `tau_facilitation`, and `R` recovers to 1 with
    `tau_recovery`. A time constant of 0 turns its effect off.

    This is the model of Tsodyks and Markram. Times are in ms, the
    weight in nS and `reversal` in mV.
    """


class TsodyksMarkramCurrent(AbstractTsodyksMarkram, ExponentialCurrent):
    """An `ExponentialCurrent` that each spike raises by `weight * u * R` pA.

    `u` and `R` facilitate and depress as in a `TsodyksMarkramConductance`, with the same `use`,
    `tau_facilitation` and `tau_recovery`.
    """


_LONG_AGO = -1e9


def _sample(values: Float[Array, " samples"], position: Array) -> Array:
    return jnp.interp(position, jnp.arange(len(values), dtype=float), values, right=0.0)


class WaveformSynapse(AbstractSpikingSynapse):
    """Each arrival plays `weight * u * R * waveform` nS, and arrivals add.

    With D the time since the terminal's last spike, `u = use + (1 - use) u exp(-D / tau_F)`,
    then `R = 1 + (R (1 - u) - 1) exp(-D / tau_D)`. A time constant of 0 turns its effect off.
    The waveform has a sample every `dt` ms and is interpolated linearly.

    `tau_F` and `tau_D` are `tau_facilitation` and `tau_depression`, in ms. The conductance pulls
    the voltage towards `reversal` mV. This is the synapse of the NeoCortical Simulator.
    """

    waveform: Parameter = parameter(ndim=1)
    dt: Parameter = parameter(0.1, "ms", sign="positive")
    reversal: Parameter = parameter(0.0, "mV")
    use: Parameter = parameter(1.0, sign="positive")
    tau_facilitation: Parameter = parameter(0.0, "ms", sign="non-negative")
    tau_depression: Parameter = parameter(0.0, "ms", sign="non-negative")
    sampled_by_maps: ClassVar[bool] = True

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        # `planned` holds the conductance still to come, from the moment when `age` was 0.
        return {"age": 0.0, "planned": jnp.zeros(len(self.waveform))}

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> dict[str, Drift]:
        return {"age": Drift(1.0), "planned": Drift(0.0)}

    def receive(self, state: State, weight: Scalar, v: Scalar) -> State:
        ahead = jnp.arange(len(self.waveform), dtype=float) + state["age"] / self.dt
        planned = _sample(state["planned"], ahead) + weight * self.waveform
        # Resampling smooths a little, so it happens only when something arrives.
        arrived = weight != 0
        return {
            "age": jnp.where(arrived, 0.0, state["age"]),
            "planned": jnp.where(arrived, planned, state["planned"]),
        }

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return _sample(state["planned"], state["age"] / self.dt) * (self.reversal - v)

    def initial_terminal(self) -> State:
        return {"u": 0.0, "R": 1.0, "last_spike": _LONG_AGO}

    def release(self, terminal: State, time: Scalar) -> tuple[State, Scalar]:
        elapsed = time - terminal["last_spike"]
        u = self.use + (1 - self.use) * terminal["u"] * remaining(elapsed, self.tau_facilitation)
        resources = 1 + (terminal["R"] * (1 - u) - 1) * remaining(elapsed, self.tau_depression)
        return {"u": u, "R": resources, "last_spike": time}, u * resources
