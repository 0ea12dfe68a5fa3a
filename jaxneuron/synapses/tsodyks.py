"""Facilitation and depression as in Markram, Wang and Tsodyks (1998)."""

import jax.numpy as jnp

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import State
from .decaying import ExponentialConductance, ExponentialCurrent


def _release(
    synapse: "TsodyksMarkramConductance | TsodyksMarkramCurrent", terminal: State, time: Scalar
) -> tuple[State, Scalar]:
    def remaining(tau: Scalar) -> Scalar:
        elapsed = jnp.abs(time - terminal["last_spike"])
        return jnp.where(tau > 0, jnp.exp(-elapsed / jnp.where(tau > 0, tau, 1.0)), 0.0)

    u = synapse.use + (1 - synapse.use) * terminal["u"] * remaining(synapse.tau_facilitation)
    resources = 1 - terminal["spent"] * remaining(synapse.tau_recovery)
    released = jnp.minimum(u, 1.0) * resources
    return {"u": u, "spent": 1 - resources + released, "last_spike": time}, released


class TsodyksMarkramConductance(ExponentialConductance):
    """An `ExponentialConductance` that each spike raises by `weight * u * R`.

    At a spike, `u` first grows by `use (1 - u)`, and the share `u` of the resources `R` is then
    spent. Between spikes `u` decays to 0 and `R` recovers to 1. A time constant of 0 turns its
    effect off.
    """

    use: Parameter = parameter(0.5, sign="non-negative")
    tau_recovery: Parameter = parameter(800.0, "ms", sign="non-negative")
    tau_facilitation: Parameter = parameter(0.0, "ms", sign="non-negative")

    def initial_terminal(self) -> State:
        return {"u": 0.0, "spent": 0.0, "last_spike": 0.0}

    def release(self, terminal: State, time: Scalar) -> tuple[State, Scalar]:
        return _release(self, terminal, time)


class TsodyksMarkramCurrent(ExponentialCurrent):
    """An `ExponentialCurrent` with the plasticity of a `TsodyksMarkramConductance`."""

    use: Parameter = parameter(0.5, sign="non-negative")
    tau_recovery: Parameter = parameter(800.0, "ms", sign="non-negative")
    tau_facilitation: Parameter = parameter(0.0, "ms", sign="non-negative")

    def initial_terminal(self) -> State:
        return {"u": 0.0, "spent": 0.0, "last_spike": 0.0}

    def release(self, terminal: State, time: Scalar) -> tuple[State, Scalar]:
        return _release(self, terminal, time)
