"""The anchored objective: timing errors of a model that restarts at each reference spike."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.checks import ROUNDING
from ..core.clock import Clock
from ..core.component import Scalar
from ..core.loops import unrolling
from ..core.numerics import select
from ..core.types import Count, Samples
from ..neurons.base import AbstractNeuron
from ..recordings.recording import Sweep
from ..references.inputs import Inputs
from ..stepping.base import AbstractStepper, Approach
from ..stepping.start import first_cell
from .layout import (
    ByBin,
    Layout,
    as_input,
    by_bin,
    cut,
    over_segments,
    shows_voltage,
    spike_weight,
    steps_per_bin,
    tolerances,
    waits,
)
from .objective import VOLTAGE_TOLERANCE, AbstractObjective, AbstractResidualLoss, Residuals
from .space import AbstractSpace, Points
from .steppers import stepper_and_step

# The weight of the voltage beside that of the spikes: enough to fix its scale and no more.
_VOLTAGE_FRACTION = 0.15
# A model that has stopped at threshold is charged this many mV, so as not to escape that term.
_MISS_ONCE_FIRED = 10.0
# Keeps a model that hovers just below threshold from scoring like one that fires a little late.
_PESSIMISM = 4.0
# A model that stands still is taken to get from rest to threshold in this many ms, and one that
# moves away to be at most this many times slower, so that every error is finite and has a slope.
_IDLE_APPROACH, _RETREAT = 100.0, 100.0
# A model may fire late by this fraction of the wait for a spike, within these ms.
_OVERHANG_FRACTION, _LEAST_OVERHANG, _MOST_OVERHANG = 0.3, 2.0, 40.0
# A stray spike before a segment's end matters once it is this many windows early.
_END_TOLERANCE = 5


class _Goals(NamedTuple):
    """What each bin is held to: an anchor to the time of its spike, any other to the voltage."""

    next_spike: ByBin
    """The time of the reference's spike that the model is heading for."""
    is_anchor: ByBin
    """1 where that spike is imposed after the bin."""
    is_spike: ByBin
    """0 at a segment's end, before which the model should merely stay silent."""
    precision: ByBin
    """One over the error that is tolerated."""
    spike_weight: ByBin
    voltage_weight: ByBin


def _binned(segment: Sweep, length: float, window: float) -> tuple[Samples, _Goals]:
    """Return the bins' starts, which run a little past each spike and then rewind to it."""
    spikes = segment.spike_times.astype(float)
    begins, ends = np.append(0.0, spikes), np.append(spikes, segment.duration)
    overhang = _OVERHANG_FRACTION * waits(segment)
    overhang = np.append(np.clip(overhang, max(_LEAST_OVERHANG, window), _MOST_OVERHANG), 0.0)
    counts = np.maximum(np.ceil((ends + overhang - begins) / length - ROUNDING).astype(int), 1)
    starts = np.concatenate(
        [b + np.arange(n) * length for b, n in zip(begins, counts, strict=True)]
    )
    next_spike = np.repeat(ends, counts)
    is_anchor = np.isin(np.arange(len(starts)), np.cumsum(counts) - 1)
    in_time = np.repeat(np.append(tolerances(segment, window), _END_TOLERANCE * window), counts)
    return starts, _Goals(
        next_spike,
        is_anchor,
        is_anchor & (np.arange(len(starts)) < len(starts) - 1),
        1 / np.where(is_anchor, in_time, VOLTAGE_TOLERANCE),
        is_anchor * (next_spike >= segment.score_from) * spike_weight(segment),
        shows_voltage(segment, starts + length) & (starts + length < next_spike) & ~is_anchor,
    )


def _time_to_fire(before: Scalar, now: Scalar, depth: Scalar, elapsed: float) -> Scalar:
    """Extrapolate the distance past threshold, which is minus `depth` at rest."""
    # Lingering above threshold without ever crossing it is no nearer to a spike than rest.
    gap = jnp.where(now < 0, -now, depth + now)
    speed, least = (now - before) * jnp.sign(-now) / elapsed, (depth + gap) / _IDLE_APPROACH + 1e-6
    hopeful_speed = (speed + jnp.sqrt(speed**2 + 4 * least**2)) / 2 + least / _RETREAT
    return _PESSIMISM * gap / hopeful_speed


class _AnchoredLoss(AbstractResidualLoss):
    layout: Layout
    goals: _Goals
    stepper: AbstractStepper
    step: float = eqx.field(static=True)

    def _errors(
        self, model: AbstractNeuron, segment: tuple[Layout, _Goals]
    ) -> Float[Array, " bins"]:
        (layout, goals), stepper, steps = segment, self.stepper, steps_per_bin(self.step)
        rest, length = first_cell(model, stepper, layout.holding), steps * self.step
        depth = jnp.abs(model.past_threshold(rest.state))
        recorded = None if layout.interval is None else as_input(layout.inputs, layout.interval)

        def run_bin(
            now: Approach, row: tuple[Scalar, Scalar, _Goals, Inputs]
        ) -> tuple[Approach, Array]:
            start, voltage, goal, means = row
            inputs = recorded or as_input(means, None)

            def step(now: Approach, number: Count) -> tuple[Approach, None]:
                return stepper.approach(model, now, inputs, Clock(number, self.step, start)), None

            before = model.past_threshold(now.cell.state)
            now, _ = jax.lax.scan(step, now, jnp.arange(steps), unroll=unrolling(steps))
            waiting = _time_to_fire(before, model.past_threshold(now.cell.state), depth, length)
            crossed = jnp.where(now.reached, now.time, start + length + waiting)
            lag = crossed + model.latency - goal.next_spike
            lag = jnp.where((goal.is_spike > 0) | now.reached, lag, 0.0)
            miss = jnp.where(now.reached, _MISS_ONCE_FIRED, model.voltage(now.cell.state) - voltage)
            spiked = stepper.impose_spike(model, now.cell, goal.next_spike)
            restarted = Approach(spiked, jnp.asarray(False), jnp.zeros(()))
            later, error = select(goal.is_anchor > 0, (restarted, lag), (now, miss))
            return later, error * goal.precision

        rows = layout.start, layout.voltage, goals, {} if recorded else layout.inputs
        return jax.lax.scan(run_bin, Approach(rest, jnp.asarray(False), jnp.zeros(())), rows)[1]

    def residuals(self, space: AbstractSpace, points: Points, progress: Scalar) -> Residuals:
        errors = over_segments(self._errors, space, points, (self.layout, self.goals))
        # A point drawn at random has a meaningless read-out, so a screen looks at spikes alone.
        fraction = jnp.where(progress > 0, _VOLTAGE_FRACTION, 0.0)
        return Residuals.of(errors, self.goals.spike_weight + fraction * self.goals.voltage_weight)


@dataclasses.dataclass(frozen=True)
class Anchored(AbstractObjective):
    """The signed error in the time of each spike, and a little of the voltage between them.

    The model stops where it reaches threshold and restarts from a spike at the reference's spike
    time, so errors cannot pile up. If it has not fired, the error is an estimate of the time that
    it still needs: unlike a distance between spike trains, that can create a spike.

    Attributes:
        coarseness: The time step, as a multiple of the model's usual one.
    """

    coarseness: int = 1

    def loss(self, space: AbstractSpace, sweeps: Sequence[Sweep], window: float) -> _AnchoredLoss:
        (stepper, step), segments = stepper_and_step(space, self.coarseness), cut(sweeps)
        steps = steps_per_bin(step)
        starts, each = zip(*(_binned(s, steps * step, window) for s in segments), strict=True)
        goals = _Goals(*map(by_bin, zip(*each, strict=True)))
        goals = goals._replace(
            spike_weight=goals.spike_weight / goals.spike_weight.sum(),
            voltage_weight=goals.voltage_weight / max(goals.voltage_weight.sum(), 1),
        )
        grid = None if stepper.has_own_clock else step
        layout = Layout.of(segments, starts, grid, steps, read_after=steps * step)
        return _AnchoredLoss(layout, goals, stepper, step)
