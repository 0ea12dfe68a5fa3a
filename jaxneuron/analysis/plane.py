"""The phase plane of the voltage and one other variable."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..core.compiler import double_precision
from ..core.errors import InputError, unknown
from ..neurons.base import AbstractNeuron
from ..solve.simulate import simulate
from ..stepping.ode import FINE_STEP
from ..stimuli.formulas import Step
from .dynamics import FlatSystem
from .excitability import current_scale
from .figure import AbstractDrawable

if TYPE_CHECKING:
    from ..report.style import Panel

# The path is followed for some cycles (ms); the grid reaches this fraction of its extent beyond it.
_PATH_MS, _MARGIN, _GRID_POINTS = 300.0, 0.25, 120
# A variable that decays this many times faster than the one drawn is at its steady state.
_MUCH_FASTER = 3


@dataclasses.dataclass(frozen=True)
class PhasePlane(AbstractDrawable):
    """The rates of `"v"` and `variable` on a grid; their zero lines are the nullclines."""

    variable: str
    current: float
    v: np.ndarray
    other: np.ndarray
    v_rate: np.ndarray
    other_rate: np.ndarray
    trajectory: np.ndarray

    def panels(self) -> list[Panel]:
        from ..report.analyses import phase_plane

        return [
            phase_plane(
                self.v,
                self.other,
                self.v_rate,
                self.other_rate,
                self.trajectory,
                self.variable,
                self.current,
            )
        ]


def phase_plane(
    model: AbstractNeuron, current: float | None = None, variable: str | None = None
) -> PhasePlane:
    """Find the nullclines of the voltage and one more variable, and the path from rest.

    Of any further variables, those faster than it are at steady state and the others at rest.

    Args:
        model: The cell.
        current: In pA; by default 1.5 times the onset of firing.
        variable: Named like `"k.n"`; by default the one that most restrains the voltage.
    """
    current = 1.5 * current_scale(model) if current is None else current
    with double_precision():
        system = FlatSystem(model)
        trace = simulate(system.model, Step(current), _PATH_MS, dt=FINE_STEP, record_states=True)
        assert trace.states is not None
        states = {name: trace.states[name] for name in system.restore(system.rest)}
        path = np.column_stack(jax.tree.leaves(states))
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
            [k not in (v, w) and decay[k] > _MUCH_FASTER * decay[w] > 0 for k in range(len(decay))]
        )

        def rates(x: Array, y: Array) -> Array:
            point = system.rest.at[v].set(x).at[w].set(y)
            slopes = jnp.diag(jax.jacfwd(system.field)(point, current))
            point = jnp.where(fast, point - system.field(point, current) / slopes, point)
            return system.field(point, current)[jnp.array([v, w])]

        def axis(values: np.ndarray) -> np.ndarray:
            margin = _MARGIN * np.ptp(values) or 1.0
            return np.linspace(values.min() - margin, values.max() + margin, _GRID_POINTS)

        xs, ys = axis(path[:, v]), axis(path[:, w])
        grid = np.asarray(jax.jit(jax.vmap(jax.vmap(rates, (0, None)), (None, 0)))(xs, ys))
    v_rate, other_rate = np.moveaxis(grid, -1, 0)
    return PhasePlane(system.names[w], current, xs, ys, v_rate, other_rate, path[:, [v, w]])
