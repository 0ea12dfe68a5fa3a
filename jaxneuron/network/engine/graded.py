"""Synapses that follow the presynaptic voltage. With them, an epoch is one step."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...core.currents import State, advanced
from ...core.numerics import as_floats
from ...core.types import Count
from ...stepping.cell import Clock
from ...stimuli.base import Drive
from ...synapses import AbstractGradedSynapse
from .bundles import Synapses


class Transmitted(NamedTuple):
    """What each source has sent in the latest steps, and its synapse's state."""

    currents: Float[Array, "sources slots"]
    """The conductance times the reversal potential."""
    conductances: Float[Array, "sources slots"]
    states: State
    voltage: Float[Array, " sources"]


class GradedLink(eqx.Module):
    """The synapse's state lives with each source, half a step ahead. Delays round to steps."""

    synapses: Synapses
    synapse: AbstractGradedSynapse
    source: int = eqx.field(static=True)
    target: int = eqx.field(static=True)
    share: int = eqx.field(static=True)
    slots: int = eqx.field(static=True)

    def _sent(self, states: State, voltage: Array) -> tuple[Array, Array]:
        conductance, reversal = jax.vmap(lambda s, v: as_floats(self.synapse.transmit(s, v)))(
            states, voltage
        )
        return conductance * reversal, conductance

    def begin(self, voltage: Float[Array, " sources"]) -> Transmitted:
        def at_rest(v: Array) -> State:
            return as_floats(self.synapse.initial_state(v, {"presynaptic": v}))

        states = jax.vmap(at_rest)(voltage)
        currents, conductances = (
            jnp.tile(x[:, None], self.slots) for x in self._sent(states, voltage)
        )
        return Transmitted(currents, conductances, states, voltage)

    def send(
        self, now: Transmitted, voltage: Float[Array, " sources"], clock: Clock
    ) -> Transmitted:
        def advance(state: State, v: Array) -> State:
            signals = {"presynaptic": v}
            middle = advanced(self.synapse.kinetics(state, v, signals), state, clock.dt / 2)
            return as_floats(advanced(self.synapse.kinetics(middle, v, signals), state, clock.dt))

        states = jax.vmap(advance)(now.states, voltage)
        at_mid_step = 1.5 * voltage - 0.5 * now.voltage
        current, conductance = self._sent(states, at_mid_step)
        slot = clock.step % self.slots
        currents = now.currents.at[:, slot].set(current)
        return Transmitted(currents, now.conductances.at[:, slot].set(conductance), states, voltage)

    def received(self, now: Transmitted, row_sources: Int[Array, " rows"], step: Count) -> Drive:
        """The targets' input over `step`, which must have been sent."""
        synapses = self.synapses
        slot = (step - jnp.round(synapses.delays_of()).astype(jnp.int32)) % self.slots
        targets, weights = synapses.columns(), synapses.weights_of()

        def summed(history: Array) -> Array:
            sent = weights * history.at[row_sources[:, None], slot].get(mode="clip")
            return jnp.zeros(self.share).at[targets].add(sent, mode="drop")

        return Drive(summed(now.currents), summed(now.conductances))
