"""How a projection carries spikes, or a graded signal, to a device's share of its targets."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..core.component import Parameter
from ..core.currents import State, advanced
from ..core.numerics import as_floats, select
from ..solve.events import batch_for, for_each_spike
from ..stepping.base import AbstractStepper, Share
from ..stepping.cell import Clock
from ..stimuli.base import Drive
from ..synapses import AbstractGradedSynapse, AbstractSpikingSynapse
from .sources import Output
from .wiring import Table


class _AbstractLink(eqx.Module):
    table: Table
    weights: Parameter
    source: str = eqx.field(static=True)
    target: str = eqx.field(static=True)
    share: int = eqx.field(static=True)
    slots: int = eqx.field(static=True)


def _weights(table: Table, weights: Parameter, rows: Array | slice) -> Array:
    return weights if table.synapse is None else weights[table.synapse[0, rows]]


def _delays(table: Table, rows: Array | slice) -> Array:
    delay = jnp.asarray(table.delay[0])
    return (delay[rows] if delay.ndim else delay).astype(float)


class InFlight(NamedTuple):
    ring: Float[Array, " slots*share"]
    """The weight that each target will receive, in a slot per step of delay."""
    terminals: State


class _Volley(NamedTuple):
    """The spikes of one step, by row of the table."""

    table: Table
    weights: Parameter
    when: Output
    released: Float[Array, " rows"] | None
    step: Array
    target_clocks: Clock | None


class SpikeLink(_AbstractLink):
    """Future arrivals wait in a ring. The target's stepper says in which steps it receives them."""

    synapse: AbstractSpikingSynapse
    latency: Parameter
    """The sources', if they have any."""
    stepper: AbstractStepper
    site: str = eqx.field(static=True)
    sources: int = eqx.field(static=True)
    is_foreseen: bool = eqx.field(static=True)
    """Whether a step's spikes are sent before the step is taken, as given ones can be."""
    on_grid: bool = eqx.field(static=True)
    """Whether every arrival falls on a step, so that none needs sharing between two."""

    def begin(self) -> InFlight:
        terminal = as_floats(self.synapse.initial_terminal())
        terminals = jax.tree.map(lambda x: jnp.full(self.sources, x), terminal)
        return InFlight(jnp.zeros(self.slots * self.share), terminals)

    def collect(self, now: InFlight, clock: Clock) -> tuple[InFlight, Float[Array, " share"]]:
        start = clock.step % self.slots * self.share
        arrived = jax.lax.dynamic_slice(now.ring, (start,), (self.share,))
        # Reading `arrived` here orders the write after the read, so the ring is not copied.
        ring = jax.lax.dynamic_update_slice(now.ring, 0 * arrived, (start,))
        return now._replace(ring=ring), arrived

    def send(
        self, now: InFlight, when: Output, clock: Clock, target_clocks: Clock | None
    ) -> InFlight:
        terminals, released = now.terminals, None
        if terminals:
            times = clock.start + when * clock.dt
            spent, released = jax.vmap(self.synapse.release)(terminals, times)
            released = jnp.asarray(released)
            terminals = select(when >= 0, spent, terminals)
        if self.latency is not None:
            when = jnp.where(when >= 0, when + self.latency / clock.dt, when)
        if (row_sources := self.table.source) is not None:
            when, released = jax.tree.map(lambda x: x[row_sources[0]], (when, released))
        dt = float(clock.dt)

        def deposit(ring: Array, volley: _Volley, rows: Array, ranks: Array) -> Array:
            return self._deposit(ring, volley, rows, Clock(volley.step, dt))

        volley = _Volley(self.table, self.weights, when, released, clock.step, target_clocks)
        ring = for_each_spike(deposit, when >= 0, batch_for(len(when), dt), now.ring, volley)
        return InFlight(ring, terminals)

    def _deposit(self, ring: Array, volley: _Volley, rows: Int[Array, " k"], clock: Clock) -> Array:
        real, rows = rows < len(volley.when), jnp.minimum(rows, len(volley.when) - 1)
        targets = jnp.asarray(volley.table.target[0, rows])
        weights = _weights(volley.table, volley.weights, rows)
        if volley.released is not None:
            weights = weights * volley.released[rows, None]
        ahead = volley.when[rows, None] + _delays(volley.table, rows)
        own = jax.tree.map(lambda x: x.at[targets].get(mode="clip"), volley.target_clocks)
        soonest = 0 if self.is_foreseen else 1
        if self.on_grid:
            shares = [Share(jnp.round(ahead), 1.0)]
        else:
            shares = self.stepper.shares(ahead, clock, own)
        for steps, part in shares:
            slot = (clock.step + jnp.maximum(steps, soonest).astype(jnp.int32)) % self.slots
            index = jnp.where(
                real[:, None] & (targets < self.share), slot * self.share + targets, len(ring)
            )
            ring = ring.at[index].add(jnp.broadcast_to(weights * part, index.shape), mode="drop")
        return ring


class Transmitted(NamedTuple):
    """What each source has sent in the latest steps, and its synapse's state."""

    currents: Float[Array, "slots sources"]
    """The conductance times the reversal potential."""
    conductances: Float[Array, "slots sources"]
    states: State
    voltage: Float[Array, " sources"]


class GradedLink(_AbstractLink):
    """The synapse's state lives with each source, half a step ahead. Delays round to steps."""

    synapse: AbstractGradedSynapse

    def _sent(self, states: State, voltage: Array) -> tuple[Array, Array]:
        conductance, reversal = jax.vmap(lambda s, v: as_floats(self.synapse.transmit(s, v)))(
            states, voltage
        )
        return conductance * reversal, conductance

    def begin(self, voltage: Float[Array, " sources"]) -> Transmitted:
        def at_rest(v: Array) -> State:
            return as_floats(self.synapse.initial_state(v, {"presynaptic": v}))

        states = jax.vmap(at_rest)(voltage)
        currents, conductances = (jnp.tile(x, (self.slots, 1)) for x in self._sent(states, voltage))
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
        currents, conductances = (
            now.currents.at[slot].set(current),
            now.conductances.at[slot].set(conductance),
        )
        return Transmitted(currents, conductances, states, voltage)

    def received(self, now: Transmitted, clock: Clock) -> Drive:
        """The targets' input over the latest step that was sent."""
        assert self.table.source is not None
        everything = slice(None)
        slot = (
            clock.step - jnp.round(_delays(self.table, everything)).astype(jnp.int32)
        ) % self.slots
        sources, targets = self.table.source[0][:, None], self.table.target[0]
        weights = _weights(self.table, self.weights, everything)

        def summed(history: Array) -> Array:
            return (
                jnp.zeros(self.share).at[targets].add(weights * history[slot, sources], mode="drop")
            )

        return Drive(summed(now.currents), summed(now.conductances))
