"""Synapses that follow the presynaptic voltage. With them, an epoch is one step."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...core.checks import steps_to_cover
from ...core.clock import Clock
from ...core.component import Parameter, Scalar
from ...core.currents import State, advanced
from ...core.numerics import as_floats
from ...core.types import Count
from ...neurons.calibration import SPIKE_END, spike_voltage
from ...stimuli.base import Drive
from ...synapses import AbstractGradedSynapse
from .bundles import Synapses

# In ms. A mean spike can be narrower than a step, so its synapse takes steps of at most this.
_SUBSTEP = 0.05
# In mV. A cell that shows a mean spike shows no more of its own than this, lest it show two.
_HIGHEST_OWN_VOLTAGE = -30.0


class Transmitted(NamedTuple):
    """What each source has sent in the latest steps, and its synapse's state."""

    currents: Float[Array, "sources slots"]
    """The conductance times the reversal potential."""
    conductances: Float[Array, "sources slots"]
    states: State
    voltage: Float[Array, " sources"]
    since_spike: Float[Array, " sources"] | None = None
    """The ms since each source's last spike, if the sources carry a mean spike."""


class GradedLink(eqx.Module):
    """The synapse's state lives with each source, half a step ahead. Delays round to steps."""

    synapses: Synapses
    synapse: AbstractGradedSynapse
    mean_spike: Parameter | None
    """The sources', in one row or in a row for each, if they carry one."""
    latency: Parameter
    source: int = eqx.field(static=True)
    target: int = eqx.field(static=True)
    shard: int = eqx.field(static=True)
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
        since_spike = None if self.mean_spike is None else jnp.full_like(voltage, jnp.inf)
        return Transmitted(currents, conductances, states, voltage, since_spike)

    def _advanced(self, state: State, presynaptic: Scalar, time: float) -> State:
        v, signals = presynaptic, {"presynaptic": presynaptic}
        middle = advanced(self.synapse.kinetics(state, v, signals), state, time / 2)
        return as_floats(advanced(self.synapse.kinetics(middle, v, signals), state, time))

    def _shown(
        self, now: Transmitted, voltage: Float[Array, " sources"], start: float, dt: float
    ) -> Float[Array, "substeps sources"]:
        """Return what the sources show over `dt` ms that begin `start` ms from now."""
        if self.mean_spike is None or now.since_spike is None:
            return voltage[None]
        count = steps_to_cover(dt, _SUBSTEP)
        since = now.since_spike + (start + dt * (np.arange(count) + 0.5) / count)[:, None]
        axes = (0 if np.ndim(self.mean_spike) > 1 else None, 1)
        spike = jax.vmap(spike_voltage, axes, 1)(self.mean_spike, since)
        return jnp.where(since < SPIKE_END, spike, jnp.minimum(voltage, _HIGHEST_OWN_VOLTAGE))

    def send(
        self, now: Transmitted, voltage: Float[Array, " sources"], clock: Clock
    ) -> Transmitted:
        """Move the synapses to the middle of this step, and enter what they transmit in it."""
        dt = float(clock.dt)
        shown = self._shown(now, voltage, -dt / 2, dt)

        def substep(states: State, presynaptic: Array) -> tuple[State, None]:
            each = jax.vmap(lambda state, v: self._advanced(state, v, dt / len(shown)))
            return each(states, presynaptic), None

        states, _ = jax.lax.scan(substep, now.states, shown)
        at_mid_step = self._shown(now, 1.5 * voltage - 0.5 * now.voltage, 0.0, dt).mean(axis=0)
        current, conductance = self._sent(states, at_mid_step)
        slot = clock.step % self.slots
        return now._replace(
            currents=now.currents.at[:, slot].set(current),
            conductances=now.conductances.at[:, slot].set(conductance),
            states=states,
            voltage=voltage,
        )

    def with_spikes(
        self, now: Transmitted, when: Float[Array, " sources"], dt: float
    ) -> Transmitted:
        """Note the spikes of a step, given the fraction of it at which each source fired."""
        assert now.since_spike is not None
        # A spike is known only once its step is over, so it cannot be shown any sooner.
        fresh = (1 - when) * dt - jnp.maximum(self.latency, dt)
        return now._replace(since_spike=jnp.where(when >= 0, fresh, now.since_spike + dt))

    def received(self, now: Transmitted, row_sources: Int[Array, " rows"], step: Count) -> Drive:
        """Return the targets' input over `step`, which must have been sent."""
        synapses = self.synapses
        slot = (step - jnp.round(synapses.delays_of()).astype(jnp.int32)) % self.slots
        targets, weights = synapses.columns(), synapses.weights_of()

        def summed(history: Array) -> Array:
            sent = weights * history.at[row_sources[:, None], slot].get(mode="clip")
            return jnp.zeros(self.shard).at[targets].add(sent, mode="drop")

        return Drive(summed(now.currents), summed(now.conductances))
