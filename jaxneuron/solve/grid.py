"""Running one cell of any kind on a fixed grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..core.checks import steps_to_cover, steps_within, whole_steps
from ..core.clock import Clock
from ..core.component import Scalar
from ..core.loops import long_scan, unrolling
from ..core.types import Count
from ..neurons.base import AbstractNeuron
from ..stepping.base import AbstractStepper
from ..stepping.cell import Cell, SpikeBin
from ..stepping.inputs import Input
from ..stepping.recorder import Recorder, Sample
from ..stepping.surrogate import Surrogate, imagined_spikes
from .plan import Plan
from .spike_log import SpikeLog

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
    imagined: Scalar | None


class _InBin(NamedTuple):
    number: Count
    cell: Cell
    spikes: SpikeBin
    imagined: Scalar | None


class GridRun(NamedTuple):
    cell: Cell
    samples: Sample
    """At the start, and after each interval."""
    spikes: SpikeBin
    """Of shape (intervals, bins). The compiler drops them where only the log is read."""
    log: SpikeLog | None
    imagined: Scalar | None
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
        clock, imagined = Clock(now.number, grid.dt), now.imagined
        if surrogate is not None and imagined is not None:
            imagined += imagined_spikes(model, now.cell, surrogate, grid.dt)
        cell, spikes = stepper.step(model, now.cell, inputs, clock, now.spikes, clock.start)
        return _InBin(now.number + 1, cell, spikes, imagined), None

    # A map's loop over iterations keeps checkpoints of its own.
    if not stepper.has_own_clock:
        step = jax.checkpoint(step)  # pyright: ignore[reportPrivateImportUsage, reportAssignmentType]

    def run_bin(now: _Carry, number: Count) -> tuple[_Carry, SpikeBin]:
        start = _InBin(number, now.cell, SpikeBin.empty(), now.imagined)
        (_, cell, spikes, imagined), _ = jax.lax.scan(
            step, start, length=grid.steps_per_bin, unroll=unrolling(grid.steps_per_bin)
        )
        return _Carry(cell, now.log and now.log.taking(spikes), imagined), spikes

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
    return GridRun(end.cell, samples, spikes, end.log, end.imagined)
