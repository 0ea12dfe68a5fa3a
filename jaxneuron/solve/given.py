"""An initial state as a user gives it, made ready to be spread over a batch."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..core.checks import without_unit
from ..core.clock import Clock
from ..core.component import Component, Parameter, batch_shape, is_traced, parameter
from ..core.currents import State, by_dotted_name
from ..core.errors import InputError
from ..core.numerics import Tree, as_array, value_and_slope
from ..neurons.base import AbstractNeuron
from ..stepping.choose import stepper_for
from ..stepping.recorder import readings
from ..stimuli.base import Drive
from .batching import split_batch

# A lone "v" in this range was surely meant in mV, and is refused if it reads out over this far off.
_RESTING_MV, _SAME_MV = (-150.0, -20.0), 0.1


class Row(Component):
    """A variable that is a table in each cell, so that its last axis is no batch."""

    values: Parameter = parameter(ndim=1)


def checked_state(model: AbstractNeuron, given: State | None) -> State:
    """Return `given` as arrays, in dictionaries that are nested as the state's are."""
    if given is None:
        return {}
    if not isinstance(given, dict):
        raise InputError('initial_state must be a dictionary, such as {"voltage": -70.0}.')
    given = _nested(given)
    _check_voltage(model, given)
    return jax.tree.map(_numbers, given, is_leaf=lambda node: isinstance(node, list | tuple))


def with_rows(model: AbstractNeuron, arrays: State) -> State:
    """Return a `checked_state` with each table in a `Row`."""
    nested = [part for part in arrays.values() if isinstance(part, dict)]
    if not any(np.ndim(leaf) for leaf in jax.tree.leaves(nested)):
        return arrays
    return _with_rows(arrays, state_shapes(model))


def _nested(given: State) -> State:
    """Return `given` with names such as `"na.h"` spelt as dictionaries within dictionaries."""
    nested: State = {}
    for name, value in by_dotted_name(given).items():
        *path, last = name.split(".")
        within = nested
        for part in path:
            within = within.setdefault(part, {})
        within[last] = value
    return nested


def _check_voltage(model: AbstractNeuron, given: State) -> None:
    if "v" in given and "voltage" in given and "voltage" not in state_shapes(model):
        raise InputError('initial_state takes "voltage" in mV or the model\'s own "v", not both.')
    read_out = model.voltage_scale, model.voltage_offset
    if given.keys() != {"v"} or is_traced((read_out, given)):
        return
    own = np.asarray(_numbers(given["v"]))
    shown = np.max(model.voltage_scale) * own + np.max(model.voltage_offset)
    looks_like_mv = (own >= _RESTING_MV[0]) & (own <= _RESTING_MV[1])
    if np.any(looks_like_mv & (np.abs(shown - own) > _SAME_MV)):
        raise InputError(
            f'"v" is the own variable of this {type(model).__name__}, which is not in mV. To start '
            'it at a membrane potential, use initial_state={"voltage": ...}.'
        )


def state_shapes(model: AbstractNeuron) -> State:
    """Return the shape of each variable in one cell."""
    return _initial_state.eval_shape(jax.tree.map(as_array, first_of_batch(model)))


def first_of_batch(parts: Tree) -> Tree:
    varying, shared = split_batch(parts, batch_shape(parts))
    return eqx.combine(jax.tree.map(lambda x: x[0], varying), shared)


@jax.jit
def _initial_state(model: AbstractNeuron) -> State:
    return model.initial_state()


def recordable(model: AbstractNeuron) -> list[str]:
    """Return the names of all that can be recorded from it."""
    return list(_first_cell_s_readings.eval_shape(model))


@jax.jit
def _first_cell_s_readings(model: AbstractNeuron) -> dict[str, Array]:
    cell = first_of_batch(model)
    stepper = stepper_for(cell)
    started = stepper.start(cell, cell.initial_state(), {}, Drive())
    return readings(cell, stepper.whole_state(cell, started, Clock.at()), Drive())


def _numbers(value: Parameter) -> Float[Array | np.ndarray, "..."]:
    value = without_unit("initial_state", value, "")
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


def unwrapped(model: AbstractNeuron, given: State) -> State:
    """Return one cell's part of `with_rows` as values of the model's own variables."""
    given = jax.tree.map(
        lambda node: node.values if isinstance(node, Row) else node,
        given,
        is_leaf=lambda node: isinstance(node, Row),
    )
    for name, compartment in model.compartments.items():
        if isinstance(given.get(name), dict):
            given[name] = unwrapped(compartment, given[name])
    if "voltage" not in given or "voltage" in (rest := model.initial_state()):
        return given
    at_rest, mv_per_unit = value_and_slope(lambda v: model.voltage(rest | {"v": v}), rest["v"])
    given["v"] = rest["v"] + (given.pop("voltage") - at_rest) / mv_per_unit
    return given
