"""A Diffrax solver, step size controller and adjoint, applied one step at a time."""

import dataclasses
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.currents import State
from ..core.errors import InputError
from .solvers import NeuronField, solver_step

# These all differentiate the steps that were taken, as `bounded_while` does in either mode.
_THROUGH_THE_STEPS = (
    diffrax.RecursiveCheckpointAdjoint,
    diffrax.DirectAdjoint,
    diffrax.ForwardMode,
)


def default_controller() -> diffrax.AbstractStepSizeController:
    """Tolerances that put spikes within about 0.001 ms in float64 and 0.01 ms in float32."""
    rtol, atol = (1e-8, 1e-9) if jnp.result_type(float) == jnp.float64 else (2e-6, 2e-7)
    return diffrax.PIDController(rtol=rtol, atol=atol, dtmax=1.0)


def with_loop(solver: Any, kind: str) -> Any:
    """Choose how a Runge-Kutta solver loops over its stages: "bounded" differentiates both ways."""
    if isinstance(solver, diffrax.AbstractRungeKutta):
        return eqx.tree_at(lambda s: s.scan_kind, solver, kind, is_leaf=lambda x: x is None)
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return dataclasses.replace(solver, solver=with_loop(solver.solver, kind))
    return solver


def _with_tolerances(solver: Any, controller: Any) -> Any:
    """Give an implicit solver's root finder the tolerances it leaves to the controller."""
    finder = getattr(solver, "root_finder", None)
    if finder is None or isinstance(finder.rtol, float | jax.Array):
        return solver
    source: Any = controller or default_controller()
    return eqx.tree_at(
        lambda s: (s.root_finder.rtol, s.root_finder.atol, s.root_finder.norm),
        solver,
        (source.rtol, source.atol, source.norm),
    )


class Method(eqx.Module):
    """How to take steps. Without a controller every step is `dt`, unless a jump cuts it short."""

    solver: Any
    controller: Any
    adjoint: Any
    dt: float | None = eqx.field(static=True)

    @classmethod
    def of(cls, solver: Any, controller: Any, adjoint: Any, dt: float | None) -> "Method":
        if isinstance(controller, diffrax.StepTo):
            raise InputError("StepTo fixes every step, but steps must end on spikes: pass dt.")
        if isinstance(adjoint, diffrax.ImplicitAdjoint):
            raise InputError("ImplicitAdjoint differentiates steady states, not traces.")
        if isinstance(controller, diffrax.ConstantStepSize):
            if dt is None:
                raise InputError("ConstantStepSize needs the step: pass dt.")
            controller = None
        if dt is None:
            controller = controller or default_controller()
        if controller is not None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise InputError(
                f"{type(solver).__name__} has no error estimate, so it cannot choose its own "
                "steps: pass dt and no controller."
            )
        adjoint = None if isinstance(adjoint, _THROUGH_THE_STEPS) else adjoint
        return cls(_with_tolerances(solver, controller), controller, adjoint, dt)

    def begin(self, field: NeuronField, state: State, duration: float) -> tuple[Array, Any]:
        """The first step size and the controller's state."""
        first = jnp.asarray(self.dt or 0.01, float)
        if self.controller is None:
            return first, None
        term, t0 = diffrax.ODETerm(field), jnp.zeros((), float)
        order = self.solver.error_order(term)
        first, memory = self.controller.init(
            term, t0, t0 + duration, state, first, None, self.solver.func, order
        )
        return first, jax.tree.map(jnp.asarray, memory)

    def attempt(
        self, field: NeuronField, state: State, h: Array, time: Array, memory: Any
    ) -> tuple[State, Any, Any, Any, Any]:
        """A step: the state, its interpolant, whether to keep it, the next size, the memory."""
        after, error, path, result = solver_step(with_loop(self.solver, "lax"), field, state, h)
        solved = result == diffrax.RESULTS.successful
        if self.controller is None:
            after = jax.tree.map(lambda x: jnp.where(solved, x, jnp.nan), after)
            return after, path, jnp.asarray(True), jnp.asarray(self.dt, float), None
        error = jax.tree.map(lambda e: jnp.where(jnp.isnan(e) | ~solved, jnp.inf, e), error)
        # A PID controller needs only the step's length, which absolute time would round.
        t0 = jnp.zeros_like(h) if type(self.controller) is diffrax.PIDController else time
        order = self.solver.error_order(diffrax.ODETerm(field))
        keep, next_t0, next_t1, _, memory, _ = self.controller.adapt_step_size(
            t0, t0 + h, state, after, None, error, order, memory
        )
        return after, path, keep, next_t1 - next_t0, jax.tree.map(jnp.asarray, memory)

    def repeat(self, field: NeuronField, state: State, h: Array) -> tuple[State, Any]:
        """An accepted step again, this time with gradients."""
        after, _, path, _ = solver_step(with_loop(self.solver, "bounded"), field, state, h)
        if self.adjoint is None:
            return after, path
        # Over one step at a time a backward solve stays stable, even for a stiff cell.
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(_stretched),
            self.solver,
            0.0,
            1.0,
            1.0,
            state,
            args=(field, h),
            adjoint=self.adjoint,
            max_steps=1,
            throw=False,
        )
        return jax.tree.map(lambda x: x[0], solution.ys), path


def _stretched(s: Any, y: State, args: tuple[NeuronField, Array]) -> State:
    field, h = args
    return jax.tree.map(lambda rate: h * rate, field(s * h, y, None))
