"""Gathering one cell's spike times from the slots that a run left them in."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from ..core.component import Scalar
from ..core.loops import any_cell
from ..core.numerics import as_floats
from ..core.types import Count, Flag
from ..stepping.cell import SpikeBin
from ..stepping.ode import CLOSEST_SPIKES
from .events import stored

# Bins are searched this many at a time, which seldom hold more than one spike of a cell.
_BINS_AT_ONCE = 10


class SpikeLog(NamedTuple):
    times: Float[Array, " max_spikes"]
    total: Count
    """It runs on when `times` is full."""
    shortest_interval: Scalar


def compact(times: Float[Array, " slots"], after: Scalar, until: Scalar, room: int) -> SpikeLog:
    """The `times` in this span, which are in order, moved to the front of `room` slots."""
    real = (times > after) & (times <= until)
    ranks = jnp.where(real, jnp.cumsum(real.astype(jnp.int32)) - 1, room)
    spikes = jnp.full(room, jnp.inf).at[ranks].set(times, mode="drop")
    plain = jax.lax.stop_gradient(spikes)
    intervals = jnp.where(plain[1:] < jnp.inf, plain[1:] - plain[:-1], jnp.inf)
    return SpikeLog(spikes, jnp.sum(real, dtype=jnp.int32), intervals.min(initial=jnp.inf))


class _Search(NamedTuple):
    log: SpikeLog
    latest: Scalar
    left: UInt32[Array, ""]
    """A bit for each slot whose spike is still to be logged."""


def _with_spike(now: _Search, slots: Sequence[Scalar]) -> _Search:
    """With the first spike that is left in `slots`, if there is any."""
    lowest, time = now.left & -now.left, jnp.inf
    for k, slot in enumerate(slots):
        time = jnp.where(lowest == 1 << k, slot, time)
    time, (times, total, shortest) = stored(time), now.log
    times = times.at[total].set(time, mode="drop", wrap_negative_indices=False)
    log = SpikeLog(times, total + jnp.int32(lowest > 0), jnp.minimum(shortest, time - now.latest))
    return _Search(log, jnp.where(lowest > 0, time, now.latest), now.left ^ lowest)


def from_bins(bins: SpikeBin, last: Scalar, after: Scalar, until: Scalar, room: int) -> SpikeLog:
    """`compact` of stacked bins and one `last` time, working on a batch's cells side by side."""

    def plainly(bins: SpikeBin, last: Scalar, after: Scalar, until: Scalar) -> SpikeLog:
        return compact(jnp.append(bins.times(), last), after, until, room)

    @jax.custom_jvp
    def search(bins: SpikeBin, last: Scalar, after: Scalar, until: Scalar) -> SpikeLog:
        def marked(now: _Search, slots: Sequence[Scalar]) -> _Search:
            bits = [jnp.uint32((t > after) & (t <= until)) << k for k, t in enumerate(slots)]
            return now._replace(left=functools.reduce(jnp.bitwise_or, bits))

        def search_some(now: _Search, some: SpikeBin) -> tuple[_Search, None]:
            slots = [time for pair in zip(*some, strict=True) for time in pair]
            return jax.lax.while_loop(
                lambda now: any_cell(now.left > 0),
                lambda now: _with_spike(now, slots),
                marked(now, slots),
            ), None

        at_once = max(k for k in range(1, _BINS_AT_ONCE + 1) if bins.first.size % k == 0)
        empty = SpikeLog(
            jnp.full(room, jnp.inf, float), jnp.zeros((), jnp.int32), as_floats(jnp.inf)
        )
        now = _Search(empty, as_floats(-jnp.inf), jnp.zeros((), jnp.uint32))
        now, _ = jax.lax.scan(
            search_some, now, jax.tree.map(lambda x: x.reshape(-1, at_once), bins)
        )
        return _with_spike(marked(now, [last]), [last]).log

    search.defjvp(lambda primals, tangents: jax.jvp(plainly, primals, tangents))
    return search(bins, last, after, until)


def outruns_step(log: SpikeLog, dt: float) -> Flag:
    return jnp.less(log.shortest_interval, CLOSEST_SPIKES * dt)
