"""Synapses whose weights change. Each is visited only when one of its two cells has fired.

An axon is a source with one delay. With plasticity, an epoch is one step.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...core.clock import Clock
from ...core.compiler import fusion_barrier
from ...core.component import Parameter
from ...core.currents import State
from ...core.loops import Carry, Constants
from ...core.numerics import as_floats, select
from ...core.types import Count
from ...neurons.base import SLIVER
from ...solve.events import batch_for, for_each_spike, looked_up
from ...stimuli.base import AbstractPieces
from ..plasticity import AbstractPlasticity
from .bundles import Bundle, in_steps
from .layout import Divided
from .links import with_latency
from .rings import Inbox, Ring
from .spike_buffers import SILENT, Epoch, Fired, Output, SpikeBuffer, for_each_batch
from .tables import Entries, Table, for_each_row, local_devices, on_devices, tabulate

# A synapse's last event is dated in blocks of this many steps and steps since, both exact enough
# in float32 however long the run.
_BLOCK = 4096


class Axons(NamedTuple):
    sources: Int[np.ndarray, " axons"]
    delays: Int[np.ndarray, " axons"]
    """In steps."""
    outgoing: Divided[Table]
    """By axon: each synapse's column, and its number in the order of the weights."""
    incoming: Divided[Table]
    """By target: each synapse's place in `outgoing`, and its axon."""


def _incoming(outgoing: list[Table], bundle: Bundle) -> list[Table]:
    shard, entries = bundle.target.shard, []
    for device, table in zip(local_devices(bundle.mesh), outgoing, strict=True):
        columns = np.ravel(table.fields["column"])
        places = np.flatnonzero(columns != bundle.blank_column)
        axons = np.searchsorted(table.first, places // table.shape[1], "right") - 1
        fields = {"place": places, "axon": axons}
        targets = columns[places].astype(np.int32) % shard
        entries.append(Entries(np.full(len(places), device), targets, fields.copy))
    past_all = np.asarray(np.prod(outgoing[0].shape), np.int32)
    return tabulate(lambda: entries, shard, {"place": past_all, "axon": 0 * past_all}, bundle.mesh)


def axons_of(bundle: Bundle) -> Axons:
    sources, delays, placed = [], [], []
    for projection in bundle.projections:
        own, targets = projection.wiring.edges()
        sources.append(own + projection.source.offset)
        steps = np.round(in_steps(projection.wiring.every_delay(), bundle.dt)).astype(np.int64)
        delays.append(np.broadcast_to(steps, own.shape))
        placed.append(bundle.placed(projection, targets, projection.wiring.site_numbers))
    devices, columns = map(np.concatenate, zip(*placed, strict=True))
    codes = np.concatenate(delays) * bundle.source.size + np.concatenate(sources)
    axons, distinct = np.unique(codes), np.unique(np.concatenate(delays))
    if len(distinct) <= 1:
        # With an axon for every source, a step's arrivals are just the spikes of an earlier step.
        axons = distinct.sum() * bundle.source.size + np.arange(bundle.source.size)
    fields = {"column": columns, "synapse": np.arange(len(columns))}
    entries = [Entries(devices, np.searchsorted(axons, codes), fields.copy)]
    blanks = {"column": bundle.blank_column, "synapse": np.asarray(len(columns), np.int32)}
    outgoing = tabulate(lambda: entries, len(axons), blanks, bundle.mesh)
    axon_delays, axon_sources = np.divmod(axons, bundle.source.size)
    return Axons(
        axon_sources.astype(np.int32),
        axon_delays.astype(np.int32),
        Divided(on_devices(outgoing, bundle.mesh)),
        Divided(on_devices(_incoming(outgoing, bundle), bundle.mesh)),
    )


class Memory(NamedTuple):
    """What each synapse keeps."""

    weight: Float[Array, "..."]
    traces: State
    block: Float[Array, "..."]
    offset: Float[Array, "..."]
    """With `block`, the date of its last event."""


class SpikeTimes(NamedTuple):
    """The fraction of the step at which each cell's spike is dated, in a slot for each step.

    Within the loop both are transposed, so that the dates of one step lie together.
    """

    sources: Float[Array, "sources slots"]
    targets: Float[Array, "targets slots"]


class _Step(NamedTuple):
    link: "LearningLink"
    step: Count
    arrived: Output
    """By axon."""
    fired: Output
    """By cell of this device."""


class _Learning(NamedTuple):
    now: _Step
    memory: Array
    target_clocks: Clock | None


def _for_each_synapse(
    body: Callable[[Carry, Constants, Array, Array], Carry],
    table: Table,
    chosen: Float[Array, " keys"],
    dt: float,
    carry: Carry,
    operands: Constants,
) -> Carry:
    """Fold `body(carry, operands, keys, rows)` over the rows of keys not negative in `chosen`."""

    def of_rows(carry: Carry, given: tuple[Constants, Array], which: Array, rows: Array) -> Carry:
        operands, keys = given
        return body(carry, operands, jnp.minimum(keys[which], len(chosen) - 1), rows)

    def of_keys(carry: Carry, given: tuple[Constants, Table], keys: Array, _: Array) -> Carry:
        operands, table = given
        return for_each_row(of_rows, table, keys, 1, carry, (operands, keys))

    return for_each_spike(of_keys, chosen, batch_for(len(chosen), dt), carry, (operands, table))


class LearningLink(eqx.Module):
    """A plastic link. Its synapses' memory is one array, which is updated in one pass."""

    axons: Axons
    inbox: Inbox
    rule: AbstractPlasticity
    signal: tuple[AbstractPieces, ...]
    source_latency: Parameter | None
    target_latency: Parameter | None
    source: int = eqx.field(static=True)
    target: int = eqx.field(static=True)
    sources: int = eqx.field(static=True)
    count: int = eqx.field(static=True)
    slots: int = eqx.field(static=True)
    is_foreseen: bool = eqx.field(static=True)
    delay_range: tuple[int, int] = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    def no_dates(self) -> SpikeTimes:
        sizes = self.sources, self.inbox.layout.size
        return SpikeTimes(*(jnp.full((size, self.slots), SILENT, float) for size in sizes))

    def slots_around(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the slots of the steps before `step`, going back, and of those from it on."""
        past = self.delay_range[1] + 1
        return (step - 1 - np.arange(past)) % self.slots, (
            step + np.arange(self.slots - past)
        ) % self.slots

    def _unpacked(self, numbers: Float[Array, "... numbers"]) -> Memory:
        structure = jax.tree.structure(Memory(0.0, self.rule.initial_traces(), 0.0, 0.0))  # pyright: ignore[reportArgumentType]
        return jax.tree.unflatten(structure, jnp.unstack(numbers, axis=-1))

    def laid_out(self, memory: Memory) -> Float[Array, "places numbers"]:
        """Reorder values from the order of the weights to that of this device's table."""
        synapses = self.axons.outgoing.own.fields["synapse"].ravel()
        return jnp.pad(_packed(memory), ((0, 1), (0, 0)))[synapses]

    def in_order(self, numbers: Float[Array, "places numbers"]) -> Memory:
        synapses = self.axons.outgoing.own.fields["synapse"].ravel()
        own = jnp.zeros((self.count, numbers.shape[1])).at[synapses].set(numbers, mode="drop")
        return self._unpacked(self.inbox.layout.summed(own))

    def dated(
        self, dates: Array, buffer: SpikeBuffer, latency: Parameter | None, epoch: Epoch
    ) -> Array:
        """Return `dates` with this step's spikes, and without those that no axon still carries."""

        def enter(dates: Array, latency: Parameter | None, spikes: Fired) -> Array:
            ahead = with_latency(spikes, latency, self.dt)
            whole = jnp.floor(ahead)
            slot = (spikes.steps + whole.astype(jnp.int32)) % self.slots
            return dates.at[slot, spikes.cells].set(ahead - whole, mode="drop")

        _, longest = self.delay_range
        slot, cells = (epoch.first - longest - 1) % self.slots, dates.shape[1]
        dates = jax.lax.dynamic_update_index_in_dim(dates, jnp.full(cells, SILENT, float), slot, 0)
        return for_each_batch(enter, buffer, cells, epoch, dates, latency)

    def _now(self, dates: SpikeTimes, step: Count) -> _Step:
        layout, (shortest, longest) = self.inbox.layout, self.delay_range
        if shortest == longest:
            arrived = fusion_barrier(dates.sources[(step - longest) % self.slots])
        else:
            slots = step % self.slots - self.axons.delays
            slots = jnp.where(slots < 0, slots + self.slots, slots)
            arrived = looked_up(dates.sources.ravel(), slots * self.sources + self.axons.sources)
        fired = jnp.pad(
            dates.targets[step % self.slots], (0, layout.padding), constant_values=SILENT
        )
        own = jax.lax.dynamic_slice_in_dim(fired, layout.first, layout.shard)
        return _Step(self, step, arrived, own)

    def transmit(
        self,
        ring: Ring,
        memory: Array,
        dates: SpikeTimes,
        step: Count,
        target_clocks: Clock | None,
        is_after_step: bool,
    ) -> Ring:
        """Pass on what arrives in `step`: before it is taken, if the spike is known by then."""
        shortest, longest = self.delay_range
        if not self.is_foreseen and (shortest > 0 if is_after_step else longest == 0):
            return ring
        if self.is_foreseen and is_after_step:
            return ring

        def deposit(waiting: Array, sending: _Learning, axons: Array, rows: Array) -> Array:
            (link, step, arrived, _), memory, target_clocks = sending
            table = link.axons.outgoing.own
            weights = link._unpacked(memory.reshape(*table.shape, -1)[rows]).weight
            columns, ahead = table.fields["column"][rows].astype(jnp.int32), arrived[axons, None]
            clock, soonest = Clock(step, self.dt), int(is_after_step)
            return link.inbox.deposit(
                waiting, columns, weights, ahead, clock, soonest, target_clocks
            )

        now = self._now(dates, step)
        due = now.arrived
        if not self.is_foreseen and shortest == 0 < longest:
            due = jnp.where((self.axons.delays == 0) == is_after_step, due, SILENT)
        table, sending = self.axons.outgoing.own, _Learning(now, memory, target_clocks)
        waiting = _for_each_synapse(deposit, table, due, self.dt, ring.waiting, sending)
        return ring._replace(waiting=waiting)

    def _decayed(self, memory: Memory, step: Count, when: Array | float) -> Memory:
        """Return one synapse's memory as it is at the fraction `when` of this step."""
        block, offset = (step // _BLOCK).astype(float), (step % _BLOCK).astype(float) + when
        steps = (block - memory.block) * _BLOCK + (offset - memory.offset)
        traces = self.rule.decayed(memory.traces, jnp.maximum(steps, 0.0) * self.dt)
        return Memory(memory.weight, as_floats(traces), block, offset)

    def up_to(self, memory: Memory, step: Count | int) -> Memory:
        """Return every synapse's memory as this step begins."""
        return jax.vmap(lambda own: self._decayed(own, jnp.asarray(step), 0.0))(memory)

    def drift(self, memory: Array, targets: dict[str, Array], clock: Clock) -> Array:
        """Apply the rule's `on_step` to every synapse, given the targets' variables by name."""
        columns = self.axons.outgoing.own.fields["column"].ravel().astype(jnp.int32)
        signal = sum((waveform.average(clock) for waveform in self.signal), 0.0)

        def one(own: Memory, cell: Array) -> Memory:
            target = {name: values[cell] for name, values in targets.items()}
            changed = self.rule.on_step(own.weight, own.traces, self.dt, target, signal)
            weight, traces = as_floats(changed)
            return own._replace(weight=weight, traces=traces)

        now = self.up_to(self._unpacked(memory), clock.step + 1)
        return _packed(jax.vmap(one)(now, columns % self.inbox.layout.shard))

    def _after(self, memory: Memory, step: Count, when: Array, is_pre: bool) -> Memory:
        """Return each synapse after an event at `when`, if it has one."""

        def one(memory: Memory, when: Array) -> Memory:
            then = self._decayed(memory, step, when)
            hook = self.rule.on_pre if is_pre else self.rule.on_post
            weight, traces = as_floats(hook(then.weight, then.traces))
            return select(when >= 0, then._replace(weight=weight, traces=traces), memory)

        return jax.vmap(jax.vmap(one))(memory, jnp.broadcast_to(when, memory.weight.shape))

    def learn(self, memory: Array, dates: SpikeTimes, step: Count, ring: Ring) -> Array:
        """Apply the events of `step` in their order. In a tie the arrival comes first.

        `ring` is the one that `transmit` has just filled.
        """

        def on_arrival(memory: Array, now: _Step, axons: Array, rows: Array) -> Array:
            link, table = now.link, now.link.axons.outgoing.own
            columns = table.fields["column"][rows].astype(jnp.int32)
            arrived, fired = now.arrived[axons, None], now.fired[columns % link.inbox.layout.shard]
            fired_first = fired < arrived - SLIVER
            by_row = memory.reshape(*table.shape, -1)
            own = link._unpacked(by_row[rows])
            own = link._after(own, now.step, jnp.where(fired_first, fired, SILENT), is_pre=False)
            own = link._after(own, now.step, arrived, is_pre=True)
            own = link._after(own, now.step, jnp.where(fired_first, SILENT, fired), is_pre=False)
            return by_row.at[rows].set(_packed(own)).reshape(memory.shape)

        def on_spike(memory: Array, now: _Step, targets: Array, rows: Array) -> Array:
            link, fields = now.link, now.link.axons.incoming.own.fields
            # A synapse with an arrival has had both its events already.
            is_left = now.arrived[fields["axon"][rows]] < 0
            places = jnp.where(is_left, fields["place"][rows], len(memory))
            own = link._unpacked(memory.at[places].get(mode="clip"))
            own = link._after(own, now.step, now.fired[targets, None], is_pre=False)
            return memory.at[places].set(_packed(own), mode="drop")

        now, (_, _, outgoing, incoming) = self._now(dates, step), self.axons
        # Unless these writes wait for the reads of `transmit`, XLA copies the memory in each step.
        now = now._replace(arrived=now.arrived + 0 * jax.lax.stop_gradient(ring.waiting[0, 0]))
        memory = _for_each_synapse(on_arrival, outgoing.own, now.arrived, self.dt, memory, now)
        return _for_each_synapse(on_spike, incoming.own, now.fired, self.dt, memory, now)


def _packed(memory: Memory) -> Float[Array, "... numbers"]:
    return jnp.stack(jax.tree.leaves(memory), axis=-1)
