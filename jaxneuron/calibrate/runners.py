"""A model running along one lane of a tape: anchored to the reference's spikes, or free."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.component import Scalar
from ..core.numerics import as_floats, select
from ..neurons.base import AbstractMapNeuron
from ..solve.solvers import default_fixed_solver
from ..solve.spike_log import Frame
from ..solve.stepping import crossing, free_step, own_variables_at, resting_cell, spiking_step
from ..stimuli.base import Drive
from .tape import Tape

# Keeps a model that hovers just below threshold from scoring like one that fires a little late.
_PESSIMISM = 4.0


class _MapCell(NamedTuple):
    """A map on a grid finer than its period, gathering the input of its next iteration."""

    state: Any
    elapsed: Any
    gathered: Drive


def _begin(model: Any, state: Any, lane: Tape) -> Any:
    if isinstance(model, AbstractMapNeuron):
        gathered = Drive(0.0, None if lane.conductance is None else 0.0)
        return as_floats(_MapCell(state, 0.0, gathered))
    return resting_cell(model, state)


def _drive(current: Scalar, conductance: Scalar | None) -> Drive:
    return Drive(current) if conductance is None else Drive(current, conductance)


def _map_step(model: Any, cell: _MapCell, now: Drive, h: float) -> tuple[_MapCell, Any, Any, Any]:
    """The cell, whether it iterated, whether it fired, and when that iteration began."""
    needed = model.period - cell.elapsed
    due = needed <= h * (1 + 1e-5)
    mean = jax.tree.map(lambda sum, x: (sum + needed * x) / model.period, cell.gathered, now)
    state, fired = model.iterate(cell.state, _drive(*mean[:2]))
    iterated = _MapCell(state, h - needed, jax.tree.map(lambda x: (h - needed) * x, now))
    waiting = _MapCell(
        cell.state, cell.elapsed + h, jax.tree.map(lambda sum, x: sum + h * x, cell.gathered, now)
    )
    return select(due, iterated, waiting), due, due & fired, -cell.elapsed


def _until_threshold(model: Any, cell: Any, now: Drive, h: float) -> tuple[Any, Any, Scalar]:
    """One step that stops at the threshold: the cell, whether it got there, and when."""
    if isinstance(model, AbstractMapNeuron):
        moved, due, fired, began = _map_step(model, cell, now, h)
        before, after = model.threshold(cell.state), model.threshold(moved.state)
        if not model.fires_after_threshold:
            return moved._replace(state=select(fired, cell.state, moved.state)), fired, began
        # Spikes fall on iterations; the crossing, plus the mean wait after it, moves smoothly.
        wait = jnp.where(model.iterate(moved.state, _drive(*now[:2]))[1], 0.5, 1.5)
        time = began + (crossing(before, after) + wait) * model.period
        return moved, due & (before < 0) & (after >= 0), time
    moved, fired, when = free_step(model, default_fixed_solver(model), cell, _drive(*now[:2]), h)
    state = own_variables_at(model, cell.state, moved.state, jnp.where(fired, when, 1.0))
    return moved._replace(state=state), fired, when * h


def run_anchored(model: Any, lane: Tape, h: float) -> tuple[Array, Array, Array]:
    """For each frame: the timing error so far, whether the model has fired, and its voltage.

    The model stops where it reaches threshold and restarts from a spike at the reference's
    spike time, so errors cannot pile up. If it has not fired, the error is an estimate of the
    time it still needs: unlike a distance between spike trains, that can create a spike.
    """
    rest = model.initial_state(lane.holding)
    depth = jnp.abs(model.threshold(rest))
    per_frame = lane.current.shape[-1]

    def step(carry: Any, inputs: Any) -> Any:
        cell, fired, error = carry
        time, now = inputs
        moved, fires, delay = _until_threshold(model, cell, now, h)
        return (
            select(fired, cell, moved),
            fired | fires,
            jnp.where(fired, error, time + delay),
        ), None

    def run_frame(carry: Any, frame: Tape) -> Any:
        before = model.threshold(carry[0].state)
        times = frame.time + h * jnp.arange(per_frame, dtype=float)
        carry = jax.lax.scan(step, carry, (times, Drive(frame.current, frame.conductance)))[0]
        cell, fired, error = carry
        now = model.threshold(cell.state)
        # Lingering above threshold without ever crossing it is no nearer to a spike than rest.
        gap = jnp.where(now < 0, -now, depth + now)
        speed, least = (now - before) * jnp.sign(-now) / (per_frame * h), (depth + gap) / 100 + 1e-6
        hopeful_speed = (speed + jnp.sqrt(speed**2 + 4 * least**2)) / 2 + 0.01 * least
        estimate = frame.time + per_frame * h + _PESSIMISM * gap / hopeful_speed
        restarted = _begin(model, as_floats(model.forced_spike(cell.state)), lane)
        if not isinstance(model, AbstractMapNeuron):
            restarted = restarted._replace(quiet=model.refractory)
        anchor = frame.anchor > 0
        carry = (select(anchor, restarted, cell), fired & ~anchor, error)
        return carry, (jnp.where(fired, error, estimate), fired, model.voltage(cell.state))

    start = (_begin(model, rest, lane), jnp.asarray(False), jnp.zeros(()))
    return jax.lax.scan(run_frame, start, lane._replace(holding=None))[1]


def run_free(model: Any, lane: Tape, h: float) -> tuple[Frame, Array]:
    """The spikes and the last voltage of each frame when the model runs on its own."""
    per_frame = lane.current.shape[-1]

    def step(carry: Any, inputs: Any) -> Any:
        cell, spikes = carry
        time, now = inputs
        if isinstance(model, AbstractMapNeuron):
            cell, _, fired, delay = _map_step(model, cell, now, h)
        else:
            solver = default_fixed_solver(model)
            cell, fired, when = spiking_step(model, solver, cell, _drive(*now[:2]), h)
            delay = when * h
        return (cell, spikes.add(fired, time + delay)), None

    def run_frame(cell: Any, frame: Tape) -> Any:
        inputs = (
            frame.time + h * jnp.arange(per_frame, dtype=float),
            Drive(frame.current, frame.conductance),
        )
        cell, spikes = jax.lax.scan(step, (cell, Frame.empty()), inputs)[0]
        return cell, (spikes, model.voltage(cell.state))

    start = _begin(model, model.initial_state(lane.holding), lane)
    return jax.lax.scan(run_frame, start, lane._replace(holding=None))[1]
