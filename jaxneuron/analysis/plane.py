"""The phase plane of the voltage and one other variable."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..core.errors import InputError, unknown
from ..neurons.base import AbstractNeuron
from ..solve.simulate import simulate
from ..stimuli.formulas import Step
from .dynamics import System
from .excitability import current_scale
from .figure import Drawable


@dataclasses.dataclass(frozen=True)
class PhasePlane(Drawable):
    """The rates of `"v"` and `variable` on a grid; their zero lines are the nullclines."""

    variable: str
    current: float
    v: np.ndarray
    other: np.ndarray
    v_rate: np.ndarray
    other_rate: np.ndarray
    trajectory: np.ndarray


def phase_plane(
    model: AbstractNeuron, current: float | None = None, variable: str | None = None
) -> PhasePlane:
    """Nullclines and the path from rest under `current` pA.

    `variable` is named like `"k.n"`, and by default is the one that most restrains the voltage.
    Of any further variables, those faster than it are at steady state and the others at rest.
    """
    current = 1.5 * current_scale(model) if current is None else current
    with jax.enable_x64():
        system = System(model)
        trace = simulate(system.model, Step(current), 300.0, dt=0.025, record_states=True)
        path = np.asarray(jax.vmap(lambda state: ravel_pytree(state)[0])(trace.states))
        jacobian = np.asarray(jax.jit(jax.jacfwd(system.field))(system.rest, current))
        v, others = system.v, [k for k in range(path.shape[1]) if k != system.v]
        if not others:
            raise InputError(f"{type(model).__name__} has one variable, so it has no phase plane.")
        if variable is not None and variable not in system.names:
            raise unknown("state variable", variable, system.names)
        feedback = jacobian[v] * jacobian[:, v]
        w = system.names.index(variable) if variable else min(others, key=lambda k: feedback[k])
        decay = -np.diag(jacobian)
        fast = jnp.asarray(
            [k not in (v, w) and decay[k] > 3 * decay[w] > 0 for k in range(len(decay))]
        )

        def rates(x: Any, y: Any) -> Any:
            point = system.rest.at[v].set(x).at[w].set(y)
            slopes = jnp.diag(jax.jacfwd(system.field)(point, current))
            point = jnp.where(fast, point - system.field(point, current) / slopes, point)
            return system.field(point, current)[jnp.array([v, w])]

        def axis(values: np.ndarray) -> np.ndarray:
            margin = 0.25 * np.ptp(values) or 1.0
            return np.linspace(values.min() - margin, values.max() + margin, 120)

        xs, ys = axis(path[:, v]), axis(path[:, w])
        grid = np.asarray(jax.jit(jax.vmap(jax.vmap(rates, (0, None)), (None, 0)))(xs, ys))
    return PhasePlane(system.names[w], current, xs, ys, grid[..., 0], grid[..., 1], path[:, [v, w]])
