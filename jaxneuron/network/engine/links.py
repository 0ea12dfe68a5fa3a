"""Carrying spikes through synapses of fixed weight: from the cells that fired, or from all."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...core.clock import Clock
from ...core.component import Parameter
from ...core.currents import State
from ...core.numerics import as_floats, select
from ...core.types import Count
from ...solve.events import looked_up
from ...synapses import AbstractSpikingSynapse
from .bundles import Synapses
from .rings import Inbox, Ring
from .spike_buffers import Emission, Epoch, Fired, SpikeBuffer, for_each_batch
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
    repeats: int = eqx.field(static=True)
    """No source fires more often than this in one step."""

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
        dt, most = epoch.dt, epoch.steps * self.repeats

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
            return for_each_row(deposit, table, spikes.cells, most, waiting, batch), terminals

        now, sending = (ring.waiting, terminals), _Sending(self, target_clocks)
        waiting, terminals = for_each_batch(send_batch, buffer, self.sources, epoch, now, sending)
        return ring._replace(waiting=waiting), terminals


# A product with a matrix takes about as long for this many entries as one synapse does alone.
_ENTRIES_PER_SYNAPSE = 50


def released(
    link: SpikeLink, terminals: State, emitted: Emission, epoch: Epoch
) -> tuple[State, Emission]:
    """Return the terminals after this epoch, and how much each has released and when."""
    counts, when = emitted
    if link.terminal is not None:
        times = Clock(epoch.first, epoch.dt).start + when[0] * epoch.dt
        spent, factors = as_floats(jax.vmap(link.terminal.release)(terminals, times))
        terminals, counts = select(counts[0] > 0, spent, terminals), counts * factors
    return terminals, Emission(
        counts, when if link.latency is None else when + link.latency / epoch.dt
    )


class TableLink(NamedTuple):
    """Synapses that are sparse or differ in delay. Each adds to the target's ring in every step."""

    link: SpikeLink
    row_sources: Int[Array, " rows"]

    def send(self, ring: Ring, sent: Emission, epoch: Epoch, target_clocks: Clock | None) -> Ring:
        def by_row(values: Float[Array, "steps sources"]) -> Float[Array, "steps rows 1"]:
            return values.at[:, self.row_sources, None].get(mode="fill", fill_value=0.0)

        synapses = self.link.synapses
        waiting = self.link.inbox.deposit(
            ring.waiting,
            synapses.columns(),
            synapses.weights_of() * by_row(sent.counts),
            by_row(sent.when) + synapses.delays_of(),
            Clock(epoch.numbers[:, None, None], epoch.dt),
            self.link.soonest,
            target_clocks,
        )
        return ring._replace(waiting=waiting)


class Queue(NamedTuple):
    """How much of each source's spikes will be received in each step from `head` on."""

    head: Count
    due: Float[Array, "slots+1 sources"]


class MatrixLink(NamedTuple):
    """Synapses of one delay, as a matrix.

    Spikes wait in a `Queue` and meet the matrix as they arrive, so a step costs one product however
    long the delay. The target's ring is only read as the run begins, and written as it ends.
    """

    link: SpikeLink
    matrix: Float[Array, "sources columns"]
    began: Count
    earlier: Float[Array, "slots+1 columns"]
    """What the ring held for each step from the one at which the run `began`."""

    def empty(self) -> Queue:
        return Queue(self.began, jnp.zeros((len(self.earlier), self.link.sources)))

    def send(self, queue: Queue, sent: Emission, epoch: Epoch) -> Queue:
        link, due, clock = self.link, queue.due, Clock(epoch.numbers[:, None], epoch.dt)
        wait, late = link.inbox.waits(sent.when + link.synapses.delay, clock, link.soonest, None)
        place, places = clock.step - queue.head + wait, jnp.arange(len(due))[:, None, None]
        parts = [sent.counts] if late is None else [sent.counts * (1 - late), sent.counts * late]
        for later, part in enumerate(parts):
            due += jnp.where(place + later == places, part, 0.0).sum(axis=1)
        return queue._replace(due=due)

    def _arriving(self, queue: Queue, steps: int) -> Float[Array, "steps columns"]:
        since = queue.head - self.began + jnp.arange(steps)
        earlier = self.earlier.at[since].get(mode="fill", fill_value=0.0)
        return earlier + jnp.matmul(queue.due[:steps], self.matrix, precision="highest")

    def collect(self, queue: Queue, steps: int) -> tuple[Queue, dict[str, Array]]:
        """Return the queue after this many steps, and what arrives at each site in each."""
        rest = jnp.pad(queue.due[steps:], ((0, steps), (0, 0)))
        return Queue(queue.head + steps, rest), self.link.inbox.by_site(
            self._arriving(queue, steps)
        )

    def ring(self, queue: Queue) -> Ring:
        """Return the ring as a run ends. After any step, nothing is due beyond its last slot."""
        inbox = self.link.inbox
        return inbox.holding(self._arriving(queue, inbox.slots), queue.head)


def dense_link(
    link: SpikeLink, ring: Ring, step: Count, has_target_clocks: bool
) -> MatrixLink | TableLink:
    """Return a link's synapses as a matrix where that is faster, and otherwise as its table."""
    synapses, table = link.synapses, link.synapses.table.own
    sources, columns = table.row_keys(), synapses.columns()
    shape = link.sources, link.inbox.columns
    is_uniform = "delay" not in table.fields and not has_target_clocks
    if not is_uniform or shape[0] * shape[1] > _ENTRIES_PER_SYNAPSE * columns.size:
        return TableLink(link, sources)
    weights = jnp.broadcast_to(synapses.weights_of(), columns.shape)
    matrix = jnp.zeros(shape).at[sources[:, None], columns].add(weights, mode="drop")
    return MatrixLink(link, matrix, step, link.inbox.due(ring, step))
