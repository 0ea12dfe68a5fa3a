"""The state a run starts from."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ..core.component import Scalar
from ..core.currents import State
from ..core.errors import unknown
from ..core.numerics import as_floats, select
from ..neurons.base import AbstractNeuron, AbstractODENeuron
from ..neurons.membrane import Membrane
from ..stimuli.base import Drive


def _is_stable(neuron: AbstractODENeuron, state: State, holding: Scalar) -> Any:
    """Whether small disturbances stay small for 6 s. Eigenvalues would not compile for TPUs."""
    flat, restore = ravel_pytree(state)

    def field(x: Any) -> Any:
        return ravel_pytree(neuron.derivative(restore(x), Drive(holding)))[0]

    half_step, identity = 0.025 * jax.jacfwd(field)(flat), jnp.eye(len(flat))
    growth = jnp.linalg.solve(identity - half_step, identity + half_step)
    growth = jax.lax.fori_loop(0, 17, lambda _, matrix: matrix @ matrix, growth)
    return (jnp.max(jnp.abs(growth)) < 1e7) & (jnp.abs(field(flat)).max() < 0.1)


def _overridden(state: State, given: State) -> State:
    for name in given:
        if name not in state:
            raise unknown("state variable", name, state)
    return state | {
        name: _overridden(state[name], value) if isinstance(value, dict) else value
        for name, value in given.items()
    }


def starting_state(neuron: AbstractNeuron, holding: Scalar | None, given: State | None) -> State:
    """Rest under `holding`, or rest without it where that is unstable; then `given` on top."""
    state = neuron.initial_state(holding)
    if holding is not None and isinstance(neuron, AbstractODENeuron):
        stable = _is_stable(*jax.lax.stop_gradient((neuron, state, holding)))
        state = select(stable, state, neuron.initial_state())
    if given and "v" in given and isinstance(neuron, Membrane):
        state = state | neuron.clamped(given["v"])
    return as_floats(_overridden(state, given or {}))
