"""The stepper of differential equations: a fixed step, with any reset placed inside it."""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..core.clock import MOST_STEPS, Clock, rounding_of
from ..core.compiler import computed_once
from ..core.component import Scalar
from ..core.currents import State, advanced, merged
from ..core.loops import any_cell
from ..core.numerics import as_floats, crossing, select
from ..core.types import Flag
from ..neurons.base import REFRACTORY_LEFT, SLIVER, free_fraction
from ..neurons.coupling import attachments, voltages_of
from ..neurons.differential import AbstractODENeuron, VectorField
from ..stimuli.base import Drive
from .base import AbstractStepper, Approach, Reception, StepLength, with_chance
from .cell import Cell, SpikeBin
from .inputs import Input, StepArrivals, Train
from .schemes import rates_and_decays, solver_step, voltages_moved
from .start import overridden

# In ms. Real sodium channels need the finer step; abstract models are accurate at the other.
FINE_STEP, COARSE_STEP = 0.025, 0.1
CLOSEST_SPIKES = 1.5
"""In steps. A step places one reset, so a cell that fires faster than this loses spikes."""


class SpikeCondition(NamedTuple):
    """The spike condition at the two ends of a step."""

    before: Scalar
    after: Scalar
    is_met: Flag
    """Whether the cell fires, unless it is refractory."""


class _Crossing(NamedTuple):
    fired: Flag
    when: Scalar
    """The fraction of the step at which it fired."""


class ODEStepper(AbstractStepper[AbstractODENeuron]):
    solver: diffrax.AbstractSolver
    spikes_are_rare: bool = eqx.field(static=True, default=False)
    """If so, a step in which no cell of a batch fires skips the reset, which is half its work."""
    times_have_slopes: bool = eqx.field(static=True, default=True)
    """Whether gradients pass through the moment of a spike. A surrogate takes their place."""
    has_own_clock: ClassVar[bool] = False
    most_receptions: ClassVar[int] = 2

    def grid_step(self, accurate: StepLength, longest: float) -> StepLength:
        return accurate

    def places_resets(self, model: AbstractODENeuron) -> bool:
        return model.resets

    def start(self, model: AbstractODENeuron, state: State, given: State, drive: Drive) -> Cell:
        state = overridden(state | {REFRACTORY_LEFT: 0.0}, given)
        left = state.pop(REFRACTORY_LEFT)
        condition = None if model.resets else model.spike_condition(state, drive)
        return as_floats(Cell(state, left, condition))

    def whole_state(self, model: AbstractODENeuron, cell: Cell, clock: Clock) -> State:
        return cell.state | {REFRACTORY_LEFT: cell.refractory_left}

    def _free_step(self, model: AbstractODENeuron, cell: Cell, drive: Drive, h: Scalar) -> Cell:
        """A step without its reset."""
        assert cell.refractory_left is not None
        free, left = free_fraction(cell.refractory_left, h)
        field = VectorField(model, drive, free if model.resets else None)
        state = solver_step(self.solver, field, cell.state, h).state
        condition = None if cell.condition is None else model.spike_condition(state, drive)
        return cell._replace(state=state, refractory_left=left, condition=condition)

    def step(
        self,
        model: AbstractODENeuron,
        cell: Cell,
        inputs: Input,
        clock: Clock,
        spikes: SpikeBin,
        date: Scalar,
    ) -> tuple[Cell, SpikeBin]:
        h = clock.dt
        cell, drive = inputs.over_step(model, with_chance(model, cell, clock.step, h), clock)
        moved = self._free_step(model, cell, drive, h)

        def with_spike(moved: Cell, spikes: SpikeBin) -> tuple[Cell, SpikeBin]:
            moved, (fired, when) = _with_reset(model, cell, moved, drive, h, self.times_have_slopes)
            return moved, spikes.add(fired, date + when * h)

        if not self.spikes_are_rare:
            return with_spike(moved._replace(state=computed_once(moved.state)), spikes)
        any_over = any_cell(spike_rule(model, cell, moved.state, (drive, drive)).is_met)
        return jax.lax.cond(any_over, with_spike, lambda *same: same, moved, spikes)

    def for_surrogate(self) -> Self:
        return dataclasses.replace(self, times_have_slopes=False)

    def whole_step(
        self, model: AbstractODENeuron, cell: Cell, drive: Drive, h: Scalar
    ) -> tuple[Cell, _Crossing]:
        """Return the cell after `h` ms of constant input, and whether and when it fired."""
        return _with_reset(model, cell, self._free_step(model, cell, drive, h), drive, h)

    def approach(
        self, model: AbstractODENeuron, now: Approach, inputs: Input, clock: Clock
    ) -> Approach:
        cell, drive = inputs.over_step(model, now.cell, clock)
        moved = self._free_step(model, cell, drive, clock.dt)
        fired, when = _firing(model, cell, moved, drive, clock.dt)
        state = _own_variables_at(model, cell.state, moved.state, jnp.where(fired, when, 1.0))
        later = Approach(moved._replace(state=state), fired, clock.start + when * clock.dt)
        return select(now.reached, now, later)

    def impose_spike(self, model: AbstractODENeuron, cell: Cell, time: Scalar) -> Cell:
        given = {REFRACTORY_LEFT: jnp.maximum(model.refractory - model.latency, 0.0)}
        state = model.forced_spike(cell.state)
        if model.resets and model.holds_voltage:
            # The reset came one latency ago.
            state |= _after_spike(model, cell.state, Drive(), model.latency, model.latency)
        return self.start(model, as_floats(state), given, Drive())

    def schedule(
        self, trains: tuple[Train, ...], cell: Cell, first: Clock, steps: int
    ) -> tuple[StepArrivals, ...]:
        return tuple(self._by_step(train, first, steps) for train in trains)

    def _by_step(self, train: Train, first: Clock, steps: int) -> StepArrivals:
        # The last entry takes whatever lies outside the run.
        weights, times = jnp.zeros(steps + 1), jnp.minimum(train.times, MOST_STEPS * first.dt)
        step, elapsed = Clock.at(times).in_cycle(first.dt)
        # In float32 a late time can be rounded up by more than a sliver of a step.
        ahead = jnp.asarray(elapsed / first.dt) - (rounding_of(step) if train.is_whole else 0.0)
        for later, part in self.receptions(ahead, first, None, train.is_whole):
            number = step - first.step + later.astype(int)
            place = jnp.where((number >= 0) & (number < steps), number, steps)
            weights = weights.at[place].add(train.weights * part)
        return StepArrivals((train.site,), first.step, weights[:, None])

    def receptions(
        self, ahead: Float[Array, "..."], clock: Clock, own: Clock | None, whole: bool
    ) -> list[Reception]:
        if whole:
            return [Reception(jnp.ceil(ahead - SLIVER), 1.0)]
        # Sharing between the steps either side keeps second order, and a gradient in time.
        before = jnp.floor(ahead)
        return [Reception(before, 1 - (ahead - before)), Reception(before + 1, ahead - before)]

    def rate_of_change(self, model: AbstractODENeuron, state: State, drive: Drive) -> State:
        return model.derivative(state, drive)

    def growth_rates(
        self, model: AbstractODENeuron, eigenvalues: Complex[np.ndarray, " n"]
    ) -> Complex[np.ndarray, " n"]:
        return eigenvalues

    def usual_step(self, model: AbstractODENeuron) -> float:
        return FINE_STEP if model.physiological else COARSE_STEP


def spike_rule(
    model: AbstractODENeuron, cell: Cell, end: State, drives: tuple[Drive, Drive]
) -> SpikeCondition:
    """Return whether a step of any solver, from `cell` to the state `end`, reaches threshold.

    `drives` holds the input at the step's two ends.
    """
    before, after = cell.condition, model.spike_condition(end, drives[1])
    is_over = jnp.greater_equal(after, 0)
    if before is None or model.takes_jumps:
        before = model.spike_condition(cell.state, drives[0])
    if model.takes_jumps:
        # It may have jumped over threshold, and leaked back by the end of the step.
        is_over |= before >= 0
    is_met = is_over if cell.condition is None else is_over & (cell.condition < 0)
    return SpikeCondition(before, after, is_met)


def _firing(
    model: AbstractODENeuron, cell: Cell, moved: Cell, drive: Drive, h: Scalar
) -> _Crossing:
    """Return whether and when the free step from `cell` to `moved` holds a spike."""
    assert cell.refractory_left is not None
    free, _ = free_fraction(cell.refractory_left, h)
    before, after, is_met = spike_rule(model, cell, moved.state, (drive, drive))
    when = crossing(before, after)
    if cell.condition is None:
        # A threshold passed during the refractory time fires when that ends.
        fired, when = jnp.greater(free, 0) & is_met, jnp.where(when < 1 - free, 1 - free, when)
    else:
        fired = is_met & (when >= 1 - free)
    return computed_once(_Crossing(fired, when))


def _with_reset(
    model: AbstractODENeuron,
    cell: Cell,
    moved: Cell,
    drive: Drive,
    h: Scalar,
    has_slope: bool = True,
) -> tuple[Cell, _Crossing]:
    """Return the end of the free step from `cell` to `moved`, after any spike within it."""
    firing = _firing(model, cell, moved, drive, h)
    fired, when = firing = firing if has_slope else jax.lax.stop_gradient(firing)
    rest = (1 - when) * h
    beyond = jnp.where(model.refractory > rest, model.refractory - rest, 0.0)
    moved = moved._replace(refractory_left=select(fired, beyond, moved.refractory_left))
    if model.resets or model.spike_followers:
        at_spike = _own_variables_at(model, cell.state, moved.state, when)
        restarted = _after_spike(model, at_spike, drive, rest, h)
        own = select(fired, restarted, {name: moved.state[name] for name in restarted})
        moved = moved._replace(state=moved.state | own)
    return moved, firing


def _own_variables_at(model: AbstractODENeuron, before: State, after: State, when: Scalar) -> State:
    """Return `after`, with the model's own variables taken back to this fraction of the step."""
    own = [name for name in after if name not in model.currents or name in model.spike_followers]
    # Attached compartments go back too, lest they feel the overshoot of a spike that is reset.
    ends = [
        {name: state[name] for name in own} | (voltages_of(model, state) if model.resets else {})
        for state in (before, after)
    ]
    return merged(after, jax.tree.map(lambda a, b: a + when * (b - a), *ends))


def _after_spike(
    model: AbstractODENeuron, at_spike: State, drive: Drive, time: Scalar, h: Scalar
) -> State:
    """Return the variables that a spike changes, `time` ms after it, within a step of `h` ms."""
    state, moved = as_floats(at_spike | model.reset(at_spike) | model.triggered(at_spike)), {}
    if model.spike_followers:
        later = advanced(model.kinetics(state, drive), state, time)
        moved = {name: later[name] for name in model.spike_followers}
    if not model.resets:
        return moved
    # One damped Euler step per spike covers what is left and keeps second order overall. Damping
    # by `h`, not `span`, is the same for every cell of a batch and saves each a division.
    for name, (rate, slope) in rates_and_decays(model, state, drive, None).items():
        span = time
        if name == "v" and model.holds_voltage:
            span = jnp.where(model.refractory > time, 0.0, time - model.refractory)
        z = h * jnp.minimum(slope, 0.0)
        moved[name] = state[name] + span * rate * (1 / (1 - z * (1 / 2 - z * (1 / 12))))
    if not attachments(model):
        return moved
    # Charge rushes between compartments after a reset, so they must move together.
    time = jnp.maximum(time, SLIVER * h)
    field = VectorField(model, drive, free_fraction(model.refractory, time)[0])
    joined = voltages_moved(field, state, state, drive, time)
    return moved | {name: joined[name] for name in ("v", *attachments(model))}
