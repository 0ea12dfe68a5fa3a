"""Running one cell of any kind on a fixed grid."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..core.checks import steps_to_cover, steps_within, whole_steps
from ..core.loops import long_scan
from ..core.types import Count
from ..neurons.base import AbstractNeuron
from ..stepping.base import AbstractStepper
from ..stepping.cell import Cell, Clock, SpikeBin
from ..stepping.inputs import Input
from ..stepping.recorder import Recorder, Sample
from .plan import Plan
from .spike_log import SpikeLog

# The longest step of a cell with its own clock, in ms. It bounds the iterations in one step.
_LONGEST_STEP = 1.0


class Grid(NamedTuple):
    """Steps make a bin of spikes, bins make the interval between samples, and those the run."""

    dt: float
    steps_per_bin: int
    bins_per_interval: int
    intervals: int

    @classmethod
    def of(cls, plan: Plan, stepper: AbstractStepper) -> "Grid":
        intervals = steps_to_cover(plan.duration, plan.sample_every)
        if stepper.has_own_clock:
            bins = steps_to_cover(plan.sample_every, min(plan.longest_bin, _LONGEST_STEP))
            return cls(plan.sample_every / bins, 1, bins, intervals)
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


class GridRun(NamedTuple):
    cell: Cell
    samples: Sample
    """At the start, and after each interval."""
    spikes: SpikeBin
    """Of shape (intervals, bins). The compiler drops them where only the log is read."""
    log: SpikeLog | None


def run_grid(
    model: AbstractNeuron,
    stepper: AbstractStepper,
    cell: Cell,
    inputs: Input,
    grid: Grid,
    recorder: Recorder,
    first: Count,
    log: SpikeLog | None = None,
) -> GridRun:
    """Run `cell` from the step numbered `first`, and give any `log` its spikes."""

    def sample(cell: Cell, number: Count) -> Sample:
        time = Clock(number, grid.dt).start
        return recorder(model, stepper.whole_state(model, cell, time), inputs.at(time))

    def step(
        now: tuple[Count, Cell, SpikeBin], _: None
    ) -> tuple[tuple[Count, Cell, SpikeBin], None]:
        number, cell, spikes = now
        clock = Clock(number, grid.dt)
        return (number + 1, *stepper.step(model, cell, inputs, clock, spikes, clock.start)), None

    # A map's loop over iterations keeps checkpoints of its own.
    if not stepper.has_own_clock:
        step = jax.checkpoint(step)  # pyright: ignore[reportPrivateImportUsage, reportAssignmentType]

    def run_bin(now: _Carry, number: Count) -> tuple[_Carry, SpikeBin]:
        start = (number, now.cell, SpikeBin.empty())
        (_, cell, spikes), _ = jax.lax.scan(step, start, length=grid.steps_per_bin)
        return _Carry(cell, now.log and now.log.taking(spikes)), spikes

    def run_interval(now: _Carry, index: Count) -> tuple[_Carry, tuple[Sample, SpikeBin]]:
        number = first + index * grid.steps_per_interval
        starts = number + jnp.arange(grid.bins_per_interval) * grid.steps_per_bin
        now, spikes = jax.lax.scan(run_bin, now, starts)
        return now, (sample(now.cell, number + grid.steps_per_interval), spikes)

    end, (later, spikes) = long_scan(
        run_interval, _Carry(cell, log), grid.intervals, grid.steps_per_interval
    )
    samples = jax.tree.map(
        lambda x, rest: jnp.concatenate([x[None], rest]), sample(cell, first), later
    )
    return GridRun(end.cell, samples, spikes, end.log)
