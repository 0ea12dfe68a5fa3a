"""How a search steps all its models together.

Maps with periods of their own each look up their own input, in a loop as long as the fastest needs.
With `short_or_long`, all share the means over steps of the short period, and a search is several
times faster. The long period takes two of those steps at once.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp

from ..core.clock import Clock
from ..core.component import Scalar
from ..core.numerics import select
from ..core.types import Flag
from ..neurons.maps import SHORT_PERIOD, AbstractMapNeuron, short_or_long
from ..stepping.base import AbstractStepper, Approach
from ..stepping.cell import Cell, SpikeBin
from ..stepping.choose import stepper_for, usual_step
from ..stepping.inputs import Input
from ..stepping.maps import LockstepMapStepper, foreseen_spike
from ..stimuli.base import Drive
from .layout import BIN_MS
from .space import AbstractSpace


def stepper_and_step(space: AbstractSpace, coarseness: int) -> tuple[AbstractStepper, float]:
    """Return the stepper for the models of a space, and so many times their usual step."""
    model, stepper = space.model, stepper_for(space.model, reversible=False)
    has_two_periods = any(axis.convert is short_or_long for axis in getattr(space, "axes", ()))
    # A latency would move the start of each imposed spike off the grid.
    if has_two_periods and "latency" not in space.names and not model.latency:
        stepper = TwoPeriodStepper()
    return stepper, stepper.grid_step(coarseness * usual_step(model), BIN_MS)


def _due(model: AbstractMapNeuron, inputs: Input, clock: Clock) -> tuple[Flag, Drive]:
    """Return whether an iteration begins in this step, and its input."""
    is_long = jnp.greater(model.period, 1.5 * SHORT_PERIOD)

    def mean(means: Scalar) -> Scalar:
        if not jnp.ndim(means):
            return means
        own, following = (jnp.asarray(means)[k] for k in (clock.step, clock.step | 1))
        return jnp.where(is_long, (own + following) / 2, own)

    return ~is_long | (clock.step % 2 == 0), jax.tree.map(mean, inputs.step_means)


class TwoPeriodStepper(LockstepMapStepper):
    """The stepper of a map that fires after its threshold, in steps of `SHORT_PERIOD`."""

    has_own_clock: ClassVar[bool] = False

    def grid_step(self, accurate: float | None, longest: float) -> float:
        return SHORT_PERIOD

    def step(
        self,
        model: AbstractMapNeuron,
        cell: Cell,
        inputs: Input,
        clock: Clock,
        spikes: SpikeBin,
        date: Scalar,
    ) -> tuple[Cell, SpikeBin]:
        is_due, drive = _due(model, inputs, clock)
        state, fired = model.iterate(cell.state, drive)
        return select(is_due, cell._replace(state=state), cell), spikes.add(fired & is_due, date)

    def approach(
        self, model: AbstractMapNeuron, now: Approach, inputs: Input, clock: Clock
    ) -> Approach:
        is_due, drive = _due(model, inputs, clock)
        state, _ = model.iterate(now.cell.state, drive)
        reached, iterations = foreseen_spike(model, now.cell.state, state, drive)
        time = clock.start + iterations * model.period
        return select(
            is_due & ~now.reached, Approach(now.cell._replace(state=state), reached, time), now
        )
