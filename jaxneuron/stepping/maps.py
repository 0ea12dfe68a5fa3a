"""The steppers of maps.

All three share one iteration: it feels the spikes that arrived during the one before, takes the
stimulus over its own span, and dates a spike to its start unless the model can place it within.
They differ only in which step of the caller's grid computes it.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..core.clock import MOST_STEPS, Clock, Place, rounding_of
from ..core.component import Scalar
from ..core.currents import State
from ..core.loops import bounded_while
from ..core.numerics import as_floats, crossing, select
from ..core.types import Count, Flag
from ..neurons.base import SINCE_ITERATION, SLIVER
from ..neurons.maps import AbstractMapNeuron
from ..stimuli.base import Drive
from .base import AbstractStepper, Approach, Reception, with_chance
from .cell import Cell, SpikeBin
from .inputs import AbstractArrivals, Input, IterationArrivals, StepArrivals, Train
from .start import overridden

MOST_ITERATIONS = 1024
"""In one step. A map that is faster than this turns to NaN and so fails, rather than lag."""
# A slot for each iteration is far quicker to read than a list of spikes is to search. It is used
# unless the trains are so sparse that there would be more slots than this for each spike.
_SLOTS_PER_SPIKE = 256


class _Iteration(NamedTuple):
    cell: Cell
    fired: Flag
    drive: Drive
    spike_delay: Scalar
    """The ms from its start to its spike."""


def _clock_of(cell: Cell) -> Clock:
    assert cell.clock is not None
    return cell.clock


def _iterate(model: AbstractMapNeuron, cell: Cell, inputs: Input, own: Clock) -> _Iteration:
    cell, drive = inputs.over_iteration(model, with_chance(model, cell, own.step, own.dt), own)
    state, fired = model.iterate(cell.state, drive)
    clock = None if cell.clock is None else own.later()
    return _Iteration(
        cell._replace(state=state, clock=clock), fired, drive, model._spike_delay(state)
    )


def _iterations_of(times: Float[Array, " spikes"], own: Clock) -> Count:
    """Return the iteration during which each spike arrives."""
    times = jnp.minimum(times, MOST_STEPS * own.dt)
    number, elapsed = Clock.at(times).in_cycle(own.dt, own.origin)
    return Place(number, elapsed / own.dt).past_rounding().number


def foreseen_spike(
    model: AbstractMapNeuron, earlier: State, later: State, drive: Drive
) -> tuple[Flag, Scalar]:
    """Return whether an iteration passed threshold, and the iterations from its start to the spike.

    Spikes fall on iterations, but the crossing, plus the mean wait after it, moves smoothly.
    """
    before, after = model.past_threshold(earlier), model.past_threshold(later)
    _, fires_next = model.iterate(later, drive)
    iterations = crossing(before, after) + jnp.where(fires_next, 0.5, 1.5)
    return jnp.less(before, 0) & (after >= 0), iterations


class _AbstractMapStepper(AbstractStepper[AbstractMapNeuron]):
    has_own_clock: ClassVar[bool] = True
    most_receptions: ClassVar[int] = 1

    def grid_step(self, accurate: float | None, longest: float) -> float:
        return longest

    def start(self, model: AbstractMapNeuron, state: State, given: State, drive: Drive) -> Cell:
        state = as_floats(overridden(state | {SINCE_ITERATION: 0.0}, given))
        origin = -state.pop(SINCE_ITERATION)
        return Cell(state, clock=Clock(jnp.zeros((), int), as_floats(model.period), origin))

    def whole_state(self, model: AbstractMapNeuron, cell: Cell, clock: Clock) -> State:
        since = -_clock_of(cell).steps_past(clock) * clock.dt
        return cell.state | {SINCE_ITERATION: jnp.maximum(since, 0.0)}

    def resume(self, model: AbstractMapNeuron, cell: Cell) -> Cell:
        if cell.clock is None:
            return cell
        number, period, origin = cell.clock
        # The next iteration starts when it would have, whatever the new period.
        origin = origin + number.astype(float) * (period - model.period)
        return cell._replace(clock=Clock(number, as_floats(model.period), origin))

    def approach(
        self, model: AbstractMapNeuron, now: Approach, inputs: Input, clock: Clock
    ) -> Approach:
        last = _last_due(now.cell, clock)

        def going(now: Approach) -> Flag:
            return (_clock_of(now.cell).step < last) & ~now.reached

        def iterate(now: Approach) -> Approach:
            own = _clock_of(now.cell)
            cell, fired, drive, delay = _iterate(model, now.cell, inputs, own)
            if not model.fires_after_threshold:
                before, after = (model.past_threshold(one.state) for one in (now.cell, cell))
                # A spike's time has no slope, so it borrows that of the wait foreseen just before.
                speed = jax.lax.stop_gradient(jnp.maximum(after - before, jnp.abs(after)))
                wait = -after / jnp.where(speed > 0, speed, 1.0) * own.dt
                time = own.start + delay + (now.time - jax.lax.stop_gradient(now.time))
                return select(fired, Approach(now.cell, fired, time), Approach(cell, fired, wait))
            reached, iterations = foreseen_spike(model, now.cell.state, cell.state, drive)
            return Approach(cell, reached, own.start + iterations * own.dt)

        now = jax.lax.while_loop(going, iterate, now)
        return now._replace(cell=_failed_if_too_fast(now.cell, clock))

    def impose_spike(self, model: AbstractMapNeuron, cell: Cell, time: Scalar) -> Cell:
        # Unless the spike's own iteration is still to come, the imposed state is that at its end.
        time = time - model.latency
        given = {SINCE_ITERATION: -(time if model.fires_after_threshold else time + model.period)}
        return self.start(model, model.forced_spike(cell.state), given, Drive())

    def schedule(
        self, trains: tuple[Train, ...], cell: Cell, first: Clock, steps: int
    ) -> tuple[AbstractArrivals, ...]:
        return tuple(
            IterationArrivals(
                (train.site,),
                _iterations_of(train.times, _clock_of(cell)),
                jnp.append(0.0, jnp.cumsum(train.weights)),
            )
            for train in map(Train.in_order, trains)
        )

    def receptions(
        self, ahead: Float[Array, "..."], clock: Clock, own: Clock | None, whole: bool
    ) -> list[Reception]:
        next_step = jnp.floor(ahead + SLIVER) + 1
        if own is None:
            return [Reception(next_step, 1.0)]
        # An iteration may yet begin in the step of the arrival, and must then feel it.
        lead, period = own.steps_past(clock), own.dt / clock.dt
        feeling = lead + (jnp.floor((ahead - lead + rounding_of(clock.step)) / period) + 1) * period
        begins = jax.lax.stop_gradient(_step_within(feeling, clock))
        return [Reception(jnp.minimum(begins, next_step), 1.0)]

    def rate_of_change(self, model: AbstractMapNeuron, state: State, drive: Drive) -> State:
        after, _ = model.iterate(state, drive)
        return jax.tree.map(lambda new, old: (new - old) / model.period, after, state)

    def growth_rates(
        self, model: AbstractMapNeuron, eigenvalues: Complex[np.ndarray, " n"]
    ) -> Complex[np.ndarray, " n"]:
        period = float(model.period)
        # A variable that one iteration wipes out has the multiplier 0, which has no logarithm.
        return np.log(1 + eigenvalues * period + np.finfo(float).tiny) / period

    def usual_step(self, model: AbstractMapNeuron) -> float:
        return float(np.min(model.period))


class _Span(NamedTuple):
    model: AbstractMapNeuron
    inputs: Input
    last: Count
    shift: Scalar
    """Added to a time to give its date."""


def _is_due(span: _Span, now: tuple[Cell, SpikeBin]) -> Flag:
    cell, _ = now
    return _clock_of(cell).step < span.last


def _iterate_in(
    span: _Span, now: tuple[Cell, SpikeBin], differentiating: bool
) -> tuple[Cell, SpikeBin]:
    cell, spikes = now
    own = _clock_of(cell)
    cell, fired, _, delay = _iterate(span.model, cell, span.inputs, own)
    return cell, spikes.add(fired, own.start + span.shift + delay)


def _last_due(cell: Cell, clock: Clock) -> Count:
    own = _clock_of(cell)
    left = 1 - own.steps_past(clock) + rounding_of(clock.step)
    ending = jax.lax.stop_gradient(jnp.floor(left * clock.dt / own.dt))
    return own.step + jnp.minimum(ending, MOST_ITERATIONS).astype(int)


def _failed_if_too_fast(cell: Cell, clock: Clock) -> Cell:
    too_fast = clock.dt > MOST_ITERATIONS * _clock_of(cell).dt
    return cell._replace(state=cell.state | {"v": jnp.where(too_fast, jnp.nan, cell.state["v"])})


def _step_within(ahead: Scalar, clock: Clock) -> Float[Array, "..."]:
    """Return the step, counted from the clock's, of an iteration that begins `ahead` steps on."""
    return jnp.floor(ahead + SLIVER + rounding_of(clock.step))


def begins_by(own: Clock, clock: Clock) -> Flag:
    """Return whether a map's iteration `own` begins before the clock's step ends."""
    return _step_within(own.steps_past(clock), clock) <= 0


class MapStepper(_AbstractMapStepper):
    """A step computes the iterations that end in it, however many."""

    reversible: bool = eqx.field(static=True, default=True)
    """Whether reverse-mode gradients must work. Forward mode is much faster without that."""
    most_iterations: int | None = eqx.field(static=True, default=None)
    """If given, every step works out this many and keeps those that are due."""
    run_iterations: int | None = eqx.field(static=True, default=None)
    """If given, the run has fewer iterations than this."""

    def schedule(
        self, trains: tuple[Train, ...], cell: Cell, first: Clock, steps: int
    ) -> tuple[AbstractArrivals, ...]:
        count, own, sizes = self.run_iterations, _clock_of(cell), [len(t.times) for t in trains]
        if count is None or not 0 < count * len(trains) <= _SLOTS_PER_SPIKE * sum(sizes):
            return super().schedule(trains, cell, first, steps)
        # The sites share one table, so that an iteration reads one stretch of each cell's memory.
        rows = _iterations_of(jnp.concatenate([t.times for t in trains]), own) + 1 - own.step
        slots = jnp.zeros((count, len(trains))).at[rows, np.arange(len(trains)).repeat(sizes)]
        weights = jnp.concatenate([train.weights for train in trains])
        sums = slots.add(weights, mode="drop", wrap_negative_indices=False)
        return (StepArrivals(tuple(train.site for train in trains), own.step, sums),)

    def step(
        self,
        model: AbstractMapNeuron,
        cell: Cell,
        inputs: Input,
        clock: Clock,
        spikes: SpikeBin,
        date: Scalar,
    ) -> tuple[Cell, SpikeBin]:
        span, now = _Span(model, inputs, _last_due(cell, clock), date - clock.start), (cell, spikes)
        if self.most_iterations is not None:
            for _ in range(self.most_iterations):
                now = select(_is_due(span, now), _iterate_in(span, now, False), now)
            cell, spikes = now
        elif self.reversible:
            cell, spikes = bounded_while(_is_due, _iterate_in, span, now, MOST_ITERATIONS)
        else:
            cell, spikes = jax.lax.while_loop(
                lambda now: _is_due(span, now), lambda now: _iterate_in(span, now, False), now
            )
        return _failed_if_too_fast(cell, clock), spikes

    def unreported(self, model: AbstractMapNeuron, cell: Cell, inputs: Input) -> SpikeBin:
        own = _clock_of(cell)
        _, fired, _, delay = _iterate(model, cell, inputs, own)
        return SpikeBin.empty().add(fired, own.start + delay)


class EagerMapStepper(_AbstractMapStepper):
    """A step computes the iteration that begins in it, so a network hears its spike in time.

    The step must not be longer than the period.
    """

    def start(self, model: AbstractMapNeuron, state: State, given: State, drive: Drive) -> Cell:
        cell = super().start(model, state, given, drive)
        return cell._replace(earlier=cell.state)

    def whole_state(self, model: AbstractMapNeuron, cell: Cell, clock: Clock) -> State:
        own = _clock_of(cell)
        under_way = own.steps_past(clock) > rounding_of(clock.step)
        before = cell._replace(state=cell.earlier, clock=own._replace(step=own.step - 1))
        return super().whole_state(model, select(under_way, before, cell), clock)

    def step(
        self,
        model: AbstractMapNeuron,
        cell: Cell,
        inputs: Input,
        clock: Clock,
        spikes: SpikeBin,
        date: Scalar,
    ) -> tuple[Cell, SpikeBin]:
        moved = self.due_step(model, cell, inputs, clock, spikes, date)
        return select(begins_by(_clock_of(cell), clock), moved, (cell, spikes))

    def due_step(
        self,
        model: AbstractMapNeuron,
        cell: Cell,
        inputs: Input,
        clock: Clock,
        spikes: SpikeBin,
        date: Scalar,
    ) -> tuple[Cell, SpikeBin]:
        """Take a step in which an iteration is known to begin."""
        own = _clock_of(cell)
        moved, fired, _, delay = _iterate(model, cell._replace(earlier=cell.state), inputs, own)
        # In the first step, an iteration begun before time 0 may have had its spike already.
        fired &= own.start + delay >= 0
        when = jnp.maximum(own.steps_past(clock) * clock.dt + delay, 0.0)
        return moved, spikes.add(fired, date + when)


class LockstepMapStepper(_AbstractMapStepper):
    """A stepper whose every step is one iteration, so that the cell needs no clock of its own."""

    def start(self, model: AbstractMapNeuron, state: State, given: State, drive: Drive) -> Cell:
        return super().start(model, state, given, drive)._replace(clock=None)

    def whole_state(self, model: AbstractMapNeuron, cell: Cell, clock: Clock) -> State:
        return cell.state | {SINCE_ITERATION: jnp.zeros(())}

    def step(
        self,
        model: AbstractMapNeuron,
        cell: Cell,
        inputs: Input,
        clock: Clock,
        spikes: SpikeBin,
        date: Scalar,
    ) -> tuple[Cell, SpikeBin]:
        cell, fired, _, delay = _iterate(model, cell, inputs, clock)
        return cell, spikes.add(fired, date + jnp.maximum(delay, 0.0))
