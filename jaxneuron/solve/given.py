"""An initial state as a user gives it, made ready to be spread over a batch."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..core.component import Component, Parameter, batch_shape, parameter
from ..core.currents import State
from ..core.errors import InputError
from ..core.numerics import as_array
from ..neurons.base import AbstractNeuron
from ..stepping.choose import stepper_for
from ..stepping.recorder import readings
from ..stimuli.base import Drive
from .batching import split_batch


class Row(Component):
    """A variable that is a table in each cell, so that its last axis is no batch."""

    values: Parameter = parameter(ndim=1)


def wrapped(model: AbstractNeuron, given: State | None) -> State:
    """`given` as arrays, with each table in a `Row`."""
    if given is None:
        return {}
    if not isinstance(given, dict):
        raise InputError('initial_state must be a dictionary, such as {"v": -70.0}.')
    arrays: State = jax.tree.map(
        _numbers, given, is_leaf=lambda node: isinstance(node, list | tuple)
    )
    nested = [part for part in arrays.values() if isinstance(part, dict)]
    if not any(np.ndim(leaf) for leaf in jax.tree.leaves(nested)):
        return arrays
    return _with_rows(arrays, state_shapes(model))


def state_shapes(model: AbstractNeuron) -> State:
    """The shape of each variable in one cell."""
    return _first_cell_s_state.eval_shape(jax.tree.map(as_array, model))


def _first_cell(model: AbstractNeuron) -> AbstractNeuron:
    varying, shared = split_batch(model, batch_shape(model))
    return eqx.combine(jax.tree.map(lambda x: x[0], varying), shared)


@jax.jit
def _first_cell_s_state(model: AbstractNeuron) -> State:
    return _first_cell(model).initial_state()


def recordable(model: AbstractNeuron) -> list[str]:
    """The names of all that can be recorded from it."""
    return list(_first_cell_s_readings.eval_shape(model))


@jax.jit
def _first_cell_s_readings(model: AbstractNeuron) -> dict[str, Array]:
    cell = _first_cell(model)
    stepper = stepper_for(cell)
    started = stepper.start(cell, cell.initial_state(), {}, Drive())
    return readings(cell, stepper.whole_state(cell, started, 0.0), Drive())


def _numbers(value: Parameter) -> Float[Array | np.ndarray, "..."]:
    try:
        return as_array(value)
    except (TypeError, ValueError):
        raise InputError(f"An initial state holds numbers, not {value!r:.60}.") from None


def _with_rows(given: State, shapes: State) -> State:
    def one(name: str, value: State | Array) -> State | Array | Row:
        shape = shapes.get(name)
        if isinstance(value, dict):
            return _with_rows(value, shape if isinstance(shape, dict) else {})
        return Row(value) if getattr(shape, "ndim", 0) else value

    return {name: one(name, value) for name, value in given.items()}


def unwrapped(given: State) -> State:
    return jax.tree.map(
        lambda node: node.values if isinstance(node, Row) else node,
        given,
        is_leaf=lambda node: isinstance(node, Row),
    )
