"""One fixed step of a spiking cell. Simulations, networks and fits all use it."""

from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp

from ..core.component import Scalar
from ..core.currents import State
from ..core.numerics import as_floats, select
from ..neurons.base import AbstractODENeuron, held_share
from ..stimuli.base import Drive
from .solvers import NeuronField, rates_and_decays, solver_step


class Cell(NamedTuple):
    """A neuron's state, with what spike detection must remember."""

    state: State
    quiet: Any
    """Refractory time left, in ms."""
    condition: Any
    """The spike condition at the end of the last step."""


def resting_cell(neuron: Any, state: State) -> Cell:
    detects_edges = isinstance(neuron, AbstractODENeuron) and not neuron.resets
    condition = neuron.spike_condition(state, Drive()) if detects_edges else None
    return as_floats(Cell(state, 0.0, condition))


def crossing(before: Scalar, after: Scalar) -> Scalar:
    """The share of a step at which a quantity rises through zero; 0 if it starts above."""
    rises = (before < 0) & (after >= 0)
    return jnp.where(rises, before, 0.0) / jnp.where(rises, before - after, -1.0)


def free_step(
    neuron: AbstractODENeuron, solver: diffrax.AbstractSolver, cell: Cell, drive: Drive, h: Scalar
) -> tuple[Cell, Any, Scalar]:
    """A step without its reset: the cell, whether it fired, and at what share of the step."""
    free, quiet = held_share(cell.quiet, h)
    field = NeuronField(neuron, drive, free if neuron.resets else None)
    state = solver_step(solver, field, cell.state, h)[0]
    after = neuron.spike_condition(state, drive)
    if neuron.resets:
        when = crossing(neuron.spike_condition(cell.state, drive), after)
        # A threshold passed during the refractory time fires when that ends.
        when = jnp.where(when < 1 - free, 1 - free, when)
        return Cell(state, quiet, None), (after >= 0) & (free > 0), when
    when = crossing(cell.condition, after)
    fired = (cell.condition < 0) & (after >= 0) & (when >= 1 - free)
    return Cell(state, quiet, after), fired, when


def own_variables_at(neuron: Any, before: State, after: State, when: Scalar) -> State:
    """`after`, with the model's own variables taken back to this share of the step."""
    own = (name for name in after if name not in neuron.currents)
    return after | {name: before[name] + when * (after[name] - before[name]) for name in own}


def spiking_step(
    neuron: AbstractODENeuron, solver: diffrax.AbstractSolver, cell: Cell, drive: Drive, h: Scalar
) -> tuple[Cell, Any, Scalar]:
    """Like `free_step`, with the reset placed inside the step."""
    moved, fired, when = free_step(neuron, solver, cell, drive, h)
    left = (1 - when) * h
    still_held = neuron.refractory > left
    quiet = jnp.where(fired, jnp.where(still_held, neuron.refractory - left, 0.0), moved.quiet)
    if not neuron.resets:
        return moved._replace(quiet=quiet), fired, when
    state = own_variables_at(neuron, cell.state, moved.state, when)
    state = as_floats(state | neuron.reset(state))
    # One damped Euler step per spike covers what is left and keeps second order overall. Damping
    # by `h`, not `span`, is the same for every cell of a batch and saves each a division.
    for name, (rate, slope) in rates_and_decays(neuron, state, drive, None).items():
        span = left
        if name == "v" and neuron.holds_voltage:
            span = jnp.where(still_held, 0.0, left - neuron.refractory)
        z = h * jnp.minimum(slope, 0.0)
        restarted = state[name] + span * rate * (1 / (1 - z * (1 / 2 - z * (1 / 12))))
        moved.state[name] = select(fired, restarted, moved.state[name])
    return moved._replace(quiet=quiet), fired, when
