"""Delivery from every source, fired or not, so that a surrogate gradient reaches silent cells."""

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
