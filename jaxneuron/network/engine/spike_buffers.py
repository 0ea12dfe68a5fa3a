"""The spikes of an epoch, which are all that the devices tell each other.

An epoch is a run of steps no longer than the shortest delay, so no cell hears another within it.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ...core.loops import Carry, Constants
from ...core.types import Count, Flag
from ...solve.batching import AXIS
from ...solve.events import Packed, batch_for, in_batches, packed, positions
from .layout import ShardLayout

# Float32 holds exactly both the quotient of a 32-bit number by this, and the remainder.
_HALF = 2**16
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


def _from_all(numbers: Int[Array, " n"], values: Float[Array, " m"]) -> tuple[Array, Array]:
    """Return both with a row for each device. They travel as one, since each exchange is a wait."""
    halves = [half.astype(values.dtype) for half in jnp.divmod(numbers, _HALF)]
    rows = jax.lax.all_gather(jnp.concatenate([*halves, values]), AXIS)
    high, low, values = jnp.split(rows, [len(numbers), 2 * len(numbers)], axis=1)
    return high.astype(jnp.int32) * _HALF + low.astype(jnp.int32), values


class _Found(NamedTuple):
    """This device's spikes."""

    flags: Packed
    when: Float[Array, " steps*shard"]


class _Filling(NamedTuple):
    codes: Int[Array, " room"]
    when: Float[Array, " room"]
    totals: Int[Array, "devices 1"]
    """The number of each device's spikes."""


def exchanged(
    old: SpikeBuffer, when: Output, layout: ShardLayout, dt: float, has_moved: Flag | bool
) -> SpikeBuffer:
    """Return the whole group's buffer, from each device's output.

    It is written over the `old` one. Unless a cell `has_moved`, the devices exchange nothing.
    """
    (steps, shard), room = when.shape, len(old.codes)

    def append(done: int, now: _Filling, found: _Found, ranks: Array) -> _Filling:
        """Enter each device's spikes whose ranks are these, after the first `done`."""
        ranks, totals = done + ranks, now.totals
        bits, places = positions(found.flags, ranks, 0), ranks
        step, cell = jnp.divmod(bits, shard)
        codes, when = step * layout.size + layout.first + cell, found.when[bits]
        if layout.devices > 1:
            own = jnp.diff(found.flags.set_up_to(jnp.arange(1, steps + 1) * shard - 1), prepend=0)
            numbers, when = _from_all(jnp.concatenate([own, codes]), when)
            counts, codes = jnp.split(numbers, [steps], axis=1)
            # From a spike's rank on its device to its rank by step and then by device.
            shifts = jnp.cumsum(counts.T).reshape(steps, -1).T - jnp.cumsum(counts, axis=1)
            places = ranks + jnp.take_along_axis(shifts, codes // layout.size, 1, mode="clip")
            totals = counts.sum(axis=1, dtype=jnp.int32, keepdims=True)
        places = jnp.where(ranks < totals, places, room).reshape(codes.shape)
        codes = now.codes.at[places].set(codes, mode="drop")
        return _Filling(codes, now.when.at[places].set(when, mode="drop"), totals)

    found, batch = _Found(packed(when.ravel()), when.ravel()), batch_for(steps * shard, dt)
    totals = jnp.full((layout.devices, 1), found.flags.total)
    now, done = _Filling(old.codes, jax.lax.stop_gradient(old.when), totals), 0
    if layout.devices > 1:
        # The first batch brings the other devices' totals with it.
        count, done = batch * jnp.asarray(has_moved, jnp.int32), batch
        now = in_batches(partial(append, 0), count, batch, batch, now, found)
    if (left := steps * shard - done) > 0:
        now = in_batches(partial(append, done), now.totals.max() - done, batch, left, now, found)
    return SpikeBuffer(now.codes, now.when, now.totals.sum(dtype=jnp.int32))
