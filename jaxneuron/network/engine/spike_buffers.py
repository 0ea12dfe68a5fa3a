"""The spikes of an epoch, which are all that the devices tell each other.

An epoch is a run of steps no longer than the shortest delay, so no cell hears another within it.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...core.loops import Carry, Constants
from ...core.types import Count
from ...solve.batching import AXIS
from ...solve.events import Packed, batch_for, in_batches, packed, positions
from .layout import ShardLayout

SILENT = -1.0
Output: TypeAlias = Float[Array, "*steps cells"]
"""For each cell, the fraction of the step at which it fired, or `SILENT`."""


class Epoch(NamedTuple):
    first: Count
    steps: int
    dt: float

    @property
    def numbers(self) -> Int[Array, " steps"]:
        return self.first + jnp.arange(self.steps, dtype=jnp.int32)


class SpikeBuffer(NamedTuple):
    """A group's spikes by step and then by cell, so sums round alike however a run is divided."""

    codes: Int[Array, " room"]
    """The step within the epoch times the group's size, plus the cell."""
    when: Float[Array, " room"]
    total: Count

    @classmethod
    def empty(cls, room: int) -> "SpikeBuffer":
        return cls(jnp.zeros(room, jnp.int32), jnp.zeros(room), jnp.zeros((), jnp.int32))


class Emission(NamedTuple):
    """An epoch's spikes as a table of all cells, so that a silent one can have a gradient."""

    counts: Float[Array, "steps cells"]
    when: Float[Array, "steps cells"]

    @classmethod
    def of(cls, when: Output, gradient_count: Output | None, layout: ShardLayout) -> "Emission":
        counts = jnp.where(when >= 0, 1.0, 0.0) + (
            0.0 if gradient_count is None else gradient_count
        )
        own = counts, jax.lax.stop_gradient(jnp.maximum(when, 0.0))
        return cls(*(jax.vmap(layout.everywhere)(values) for values in own))


class Fired(NamedTuple):
    """A batch of spikes. Those that only fill it have the group's size as their cell."""

    cells: Int[Array, " batch"]
    steps: Int[Array, " batch"]
    when: Float[Array, " batch"]


def for_each_batch(
    body: Callable[[Carry, Constants, Fired], Carry],
    buffer: SpikeBuffer,
    size: int,
    epoch: Epoch,
    carry: Carry,
    operands: Constants,
) -> Carry:
    """Fold `body(carry, operands, spikes)` over the buffer of a group of `size` cells."""

    def apply(carry: Carry, given: tuple[Constants, SpikeBuffer, Count], ranks: Array) -> Carry:
        operands, buffer, first = given
        is_real = ranks < buffer.total
        steps, cells = jnp.divmod(buffer.codes.at[ranks].get(mode="clip"), size)
        when = jnp.where(is_real, buffer.when.at[ranks].get(mode="clip"), 0.0)
        return body(carry, operands, Fired(jnp.where(is_real, cells, size), first + steps, when))

    room, batch = len(buffer.codes), batch_for(size * epoch.steps, epoch.dt)
    return in_batches(apply, buffer.total, batch, room, carry, (operands, buffer, epoch.first))


class _Found(NamedTuple):
    when: Float[Array, " steps*shard"]
    flags: Packed
    shifts: Int[Array, " steps"] | None
    """From a spike's rank on this device to its rank in the buffer."""


def exchanged(old: SpikeBuffer, when: Output, layout: ShardLayout, dt: float) -> SpikeBuffer:
    """Return the whole group's buffer, from each device's output.

    It is written over the `old` one.
    """
    (steps, shard), room = when.shape, len(old.codes)
    flags = packed(when.ravel())
    shifts, total, most = None, flags.total, flags.total
    if layout.devices > 1:
        so_far = flags.set_up_to(jnp.arange(1, steps + 1) * shard - 1)
        own = jnp.diff(so_far, prepend=0)
        counts = jax.lax.all_gather(own, AXIS, axis=1)
        starts = jnp.cumsum(counts).reshape(counts.shape) - counts
        shifts = starts[:, layout.device] - (so_far - own)
        total, most = counts.sum(dtype=jnp.int32), counts.sum(axis=0, dtype=jnp.int32).max()

    def append(buffers: tuple[Array, Array], found: _Found, ranks: Array) -> tuple[Array, Array]:
        places = positions(found.flags, ranks, 0)
        step, cell = jnp.divmod(places, shard)
        codes, when = step * layout.size + layout.first + cell, found.when[places]
        shifted = ranks if found.shifts is None else ranks + found.shifts[step]
        ranks = jnp.where(ranks < found.flags.total, shifted, room)
        if layout.devices > 1:
            ranks, codes = jax.lax.all_gather(jnp.stack([ranks, codes]), AXIS, axis=1, tiled=True)
            when = jax.lax.all_gather(when, AXIS, tiled=True)
        all_codes, all_when = buffers
        return all_codes.at[ranks].set(codes, mode="drop"), all_when.at[ranks].set(
            when, mode="drop"
        )

    buffers, found = (
        (old.codes, jax.lax.stop_gradient(old.when)),
        _Found(when.ravel(), flags, shifts),
    )
    batch = batch_for(steps * shard, dt)
    return SpikeBuffer(*in_batches(append, most, batch, steps * shard, buffers, found), total)
