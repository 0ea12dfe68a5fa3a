"""Delivery under a surrogate gradient: from every source in every step, fired or not."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...core.clock import Clock
from ...core.currents import State
from ...core.numerics import as_floats, select
from ...core.types import Count
from .links import SpikeLink
from .rings import Ring
from .sources import Schedule
from .spike_buffers import Emission, Epoch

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
    """Spikes on their way to a matrix."""

    head: Count
    due: Float[Array, "ahead sources"]
    """How much of each source's spikes will be received in each step from `head` on."""
    arriving: Float[Array, "steps columns"]
    """The weights that have passed the matrix, for the steps just before `head`."""


class MatrixLink(NamedTuple):
    """Synapses of one delay, as a matrix.

    Spikes wait in a `Queue` and meet the matrix just before they arrive, so a step costs one
    product however long the delay. Given spikes meet it many steps at a time. The target's ring is
    only read as the run begins, and written as it ends.
    """

    link: SpikeLink
    matrix: Float[Array, "sources columns"]
    began: Count
    earlier: Float[Array, "slots+1 columns"]
    """What the ring held for each step from the one at which the run `began`."""

    def _weights(self, head: Count, due: Float[Array, "steps sources"]) -> Array:
        since = head - self.began + jnp.arange(len(due))
        earlier = self.earlier.at[since].get(mode="fill", fill_value=0.0)
        return earlier + jnp.matmul(due, self.matrix, precision="highest")

    def _passed(self, head: Count, due: Float[Array, "ahead sources"], steps: int) -> Queue:
        return Queue(head + steps, due[steps:], self._weights(head, due[:steps]))

    def empty(self, steps: int) -> Queue:
        """Return the queue as a run begins, with what is `arriving` in so many steps."""
        return self._passed(self.began, jnp.zeros((self.link.reach, self.link.sources)), steps)

    def _parts(self, head: Count, when: Array, clock: Clock) -> list[tuple[Array, Array | float]]:
        """Return each step from `head` on that receives a part of the spikes, with that part."""
        link = self.link
        wait, late = link.inbox.waits(when + link.synapses.delay, clock, link.soonest, None)
        place = clock.step - head + wait
        return [(place, 1.0)] if late is None else [(place, 1 - late), (place + 1, late)]

    def send(self, queue: Queue, sent: Emission, epoch: Epoch) -> Queue:
        """Return the queue with this epoch's spikes, and with what is `arriving` in the next."""
        due = jnp.pad(queue.due, ((0, epoch.steps), (0, 0)))
        places, clock = jnp.arange(len(due))[:, None, None], Clock(epoch.numbers[:, None], epoch.dt)
        for place, part in self._parts(queue.head, sent.when, clock):
            due += jnp.where(place == places, part * sent.counts, 0.0).sum(axis=1)
        return self._passed(queue.head, due, epoch.steps)

    def foreseen(
        self, queue: Queue, terminals: State, schedule: Schedule, span: Epoch
    ) -> tuple[Queue, State]:
        """Return the queue with what the given spikes bring in all the steps of `span`."""

        def release(terminals: State, step: Count) -> tuple[State, Array]:
            epoch = Epoch(step, 1, span.dt)
            emitted = schedule.emission(epoch)
            terminals, sent = released(self.link, terminals, emitted, epoch)
            return terminals, (sent.counts / jnp.maximum(emitted.counts, 1))[0]

        steps = schedule.steps - span.first
        amounts = jnp.where((steps >= 0) & (steps < span.steps), 1.0, 0.0)
        if self.link.terminal is not None:
            terminals, factors = jax.lax.scan(release, terminals, span.numbers)
            amounts *= factors.at[steps, schedule.cells].get(mode="clip")
        due = jnp.pad(queue.due, ((0, span.steps), (0, 0)))
        when, clock = jnp.asarray(schedule.when), Clock(span.first + steps, span.dt)
        for place, part in self._parts(queue.head, jax.lax.stop_gradient(when), clock):
            due = due.at[place, schedule.cells].add(part * amounts, mode="drop")
        return self._passed(queue.head, due, span.steps), terminals

    def ring(self, queue: Queue) -> Ring:
        """Return the ring as a run ends. After any step, nothing is due beyond its last slot."""
        inbox = self.link.inbox
        later = self._weights(queue.head, jnp.pad(queue.due, ((0, inbox.slots), (0, 0))))
        due = jnp.concatenate([queue.arriving, later])[: inbox.slots]
        return inbox.holding(due, queue.head - len(queue.arriving))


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
