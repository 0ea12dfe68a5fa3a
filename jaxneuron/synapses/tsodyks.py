"""Facilitation and depression as in Markram, Wang and Tsodyks (1998)."""

from __future__ import annotations

import jax.numpy as jnp

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import State
from .base import AbstractSpikingSynapse, remaining
from .decaying import ExponentialConductance, ExponentialCurrent


class _AbstractTsodyksMarkram(AbstractSpikingSynapse):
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


class TsodyksMarkramConductance(_AbstractTsodyksMarkram, ExponentialConductance):
    """An `ExponentialConductance` that each spike raises by `weight * u * R`.

    At a spike, `u` first grows by `use (1 - u)`, and the share `u` of the resources `R` is then
    spent. Between spikes `u` decays to 0 with `tau_facilitation`, and `R` recovers to 1 with
    `tau_recovery`. A time constant of 0 turns its effect off.

    This is the model of Tsodyks and Markram. Times are in ms, the
    weight in nS and `reversal` in mV.
    """


class TsodyksMarkramCurrent(_AbstractTsodyksMarkram, ExponentialCurrent):
    """An `ExponentialCurrent` that each spike raises by `weight * u * R` pA.

    `u` and `R` facilitate and depress as in a `TsodyksMarkramConductance`, with the same `use`,
    `tau_facilitation` and `tau_recovery`.
    """
