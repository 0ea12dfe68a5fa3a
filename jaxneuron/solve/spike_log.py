"""Gathering one cell's spike times from the slots that a run leaves them in."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.component import Scalar
from ..core.fusion import fusion_barrier, on_cpu
from ..core.loops import any_cell, unrolling
from ..core.numerics import as_floats
from ..core.types import Count, Flag
from ..stepping.cell import SpikeBin
from ..stepping.ode import CLOSEST_SPIKES


def compact(
    times: Float[Array, " slots"], after: Scalar, until: Scalar, room: int
) -> tuple[Float[Array, " room"], Count]:
    """The `times` in this span, which are in order, in the first of `room` slots; and how many."""
    real = (times > after) & (times <= until)
    ranks = jnp.where(real, jnp.cumsum(real.astype(jnp.int32)) - 1, room)
    return jnp.full(room, jnp.inf).at[ranks].set(times, mode="drop"), real.sum(dtype=jnp.int32)


class SpikeLog(NamedTuple):
    """The spikes of a span of time, taken in bin by bin while a batch's cells run side by side."""

    after: Scalar
    until: Scalar
    times: Float[Array, " room"]
    total: Count
    """It runs on when `times` is full, and passes their number if a bin was."""
    latest: Scalar
    shortest_interval: Scalar
    waiting: Scalar
    """A spike that is not yet in `times`, or infinity."""

    @classmethod
    def empty(cls, after: Scalar, until: Scalar, room: int) -> "SpikeLog":
        times, never = jnp.full(room, jnp.inf, float), as_floats(jnp.inf)
        return cls(after, until, times, jnp.zeros((), jnp.int32), -never, never, never)

    def taking(self, spikes: SpikeBin) -> "SpikeLog":
        # An accelerator would wait to branch.
        if not on_cpu():
            return self.completed(spikes)
        # Writing costs many steps, so it is put off until some cell has a second spike to keep.
        later = jnp.where(self.waiting < jnp.inf, spikes.first, spikes.second)
        return jax.lax.cond(
            any_cell(later < jnp.inf),
            SpikeLog.completed,
            SpikeLog._put_off,
            self,
            spikes,
        )

    def _put_off(self, spikes: SpikeBin) -> "SpikeLog":
        return self._replace(waiting=jnp.where(spikes.first < jnp.inf, spikes.first, self.waiting))

    def completed(self, spikes: SpikeBin) -> "SpikeLog":
        """With these spikes, and with none waiting."""
        # Only a CPU puts a spike off.
        times = jnp.stack([self.waiting, *spikes] if on_cpu() else spikes)
        log, _ = jax.lax.scan(
            lambda log, time: (log._written(time), None), self, times, unroll=unrolling(len(times))
        )
        total = jnp.where(spikes.is_overfull, len(self.times) + 1, log.total)
        return log._replace(total=total, waiting=as_floats(jnp.inf))

    def _written(self, time: Scalar) -> "SpikeLog":
        is_real = (time > self.after) & (time <= self.until)
        time = fusion_barrier(jnp.where(is_real, time, jnp.inf))
        plain = jax.lax.stop_gradient(time)
        # Late in a float32 run, two spikes can be dated alike though they were many steps apart.
        interval = plain - self.latest + 2 * jnp.finfo(plain.dtype).eps * jnp.abs(plain)
        return self._replace(
            times=self.times.at[self.total].set(time, mode="drop", wrap_negative_indices=False),
            total=self.total + jnp.int32(is_real),
            latest=jnp.where(is_real, plain, self.latest),
            shortest_interval=jnp.minimum(self.shortest_interval, interval),
        )

    def outruns_step(self, dt: float) -> Flag:
        return jnp.less(self.shortest_interval, CLOSEST_SPIKES * dt)
