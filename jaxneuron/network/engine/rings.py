"""Spikes on their way: the weight that each cell will receive, in a slot for each step ahead."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...core.clock import Clock
from ...core.compiler import computed_once, fusion_barrier
from ...core.numerics import numpy_for
from ...core.types import Count
from ...stepping.base import AbstractStepper
from .layout import Block, ShardLayout


class Ring(NamedTuple):
    """A spike between two steps is shared between them, and waits in the earlier one's slot."""

    waiting: Float[Array, "slots*columns parts"]
    late: Float[Array, " columns"] | None
    """The second parts of the slot that was last collected."""


def _corner(slot: Count | int, cell: Count | int) -> list[Count]:
    """Return where a block begins in an array of slots, sites, cells and parts."""
    return [jnp.asarray(index, jnp.int32) for index in (slot, 0, cell, 0)]


class Inbox(eqx.Module):
    """A link's ring on one device. It has a column for each site and cell."""

    stepper: AbstractStepper
    """The targets', which says in which steps they receive a spike."""
    layout: ShardLayout = eqx.field(static=True)
    sites: tuple[str, ...] = eqx.field(static=True)
    slots: int = eqx.field(static=True)
    is_whole: bool = eqx.field(static=True)

    @property
    def columns(self) -> int:
        return len(self.sites) * self.layout.shard

    @property
    def parts(self) -> int:
        return 1 if self.is_whole else self.stepper.most_receptions

    def empty(self) -> Ring:
        late = jnp.zeros(self.columns) if self.parts > 1 else None
        return Ring(jnp.zeros((self.slots * self.columns, self.parts)), late)

    def _start(self, step: Count) -> Count:
        return step % self.slots * self.columns

    def by_site(self, weights: Float[Array, "*steps columns"]) -> dict[str, Array]:
        return dict(zip(self.sites, jnp.split(weights, len(self.sites), axis=-1), strict=True))

    def _by_cell(self, values: Float[Array, "columns*slots ..."]) -> Array:
        return values.reshape(-1, len(self.sites), self.layout.shard, *values.shape[1:])

    def collect(self, ring: Ring, step: Count, block: Block) -> tuple[Ring, dict[str, Array]]:
        """Take from the ring what arrives in this step at each site of a block's cells."""
        waiting, shape = self._by_cell(ring.waiting), (1, len(self.sites), block.width)
        corner, late = _corner(step % self.slots, block.first), ring.late
        slot = fusion_barrier(jax.lax.dynamic_slice(waiting, corner, (*shape, self.parts)))
        # Zeros that depend on what was read are written after it, so that the ring is not copied.
        zeros = jnp.full_like(slot, 0 * jax.lax.stop_gradient(slot[0, 0, 0, 0]))
        waiting, arrived = jax.lax.dynamic_update_slice(waiting, zeros, corner), slot[..., 0]
        if late is not None:
            late, corner = self._by_cell(late), _corner(0, block.first)[:-1]
            arrived += jax.lax.dynamic_slice(late, corner, shape)
            late = jax.lax.dynamic_update_slice(late, slot[..., 1], corner).ravel()
        by_site = dict(zip(self.sites, jnp.unstack(arrived[0]), strict=True))
        return Ring(waiting.reshape(ring.waiting.shape), late), fusion_barrier(by_site)

    def waits(
        self, ahead: Array, clock: Clock, soonest: Count | int, own: Clock | None
    ) -> tuple[Int[Array, "..."], Float[Array, "..."] | None]:
        """Return how many steps each spike waits, and any part of it that waits one more."""
        first, *second = self.stepper.receptions(ahead, clock, own, self.is_whole)
        late = jnp.where(first.steps < soonest, 0.0, second[0].part) if second else None
        return jnp.maximum(first.steps.astype(jnp.int32), soonest), late

    def deposit(
        self,
        waiting: Array,
        columns: Int[Array, "rows width"],
        weights: Float[Array, "..."],
        ahead: Float[Array, "..."],
        clock: Clock,
        soonest: Count | int,
        target_clocks: Clock | None,
    ) -> Array:
        """Add spikes that arrive `ahead` steps after `clock` starts, but not before `soonest`."""
        own = jax.tree.map(
            lambda x: x.ravel()[columns % self.layout.shard] if x.ndim else x, target_clocks
        )
        wait, late = self.waits(ahead, clock, soonest, own)
        slot = fusion_barrier(clock.step % self.slots) + wait
        slot = jnp.where(slot < self.slots, slot, slot - self.slots)
        places = jnp.where(columns < self.columns, slot * self.columns + columns, len(waiting))
        parts = jnp.broadcast_to(weights, places.shape)[..., None]
        if late is not None:
            parts *= jnp.where(np.array([True, False]), 1 - late[..., None], late[..., None])
        # In any other shapes, XLA would copy both before it scatters.
        places, parts = computed_once((places.reshape(-1, 1), parts.reshape(-1, 1, self.parts)))
        axes = jax.lax.ScatterDimensionNumbers((1, 2), (), (0,))
        return jax.lax.scatter_add(waiting, places, parts, axes, mode="drop")

    def due(self, ring: Ring, step: Count) -> Float[Array, "slots+1 columns"]:
        """Return the weight that this device's ring holds for each step from `step` on."""
        waiting = jnp.roll(ring.waiting, -self._start(step), 0).reshape(self.slots, -1, self.parts)
        due = jnp.pad(waiting[..., 0], ((0, 1), (0, 0)))
        return due if ring.late is None else due + jnp.vstack([ring.late, waiting[..., 1]])

    def holding(self, due: Float[Array, "slots columns"], step: Count) -> Ring:
        """Return a ring that holds these weights for the steps from `step` on."""
        ring, in_slots = self.empty(), jnp.roll(due.ravel(), self._start(step))
        return ring._replace(waiting=ring.waiting.at[:, 0].set(in_slots))

    def unrolled(self, ring: Ring, step: int) -> Float[Array, "slots+1 sites cells parts"]:
        """Return from all devices' rings the slot last collected, then each from `step` on."""
        xp, (devices, sites) = numpy_for(ring), (self.layout.devices, len(self.sites))
        waiting = ring.waiting.reshape(devices, self.slots, sites, -1, self.parts)
        last = xp.zeros_like(waiting[:, :1])
        if ring.late is not None:
            late = ring.late.reshape(devices, 1, sites, -1)
            last = xp.stack([xp.zeros_like(late), late], -1)
        ahead = xp.concatenate([last, xp.roll(waiting, -(step % self.slots), 1)], 1)
        by_cell = ahead.transpose(1, 2, 0, 3, 4).reshape(self.slots + 1, sites, -1, self.parts)
        return by_cell[:, :, : self.layout.size]

    def rolled(self, ahead: Float[Array, "slots+1 sites cells parts"], step: int) -> Ring:
        """Return the inverse of `unrolled`."""
        xp, devices = numpy_for(ahead), self.layout.devices
        ahead = xp.pad(ahead, np.array([(0, 0), (0, 0), (0, self.layout.padding), (0, 0)]))
        ahead = ahead.reshape(self.slots + 1, len(self.sites), devices, -1, self.parts)
        ahead = ahead.transpose(2, 0, 1, 3, 4)
        waiting = xp.roll(ahead[:, 1:], step % self.slots, 1).reshape(-1, self.parts)
        return Ring(waiting, ahead[:, 0, ..., 1].ravel() if self.parts > 1 else None)
