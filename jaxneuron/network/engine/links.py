"""Carrying the spikes of the cells that fired through synapses of fixed weight."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.clock import Clock
from ...core.component import Parameter
from ...core.currents import State
from ...core.numerics import as_floats
from ...solve.events import looked_up
from ...synapses import AbstractSpikingSynapse
from .bundles import Synapses
from .rings import Inbox, Ring
from .spike_buffers import Epoch, Fired, SpikeBuffer, for_each_batch
from .tables import for_each_row


def with_latency(spikes: Fired, latency: Parameter | None, dt: float) -> Float[Array, " batch"]:
    """Return the steps from the start of each spike's own step to its date."""
    if latency is None:
        return spikes.when
    own = jnp.asarray(latency).at[spikes.cells].get(mode="clip") if np.ndim(latency) else latency
    return spikes.when + own / dt


class _Sending(NamedTuple):
    link: "SpikeLink"
    target_clocks: Clock | None


class _Batch(NamedTuple):
    sending: _Sending
    spikes: Fired
    released: Float[Array, " batch"] | None


class SpikeLink(eqx.Module):
    synapses: Synapses
    inbox: Inbox
    terminal: AbstractSpikingSynapse | None
    """The synapse, if it has short-term plasticity. An epoch is then one step."""
    latency: Parameter | None
    """The sources', if they have any."""
    soonest: Parameter
    """No spike is received earlier than this many steps after its own."""
    source: int = eqx.field(static=True)
    target: int = eqx.field(static=True)
    sources: int = eqx.field(static=True)
    reach: int = eqx.field(static=True)
    """No spike is received later than this many steps after its own."""
    repeats: int = eqx.field(static=True)
    """No source fires more often than this in one epoch."""

    def terminals_at_rest(self) -> State:
        terminal = {} if self.terminal is None else as_floats(self.terminal.initial_terminal())
        return jax.tree.map(lambda x: jnp.full(self.sources, x), terminal)

    def _release(self, terminals: State, spikes: Fired, dt: float) -> tuple[State, Array | None]:
        if self.terminal is None:
            return terminals, None
        own = jax.tree.map(lambda x: x.at[spikes.cells].get(mode="clip"), terminals)
        times = Clock(spikes.steps, dt).start + spikes.when * dt
        spent, released = as_floats(jax.vmap(self.terminal.release)(own, times))
        return jax.tree.map(
            lambda x, new: x.at[spikes.cells].set(new, mode="drop"), terminals, spent
        ), released

    def send(
        self,
        ring: Ring,
        terminals: State,
        buffer: SpikeBuffer,
        epoch: Epoch,
        target_clocks: Clock | None,
    ) -> tuple[Ring, State]:
        dt = epoch.dt

        def deposit(waiting: Array, batch: _Batch, which: Array, rows: Array) -> Array:
            (link, target_clocks), spikes, released = batch
            synapses, weights = link.synapses, link.synapses.weights_of(rows)
            return link.inbox.deposit(
                waiting,
                synapses.columns(rows),
                weights if released is None else weights * looked_up(released, which)[:, None],
                looked_up(spikes.when, which)[:, None] + synapses.delays_of(rows),
                Clock(looked_up(spikes.steps, which)[:, None], dt),
                link.soonest,
                target_clocks,
            )

        def send_batch(
            now: tuple[Array, State], sending: _Sending, spikes: Fired
        ) -> tuple[Array, State]:
            (waiting, terminals), link = now, sending.link
            terminals, released = link._release(terminals, spikes, dt)
            dated = spikes._replace(when=with_latency(spikes, link.latency, dt))
            table, batch = link.synapses.table.own, _Batch(sending, dated, released)
            return for_each_row(
                deposit, table, spikes.cells, link.repeats, waiting, batch
            ), terminals

        now, sending = (ring.waiting, terminals), _Sending(self, target_clocks)
        waiting, terminals = for_each_batch(send_batch, buffer, self.sources, epoch, now, sending)
        return ring._replace(waiting=waiting), terminals
