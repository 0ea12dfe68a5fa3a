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
from .layout import Layout

SILENT = -1.0
Output: TypeAlias = Float[Array, "*steps cells"]
"""For each cell, the share of the step at which it fired, or `SILENT`."""


class Epoch(NamedTuple):
    first: Count
    steps: int
    dt: float


class Volley(NamedTuple):
    """A group's spikes by step and then by cell, so sums round alike however a run is divided."""

    codes: Int[Array, " room"]
    """The step within the epoch times the group's size, plus the cell."""
    when: Float[Array, " room"]
    total: Count

    @classmethod
    def empty(cls, room: int) -> "Volley":
        return cls(jnp.zeros(room, jnp.int32), jnp.zeros(room), jnp.zeros((), jnp.int32))


class Fired(NamedTuple):
    """A batch of spikes. Those that only fill it have the group's size as their cell."""

    cells: Int[Array, " batch"]
    steps: Int[Array, " batch"]
    when: Float[Array, " batch"]


def for_each_batch(
    body: Callable[[Carry, Constants, Fired], Carry],
    volley: Volley,
    size: int,
    epoch: Epoch,
    carry: Carry,
    operands: Constants,
) -> Carry:
    """Fold `body(carry, operands, spikes)` over the volley of a group of `size` cells."""

    def apply(carry: Carry, given: tuple[Constants, Volley, Count], ranks: Array) -> Carry:
        operands, volley, first = given
        is_real = ranks < volley.total
        steps, cells = jnp.divmod(volley.codes.at[ranks].get(mode="clip"), size)
        when = jnp.where(is_real, volley.when.at[ranks].get(mode="clip"), 0.0)
        return body(carry, operands, Fired(jnp.where(is_real, cells, size), first + steps, when))

    room, batch = len(volley.codes), batch_for(size * epoch.steps, epoch.dt)
    return in_batches(apply, volley.total, batch, room, carry, (operands, volley, epoch.first))


class _Found(NamedTuple):
    when: Float[Array, " steps*share"]
    flags: Packed
    shifts: Int[Array, " steps"] | None
    """From a spike's rank on this device to its rank in the volley."""


def exchanged(old: Volley, when: Output, layout: Layout, dt: float) -> Volley:
    """The whole group's volley, from each device's output. It is written over the `old` one."""
    (steps, share), room = when.shape, len(old.codes)
    fired = when >= 0
    if layout.padding:
        fired &= layout.first + jnp.arange(share) < layout.size
    flags = packed(fired.ravel())
    shifts, total, most = None, flags.total, flags.total
    if layout.devices > 1:
        so_far = flags.set_up_to(jnp.arange(1, steps + 1) * share - 1)
        own = jnp.diff(so_far, prepend=0)
        counts = jax.lax.all_gather(own, AXIS, axis=1)
        starts = jnp.cumsum(counts).reshape(counts.shape) - counts
        shifts = starts[:, layout.device] - (so_far - own)
        total, most = counts.sum(dtype=jnp.int32), counts.sum(axis=0, dtype=jnp.int32).max()

    def append(buffers: tuple[Array, Array], found: _Found, ranks: Array) -> tuple[Array, Array]:
        places = positions(found.flags, ranks, 0)
        step, cell = jnp.divmod(places, share)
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
    batch = batch_for(steps * share, dt)
    return Volley(*in_batches(append, most, batch, steps * share, buffers, found), total)
