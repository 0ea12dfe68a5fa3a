"""Running one cell of any kind on a fixed grid, and gathering its spike times."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.checks import steps_to_cover, steps_within, whole_steps
from ..core.clock import Clock
from ..core.compiler import fusion_barrier, on_cpu
from ..core.component import Scalar
from ..core.loops import any_cell, long_scan, unrolling
from ..core.numerics import as_floats
from ..core.types import Count, Flag
from ..neurons.base import AbstractNeuron
from ..stepping.base import AbstractStepper
from ..stepping.cell import Cell, SpikeBin
from ..stepping.inputs import Input
from ..stepping.ode import CLOSEST_SPIKES
from ..stepping.recorder import Recorder, Sample
from ..stepping.surrogate import Surrogate, surrogate_count
from .plan import Plan


def compact(
    times: Float[Array, " slots"], after: Scalar, until: Scalar, room: int
) -> tuple[Float[Array, " room"], Count]:
    """Return the `times` in this span, which are in order, in the first of `room` slots; and how
    many."""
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
        """Return the log with these spikes, and with none waiting."""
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


# A step that also writes a sample and its spikes takes as long to compile as this many others.
_SAMPLING_COST = 4


class Grid(NamedTuple):
    """Steps make a bin of spikes, bins make the interval between samples, and those the run."""

    dt: float
    steps_per_bin: int
    bins_per_interval: int
    intervals: int

    @classmethod
    def of(cls, plan: Plan) -> "Grid":
        intervals = steps_to_cover(plan.duration, plan.sample_every)
        assert plan.dt is not None
        steps = whole_steps("sample_every", plan.sample_every, plan.dt)
        most = max(1, min(steps, steps_within(plan.longest_bin, plan.dt)))
        per_bin = max(count for count in range(1, most + 1) if steps % count == 0)
        return cls(plan.dt, per_bin, steps // per_bin, intervals)

    @property
    def steps_per_interval(self) -> int:
        return self.steps_per_bin * self.bins_per_interval

    @property
    def steps(self) -> int:
        return self.steps_per_interval * self.intervals


class _Carry(NamedTuple):
    cell: Cell
    log: SpikeLog | None
    gradient_count: Scalar | None


class _InBin(NamedTuple):
    number: Count
    cell: Cell
    spikes: SpikeBin
    gradient_count: Scalar | None


class GridRun(NamedTuple):
    cell: Cell
    samples: Sample
    """At the start, and after each interval."""
    spikes: SpikeBin
    """Of shape (intervals, bins). The compiler drops them where only the log is read."""
    log: SpikeLog | None
    gradient_count: Scalar | None
    """Under a surrogate: zero, with the gradient of the number of spikes."""


def run_grid(
    model: AbstractNeuron,
    stepper: AbstractStepper,
    cell: Cell,
    inputs: Input,
    grid: Grid,
    recorder: Recorder,
    first: Count,
    log: SpikeLog | None = None,
    surrogate: Surrogate | None = None,
) -> GridRun:
    """Run `cell` from the step numbered `first`, and give any `log` its spikes."""

    def sample(cell: Cell, number: Count) -> Sample:
        clock = Clock(number, grid.dt)
        return recorder(model, stepper.whole_state(model, cell, clock), inputs.at(clock))

    def step(now: _InBin, _: None) -> tuple[_InBin, None]:
        clock, gradient_count = Clock(now.number, grid.dt), now.gradient_count
        if surrogate is not None and gradient_count is not None:
            gradient_count += surrogate_count(model, now.cell, surrogate, grid.dt)
        cell, spikes = stepper.step(model, now.cell, inputs, clock, now.spikes, clock.start)
        return _InBin(now.number + 1, cell, spikes, gradient_count), None

    # A map's loop over iterations keeps checkpoints of its own.
    if not stepper.has_own_clock:
        step = jax.checkpoint(step)  # pyright: ignore[reportPrivateImportUsage, reportAssignmentType]

    def run_bin(now: _Carry, number: Count) -> tuple[_Carry, SpikeBin]:
        start = _InBin(number, now.cell, SpikeBin.empty(), now.gradient_count)
        (_, cell, spikes, gradient_count), _ = jax.lax.scan(
            step, start, length=grid.steps_per_bin, unroll=unrolling(grid.steps_per_bin)
        )
        return _Carry(cell, now.log and now.log.taking(spikes), gradient_count), spikes

    def run_interval(now: _Carry, index: Count) -> tuple[_Carry, tuple[Sample, SpikeBin]]:
        number = first + index * grid.steps_per_interval
        starts = number + jnp.arange(grid.bins_per_interval) * grid.steps_per_bin
        now, spikes = jax.lax.scan(run_bin, now, starts)
        return now, (sample(now.cell, number + grid.steps_per_interval), spikes)

    steps = grid.steps_per_interval
    unroll = 1 if stepper.has_own_clock else unrolling(grid.intervals, _SAMPLING_COST * steps)
    end, (later, spikes) = long_scan(
        run_interval,
        _Carry(cell, log, None if surrogate is None else jnp.zeros(())),
        grid.intervals,
        steps,
        unroll,
    )
    samples = jax.tree.map(
        lambda x, rest: jnp.concatenate([x[None], rest]), sample(cell, first), later
    )
    return GridRun(end.cell, samples, spikes, end.log, end.gradient_count)
