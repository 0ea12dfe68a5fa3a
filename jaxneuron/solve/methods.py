"""A Diffrax solver, step size controller and adjoint, applied one step at a time."""

import dataclasses
import warnings
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..core.currents import State
from ..core.errors import InputError
from ..core.types import Flag
from ..neurons.differential import VectorField
from ..stepping.schemes import DampedMidpoint, StaggeredExponential, solver_step, term_of

# These all differentiate the steps that were taken, as `bounded_while` does in either mode.
_THROUGH_THE_STEPS = (
    diffrax.RecursiveCheckpointAdjoint,
    diffrax.DirectAdjoint,
    diffrax.ForwardMode,
)
# These need no interpolant to place a reset, so they take the stepper's far faster loop.
_ON_THE_GRID = (StaggeredExponential, DampedMidpoint, diffrax.Euler)
# In ms. The longest step cannot jump over a spike; the first is short enough for any cell.
_LONGEST_STEP, _FIRST_STEP = 1.0, 0.01


def default_controller() -> diffrax.AbstractStepSizeController:
    """Tolerances that put spikes within about 0.001 ms in float64 and 0.01 ms in float32."""
    rtol, atol = (1e-8, 1e-9) if jnp.result_type(float) == jnp.float64 else (2e-6, 2e-7)
    return diffrax.PIDController(rtol=rtol, atol=atol, dtmax=_LONGEST_STEP)


def with_loop(solver: diffrax.AbstractSolver, kind: str) -> diffrax.AbstractSolver:
    """Choose how a Runge-Kutta solver loops over its stages: "bounded" differentiates both ways."""
    if isinstance(solver, diffrax.AbstractRungeKutta):
        return eqx.tree_at(lambda s: s.scan_kind, solver, kind, is_leaf=lambda x: x is None)
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return dataclasses.replace(solver, solver=with_loop(solver.solver, kind))
    return solver


def _with_tolerances(
    solver: diffrax.AbstractSolver, controller: diffrax.AbstractStepSizeController | None
) -> diffrax.AbstractSolver:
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


def _check_solver(solver: diffrax.AbstractSolver) -> None:
    if not isinstance(solver, diffrax.AbstractSolver):
        raise InputError(f"Expected a solver, such as diffrax.Tsit5(), not {solver!r:.60}.")
    instead = "Use diffrax.Tsit5(), or diffrax.Kvaerno5() for a stiff cell."
    name = type(solver).__name__
    if solver.term_structure not in (diffrax.AbstractTerm, diffrax.ODETerm):
        raise InputError(f"{name} needs an equation in several terms; a neuron has one. {instead}")
    if isinstance(solver, diffrax.LeapfrogMidpoint):
        raise InputError(f"{name} remembers earlier steps, which a reset makes void. {instead}")


class Attempt(NamedTuple):
    state: State
    path: diffrax.AbstractLocalInterpolation
    keep: Flag
    next_size: Array
    controller_state: PyTree


class Integration(eqx.Module):
    """How to take steps. Without a controller every step is `dt`, unless a jump cuts it short."""

    solver: diffrax.AbstractSolver
    controller: diffrax.AbstractStepSizeController | None
    adjoint: diffrax.AbstractAdjoint | None
    dt: float | None = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        solver: diffrax.AbstractSolver,
        controller: diffrax.AbstractStepSizeController | None,
        adjoint: diffrax.AbstractAdjoint | None,
        dt: float | None,
    ) -> "Integration":
        _check_solver(solver)
        if not isinstance(controller, diffrax.AbstractStepSizeController | None):
            raise InputError(f"Expected a diffrax.PIDController(...), not {controller!r:.60}.")
        if not isinstance(adjoint, diffrax.AbstractAdjoint | None):
            raise InputError(f"Expected a Diffrax adjoint, not {adjoint!r:.60}.")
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
        if getattr(adjoint, "checkpoints", None) is not None:
            warnings.warn(
                "The adjoint's number of checkpoints is not used: a run keeps about the square "
                "root of its steps. To set it, solve cell.vector_field(...) with diffeqsolve.",
                stacklevel=3,
            )
        adjoint = None if isinstance(adjoint, _THROUGH_THE_STEPS) else adjoint
        return cls(_with_tolerances(solver, controller), controller, adjoint, dt)

    @property
    def is_on_grid(self) -> bool:
        return isinstance(self.solver, _ON_THE_GRID) and self.adjoint is None

    def begin(self, field: VectorField, state: State, duration: float) -> tuple[Array, PyTree]:
        """Return the first step size and the controller's state."""
        first = jnp.asarray(self.dt or _FIRST_STEP, float)
        if self.controller is None:
            return first, None
        term, t0 = term_of(field), jnp.zeros((), float)
        order = self.solver.error_order(term)
        first, memory = self.controller.init(
            term, t0, t0 + duration, state, first, None, self.solver.func, order
        )
        return jnp.asarray(first), jax.tree.map(jnp.asarray, memory)

    def attempt(
        self, field: VectorField, state: State, h: Array, time: Array, memory: PyTree
    ) -> Attempt:
        after, error, path, result = solver_step(with_loop(self.solver, "lax"), field, state, h)
        solved = result == diffrax.RESULTS.successful
        if self.controller is None:
            after = jax.tree.map(lambda x: jnp.where(solved, x, jnp.nan), after)
            return Attempt(after, path, jnp.asarray(True), jnp.asarray(self.dt, float), None)
        error = jax.tree.map(lambda e: jnp.where(jnp.isnan(e) | ~solved, jnp.inf, e), error)
        # A PID controller needs only the step's length, which absolute time would round.
        t0 = jnp.zeros_like(h) if type(self.controller) is diffrax.PIDController else time
        order = self.solver.error_order(term_of(field))
        assert order is not None
        keep, next_t0, next_t1, _, memory, _ = self.controller.adapt_step_size(
            t0, t0 + h, state, after, None, error, order, memory
        )
        memory = jax.tree.map(jnp.asarray, memory)
        return Attempt(after, path, jnp.asarray(keep), jnp.asarray(next_t1 - next_t0), memory)

    def repeat(
        self, field: VectorField, state: State, h: Array
    ) -> tuple[State, diffrax.AbstractLocalInterpolation]:
        """An accepted step again, this time with gradients."""
        after, _, path, _ = solver_step(with_loop(self.solver, "bounded"), field, state, h)
        if self.adjoint is None:
            return after, path
        # Over one step at a time a backward solve stays stable, even for a stiff cell.
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(_stretched),  # pyright: ignore[reportArgumentType]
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


def _stretched(s: Array, y: State, args: tuple[VectorField, Array]) -> State:
    field, h = args
    return jax.tree.map(lambda rate: h * rate, field(s * h, y, None))
