"""The state a run starts from."""

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..core.compiler import exact_products
from ..core.component import Scalar
from ..core.currents import State
from ..core.errors import InputError, unknown
from ..core.numerics import select
from ..core.types import Flag
from ..neurons.base import AbstractNeuron
from ..neurons.differential import AbstractODENeuron
from ..neurons.membrane import Membrane
from ..stimuli.base import Drive
from .base import AbstractStepper
from .cell import Cell

# A disturbance is followed through a step of 0.05 ms squared 17 times, which makes 6.5 s.
_HALF_STEP, _SQUARINGS = 0.025, 17
# Variables differ so much in scale that even at a stable rest one can move another this far.
_TRANSIENT_GROWTH = 1e7
# A state that changes faster than this per ms is no rest at all.
_STILL = 0.1


def _is_stable(model: AbstractODENeuron, state: State, holding: Scalar) -> Flag:
    """Return whether small disturbances stay small. Eigenvalues would not compile for TPUs."""
    flat, restore = ravel_pytree(state)

    def field(x: Float[Array, " n"]) -> Float[Array, " n"]:
        rates, _ = ravel_pytree(model.derivative(restore(x), Drive(holding)))
        return rates

    half_step, identity = _HALF_STEP * jax.jacfwd(field)(flat), jnp.eye(len(flat))
    with exact_products():
        growth = jnp.linalg.solve(identity - half_step, identity + half_step)
        growth = jax.lax.fori_loop(0, _SQUARINGS, lambda _, matrix: matrix @ matrix, growth)
    return (jnp.max(jnp.abs(growth)) < _TRANSIENT_GROWTH) & (jnp.abs(field(flat)).max() < _STILL)


def overridden(state: State, given: State) -> State:
    """Return `state` with the variables that a user has `given` in place of its own."""
    for name, value in given.items():
        if name not in state:
            raise unknown("state variable", name, state)
        if isinstance(value, dict) != isinstance(state[name], dict):
            wanted = "a dictionary of variables" if isinstance(state[name], dict) else "a number"
            raise InputError(f"The initial state of {name!r} must be {wanted}.")

    def replaced(own: State | Scalar, value: State | Scalar) -> State | Scalar:
        if isinstance(own, dict) and isinstance(value, dict):
            return overridden(own, value)
        # One number may stand for a whole table, such as a cable's voltages.
        return jnp.broadcast_to(value, jnp.shape(own)) if jnp.ndim(own) else value  # pyright: ignore[reportArgumentType]

    return state | {name: replaced(state[name], value) for name, value in given.items()}


def starting_state(model: AbstractNeuron, holding: Scalar | None, given: State) -> State:
    """Rest under `holding`, or without it where that is unstable.

    A membrane whose voltage is `given` has its gates at their steady state for that voltage,
    unless it is a fitted cheap cell. That keeps its gates at rest.
    """
    state = model.initial_state(holding)
    if holding is not None and isinstance(model, AbstractODENeuron):
        stable = _is_stable(*jax.lax.stop_gradient((model, state, holding)))
        state = select(stable, state, model.initial_state())
    # A fit may put the own voltage of curve fits far from any that their gates were made for, and
    # slow gates that had settled there would distort the first second of the run.
    is_real = model.physiological or model.calibration is None
    if "v" in given and isinstance(model, Membrane) and is_real:
        state = state | model.clamped(given["v"])
    return state


def first_cell(model: AbstractNeuron, stepper: AbstractStepper, holding: Scalar | None) -> Cell:
    """Return the cell as `simulate` starts it for a sweep with this holding current."""
    state = starting_state(model, None, {})
    if holding is not None:
        state = select(jnp.asarray(holding == 0), state, starting_state(model, holding, {}))
    return stepper.start(model, state, {}, Drive())
