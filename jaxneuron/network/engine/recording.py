"""What is kept of a run: a group's spikes, and samples of chosen cells."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ...core.clock import Clock
from ...core.component import Parameter
from ...stepping.cell import Cell
from ...stimuli.base import Drive
from .cells import Cells
from .layout import ShardLayout
from .links import with_latency
from .spike_buffers import Epoch, Fired, SpikeBuffer, for_each_batch
from .tables import ALIGNMENT

# A full log's count stops growing here, well short of overflowing.
_MOST_COUNTED = 2**30


class Log(NamedTuple):
    """A log of spikes, in which each population has a stretch of its own."""

    cells: Int[Array, " room"]
    times: Float[Array, " room"]
    totals: Int[Array, " populations"]
    """They run on when a stretch is full."""


class Logger(eqx.Module):
    latency: Parameter | None
    group: int = eqx.field(static=True)
    layout: ShardLayout = eqx.field(static=True)
    rooms: tuple[int, ...] = eqx.field(static=True)

    @property
    def starts(self) -> np.ndarray:
        """Each is aligned, so that a population's stretch can be handed out without a copy."""
        unit = ALIGNMENT // np.dtype(np.int32).itemsize
        return np.cumsum((0, *(room + -room % unit for room in self.rooms)), dtype=np.int32)

    def empty(self) -> Log:
        room, totals = int(self.starts[-1]), jnp.zeros(len(self.rooms), jnp.int32)
        return Log(jnp.full(room, -1, jnp.int32), jnp.full(room, jnp.inf, float), totals)

    def add(self, log: Log, buffer: SpikeBuffer, epoch: Epoch) -> Log:
        layout, dt = self.layout, epoch.dt

        def append(log: Log, latency: Parameter | None, spikes: Fired) -> Log:
            member, is_real = layout.member_of(spikes.cells), spikes.cells < layout.size
            is_in = (member[:, None] == np.arange(len(self.rooms))) & is_real[:, None]
            totals = jnp.minimum(log.totals, _MOST_COUNTED) + jnp.cumsum(is_in, 0, jnp.int32)
            ranks = totals[jnp.arange(len(member)), member] - 1
            fits = is_real & (ranks < jnp.asarray(self.rooms, jnp.int32)[member])
            places = jnp.where(fits, jnp.asarray(self.starts)[member] + ranks, len(log.cells))
            cells = spikes.cells - jnp.asarray(layout.offsets)[member]
            times = Clock(spikes.steps, dt).start + dt * with_latency(spikes, latency, dt)
            return Log(
                log.cells.at[places].set(cells, mode="drop"),
                log.times.at[places].set(times, mode="drop"),
                totals[-1],
            )

        return for_each_batch(append, buffer, layout.size, epoch, log, self.latency)


class Sampler(eqx.Module):
    """One quantity, from chosen cells of a group."""

    cells: Int[np.ndarray, " chosen"]
    group: int = eqx.field(static=True)
    quantity: str = eqx.field(static=True)
    graded: int | None = eqx.field(static=True)
    """The link that it belongs to, since a graded synapse does not live in the cell."""

    def take(
        self, group: Cells, cells: Cell, graded: Mapping[int, Drive], clock: Clock
    ) -> Float[Array, " chosen"]:
        """Return the values as `clock` starts, and zero for other devices' cells."""
        rows = self.cells - group.layout.first
        is_own = (rows >= 0) & (rows < group.layout.shard)
        rows = jnp.where(is_own, rows, 0)
        if self.graded is None:
            values = group.read(cells, rows, clock)[self.quantity]
        else:
            drive = graded[self.graded]
            current = drive.current - drive.conductance * group.voltage(cells, clock)
            values = jnp.asarray(current if self.quantity == "current" else drive.conductance)[rows]
        return jnp.where(is_own, values, 0.0)
