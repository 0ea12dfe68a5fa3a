"""How a projection carries spikes, or a graded signal, to a device's share of its targets."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.currents import advanced
from ..core.numerics import as_floats, select
from ..solve.events import batch_for, for_each_spike
from .groups import Clock
from .wiring import Table


class _AbstractLink(eqx.Module):
    table: Table
    weights: Any
    synapse: Any
    source: str = eqx.field(static=True)
    target: str = eqx.field(static=True)
    site: str = eqx.field(static=True)
    sources: int = eqx.field(static=True)
    share: int = eqx.field(static=True)
    slots: int = eqx.field(static=True)

    def weights_of(self, rows: Any) -> Array:
        return (
            self.weights
            if self.table.synapse is None
            else self.weights[self.table.synapse[0, rows]]
        )

    def delays_of(self, rows: Any) -> Array:
        delay = self.table.delay[0]
        return (delay[rows] if delay.ndim else delay).astype(float)


class SpikeLink(_AbstractLink):
    """Future arrivals wait in a ring with a slot per step of delay.

    An arrival between two steps is shared between them. That keeps the scheme second order and
    lets gradients follow spike times. A map feels a spike from the next iteration on.
    """

    to_map: bool = eqx.field(static=True)
    on_grid: bool = eqx.field(static=True)

    def begin(self) -> Any:
        terminal = as_floats(self.synapse.initial_terminal())
        terminals = jax.tree.map(lambda x: jnp.full(self.sources, x), terminal)
        return jnp.zeros(self.slots * self.share), terminals

    def collect(self, state: Any, clock: Clock) -> tuple[Any, Array]:
        ring, terminals = state
        start = clock.step % self.slots * self.share
        arrived = jax.lax.dynamic_slice(ring, (start,), (self.share,))
        # Reading `arrived` here orders the write after the read, so the ring is not copied.
        return (jax.lax.dynamic_update_slice(ring, 0 * arrived, (start,)), terminals), arrived

    def send(self, state: Any, when: Array, clock: Clock) -> Any:
        ring, terminals = state
        fired, amount = when >= 0, None
        if terminals:
            released, amount = jax.vmap(self.synapse.release)(
                terminals, clock.span[0] + when * clock.dt
            )
            terminals = select(fired, released, terminals)
        if self.table.source is not None:
            when, fired, amount = jax.tree.map(
                lambda x: x[self.table.source[0]], (when, fired, amount)
            )
        operands = (self._arrays(), when, amount, clock.step)
        ring = for_each_spike(self._deposit, fired, batch_for(len(fired), clock.dt), ring, operands)
        return ring, terminals

    def _arrays(self) -> Any:
        return self.table, self.weights

    def _deposit(self, ring: Array, operands: Any, rows: Array, _: Array) -> Array:
        arrays, when, amount, step = operands
        link = eqx.tree_at(SpikeLink._arrays, self, arrays)
        real, rows = rows < len(when), jnp.minimum(rows, len(when) - 1)
        targets = link.table.target[0, rows]
        weights = link.weights_of(rows) * (1.0 if amount is None else amount[rows, None])
        ahead = jnp.maximum(when[rows, None] + link.delays_of(rows) - (not self.to_map), 0.0)
        whole = jnp.floor(ahead + (0.5 if self.on_grid else 0.0))
        late = ahead - whole
        for offset, part in [(1, 1.0)] if self.on_grid else [(1, 1 - late), (2, late)]:
            index = (step + offset + whole.astype(jnp.int32)) % self.slots * self.share + targets
            index = jnp.where(real[:, None] & (targets < self.share), index, len(ring))
            ring = ring.at[index].add(jnp.broadcast_to(weights * part, index.shape), mode="drop")
        return ring


class GradedLink(_AbstractLink):
    """The synapse's state lives with each source, half a step ahead. Delays round to steps."""

    def _transmitted(self, states: Any, voltage: Array) -> Array:
        def one(state: Any, v: Array) -> Array:
            conductance, reversal = self.synapse.transmit(state, v)
            return jnp.stack(as_floats([conductance * reversal, conductance]))

        return jax.vmap(one, out_axes=1)(states, voltage)

    def begin(self, voltage: Array) -> Any:
        states = jax.vmap(lambda v: as_floats(self.synapse.initial_state(v, {"presynaptic": v})))(
            voltage
        )
        return (
            jnp.repeat(self._transmitted(states, voltage)[None], self.slots, axis=0),
            states,
            voltage,
        )

    def couple(self, state: Any, voltage: Array, clock: Clock) -> tuple[Any, Any]:
        """The targets' input over this step, as (current, conductance)."""
        history, states, previous = state

        def advance(state: Any, v: Array) -> Any:
            signals = {"presynaptic": v}
            middle = advanced(self.synapse.kinetics(state, v, signals), state, clock.dt / 2)
            return as_floats(advanced(self.synapse.kinetics(middle, v, signals), state, clock.dt))

        states = jax.vmap(advance)(states, voltage)
        now = self._transmitted(states, 1.5 * voltage - 0.5 * previous)
        history = history.at[clock.step % self.slots].set(now)
        everything = slice(None)
        slot = (clock.step - jnp.round(self.delays_of(everything)).astype(jnp.int32)) % self.slots
        sources, targets = self.table.source[0][:, None], self.table.target[0]
        sums = [
            jnp.zeros(self.share)
            .at[targets]
            .add(self.weights_of(everything) * history[slot, k, sources], mode="drop")
            for k in (0, 1)
        ]
        return (history, states, voltage), tuple(sums)
