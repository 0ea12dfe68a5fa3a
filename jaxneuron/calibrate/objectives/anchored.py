"""The anchored loss: timing errors of a model that restarts at each of the reference's spikes."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ...core.clock import Clock
from ...core.component import Scalar
from ...core.errors import InputError
from ...core.loops import unrolling
from ...core.numerics import select
from ...core.search import Range
from ...core.types import Count
from ...neurons.base import AbstractNeuron
from ...recordings.recording import Sweep
from ...stepping.base import AbstractStepper, Approach
from ...stepping.choose import stepper_for, usual_step
from ...stepping.start import first_cell
from ..effort import Effort
from ..space import Space
from .base import VOLTAGE_TOLERANCE, AbstractResidualObjective, Points, Residuals, Task
from .free_run import FreeRun
from .segments import (
    BIN_MS,
    Bins,
    Stimulus,
    Targets,
    over_segments,
    segments_of,
    steps_per_bin,
)
from .two_periods import TwoPeriodStepper, has_two_periods

# Fewer spikes than this cannot pin down even the cheapest model.
_FEWEST_SPIKES = 6
# Up to this many ms of data get the full search; more would take minutes.
_SHORT_MS = 12_000.0
# The weight of the voltage beside that of the spikes: enough to fix its scale and no more.
_VOLTAGE_FRACTION = 0.15
# A model that has stopped at threshold is charged this many mV, so as not to escape that term.
_MISS_ONCE_FIRED = 10.0
# Keeps a model that hovers just below threshold from scoring like one that fires a little late.
_PESSIMISM = 4.0
# A model that stands still is taken to get from rest to threshold in this many ms, and one that
# moves away to be at most this many times slower, so that every error is finite and has a slope.
_IDLE_APPROACH, _RETREAT = 100.0, 100.0


class _Goals(NamedTuple):
    """What each bin is held to: an anchor to the time of its spike, any other to the voltage."""

    tolerance: Float[np.ndarray, "segments bins"]
    is_spike: Float[np.ndarray, "segments bins"]
    """0 at a segment's end, before which the model should merely stay silent."""
    spike_weight: Float[np.ndarray, "segments bins"]
    voltage_weight: Float[np.ndarray, "segments bins"]

    @classmethod
    def of(cls, bins: Bins, targets: Targets) -> "_Goals":
        def in_bins(values: Array) -> np.ndarray:
            laid_out = np.zeros_like(bins.start)
            # Targets that only pad their rows have no weight.
            rows, columns = np.nonzero(targets.weight)
            laid_out[rows, targets.bin[rows, columns]] = values[rows, columns]
            return laid_out

        tolerance = in_bins(targets.tolerance)
        voltage_weight = np.where(bins.is_anchor > 0, 0, bins.voltage_weight)
        return cls(
            np.where(tolerance > 0, tolerance, np.float32(VOLTAGE_TOLERANCE)),
            in_bins(targets.is_spike),
            in_bins(targets.weight / targets.weight.sum()),
            voltage_weight / max(voltage_weight.sum(), 1),
        )


def _time_to_fire(before: Scalar, now: Scalar, depth: Scalar, elapsed: float) -> Scalar:
    """From how the distance past threshold has changed. `depth` is that distance at rest."""
    # Lingering above threshold without ever crossing it is no nearer to a spike than rest.
    gap = jnp.where(now < 0, -now, depth + now)
    speed, least = (now - before) * jnp.sign(-now) / elapsed, (depth + gap) / _IDLE_APPROACH + 1e-6
    hopeful_speed = (speed + jnp.sqrt(speed**2 + 4 * least**2)) / 2 + least / _RETREAT
    return _PESSIMISM * gap / hopeful_speed


class AnchoredObjective(AbstractResidualObjective):
    """Signed timing errors, and a little voltage.

    The model stops where it reaches threshold and restarts from a spike at the reference's
    spike time, so errors cannot pile up. If it has not fired, the error is an estimate of the
    time it still needs: unlike a distance between spike trains, that can create a spike.
    """

    stimulus: Stimulus
    bins: Bins
    goals: _Goals
    stepper: AbstractStepper
    step: float = eqx.field(static=True)
    is_stationary: ClassVar[bool] = True

    @classmethod
    def of(
        cls, stepper: AbstractStepper, sweeps: Sequence[Sweep], step: float, window: float
    ) -> "AnchoredObjective":
        stimulus, bins, targets = segments_of(sweeps, stepper, step, window, anchored=True)
        return cls(stimulus, bins, _Goals.of(bins, targets), stepper, step)

    def _errors(
        self, model: AbstractNeuron, segment: tuple[Stimulus, Bins, _Goals]
    ) -> Float[Array, " bins"]:
        stimulus, bins, goals = segment
        stepper, steps = self.stepper, steps_per_bin(self.step)
        rest, inputs = first_cell(model, stepper, stimulus.holding), stimulus.as_input()
        depth, length = jnp.abs(model.past_threshold(rest.state)), steps * self.step

        def run_bin(now: Approach, row: tuple[Bins, _Goals, PyTree]) -> tuple[Approach, Array]:
            this, goal, means = row
            own = inputs._replace(
                step_means=inputs.step_means and inputs.step_means._replace(**means)
            )

            def step(now: Approach, number: Count) -> tuple[Approach, None]:
                return stepper.approach(model, now, own, Clock(number, self.step, this.start)), None

            before = model.past_threshold(now.cell.state)
            now, _ = jax.lax.scan(step, now, jnp.arange(steps), unroll=unrolling(steps))
            waiting = _time_to_fire(before, model.past_threshold(now.cell.state), depth, length)
            crossed = jnp.where(now.reached, now.time, this.start + length + waiting)
            lag = crossed + model.latency - this.next_spike
            lag = jnp.where((goal.is_spike > 0) | now.reached, lag, 0.0)
            miss = model.voltage(now.cell.state) - this.voltage
            miss = jnp.where(now.reached, _MISS_ONCE_FIRED, miss)
            restarted = Approach(
                stepper.impose_spike(model, now.cell, this.next_spike),
                jnp.asarray(False),
                jnp.zeros(()),
            )
            later, error = select(this.is_anchor > 0, (restarted, lag), (now, miss))
            return later, error / goal.tolerance

        means = {} if inputs.step_means is None else inputs.step_means._asdict()
        by_bin = {name: values for name, values in means.items() if eqx.is_array(values)}
        start = Approach(rest, jnp.asarray(False), jnp.zeros(()))
        _, errors = jax.lax.scan(run_bin, start, (bins, goals, by_bin))
        return errors

    def residuals(self, space: Space, points: Points, progress: Scalar) -> Residuals:
        errors = over_segments(self._errors, space, points, (self.stimulus, self.bins, self.goals))
        # A point drawn at random has a meaningless read-out, so screening looks at spikes alone.
        fraction = jnp.where(progress > 0, _VOLTAGE_FRACTION, 0.0)
        return Residuals.of(errors, self.goals.spike_weight + fraction * self.goals.voltage_weight)


class _Budget(NamedTuple):
    """Steps are multiples of the model's usual one."""

    descending_step: int
    free_step: int
    effort: Effort


# On much data the descent has only to find the valley, in which the polish takes finer steps.
_LIGHT = _Budget(5, 2, Effort(rounds=3, steps=7, polish=30))
_FULL = _Budget(1, 1, Effort())
# A spike that the equations must shape themselves makes a far rougher landscape.
_ROUGH = _Budget(1, 1, Effort(starts=16, rounds=6, polish=100))


def _budget(model: AbstractNeuron, training: Sequence[Sweep]) -> _Budget:
    if model.shapes_own_spike:
        return _ROUGH
    return _FULL if sum(sweep.duration for sweep in training) <= _SHORT_MS else _LIGHT


def require_spikes(training: Sequence[Sweep]) -> None:
    count = sum(len(sweep.scored_spikes) for sweep in training)
    if count == 0:
        raise InputError(
            "The reference never fires in the data to be fitted, so there are no spikes to "
            "calibrate against. Add sweeps with stronger input, or check detection with inspect."
        )
    if count < _FEWEST_SPIKES:
        raise InputError(
            f"Only {count} spikes are left to fit once some are held out; at least "
            f"{_FEWEST_SPIKES} are needed, and hundreds are better. Add more sweeps."
        )


def anchored_task(
    model: AbstractNeuron, training: Sequence[Sweep], window: float, ranges: Mapping[str, Range]
) -> Task:
    require_spikes(training)
    budget = _budget(model, training)
    stepper = stepper_for(model, reversible=False)
    if has_two_periods(model, ranges):
        stepper = TwoPeriodStepper()
    descending, free = (
        stepper.grid_step(multiple * usual_step(model), BIN_MS)
        for multiple in (budget.descending_step, budget.free_step)
    )
    objective = AnchoredObjective.of(stepper, training, descending, window)
    criterion = partial(FreeRun.of, stepper, step=free, window=window)
    return Task(objective, budget.effort, criterion, is_rough=model.shapes_own_spike)
