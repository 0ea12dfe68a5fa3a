"""Fixed-step schemes for neurons, written as Diffrax solvers."""

from collections.abc import Callable
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax.numpy as jnp

from ..core.component import Scalar
from ..core.currents import State, advanced
from ..core.numerics import value_and_slope
from ..neurons.base import AbstractODENeuron
from ..neurons.membrane import Membrane
from ..stimuli.base import Drive


class NeuronField(eqx.Module):
    """A neuron's vector field: use it as `diffrax.ODETerm(NeuronField(neuron, drive))`.

    `drive` is a constant `Drive` or a function of time that returns one.
    """

    neuron: AbstractODENeuron
    drive: Drive | Callable[[Scalar], Drive]
    mobility: Scalar | None = None

    def drive_at(self, t: Scalar) -> Drive:
        return self.drive if isinstance(self.drive, Drive) else self.drive(t)

    def __call__(self, t: Any, y: State, args: Any) -> State:
        return self.neuron.derivative(y, self.drive_at(t), self.mobility)


def rates_and_decays(
    neuron: AbstractODENeuron, state: State, drive: Drive, mobility: Scalar | None
) -> dict[str, tuple[Scalar, Scalar]]:
    """For each own variable, its derivative and that derivative's slope in the variable."""
    return {
        name: value_and_slope(
            lambda x, name=name: (
                neuron.own_derivative(state | {name: x}, drive, mobility)[name] + 0 * x
            ),
            state[name],
        )
        for name in state
        if name not in neuron.currents
    }


class _AbstractNeuronSolver(diffrax.AbstractSolver):
    term_structure: ClassVar[Any] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation

    def advance(self, field: NeuronField, state: State, drive: Drive, h: Scalar) -> State:
        raise NotImplementedError

    def order(self, terms: Any) -> int:
        return 2

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[Any, None, dict[str, Any], None, Any]:
        field = getattr(terms, "term", terms).vector_field
        y1 = self.advance(field, y0, field.drive_at((t0 + t1) / 2), t1 - t0)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)


class StaggeredExponential(_AbstractNeuronSolver):
    """Second order and stable however stiff: the fixed-step default for a `Membrane`.

    The voltage takes half a linearly implicit step, the gates a whole exponential one, and the
    voltage its other half, so the costly rates are evaluated once per step.
    """

    def advance(self, field: NeuronField, state: State, drive: Drive, h: Scalar) -> State:
        def half_step(state: State) -> State:
            moved = {}
            for name, (rate, slope) in rates_and_decays(
                field.neuron, state, drive, field.mobility
            ).items():
                z = 0.5 * h * slope
                # The (0, 2) Pade form of exp: unlike Crank-Nicolson it cannot ring.
                moved[name] = state[name] + 0.5 * h * rate * (1 - 0.5 * z) / (1 - z * (1 - 0.5 * z))
            return state | moved

        state = half_step(state)
        # Laws that read other gates or calcium need those at mid-step. Where they read only
        # the voltage, the compiler drops the prediction.
        predicted = advanced(field.neuron.kinetics(state, drive), state, 0.5 * h)
        return half_step(advanced(field.neuron.kinetics(predicted, drive), state, h))


class DampedMidpoint(_AbstractNeuronSolver):
    """The midpoint rule, damped where a variable decays fast: the default for abstract models."""

    def advance(self, field: NeuronField, state: State, drive: Drive, h: Scalar) -> State:
        neuron = field.neuron
        middle = advanced(neuron.kinetics(state, drive), state, 0.5 * h)
        for name, (rate, slope) in rates_and_decays(neuron, state, drive, field.mobility).items():
            z = jnp.minimum(h * slope, 0.0)
            middle[name] = state[name] + 0.5 * h * rate * (1 - z) / (1 - z * (1 - 0.5 * z))
        rates = neuron.own_derivative(middle, drive, field.mobility)
        moved = {name: state[name] + h * rate for name, rate in rates.items()}
        return advanced(neuron.kinetics(middle, drive), state, h) | moved


def default_fixed_solver(neuron: Any) -> diffrax.AbstractSolver:
    return StaggeredExponential() if isinstance(neuron, Membrane) else DampedMidpoint()


def is_physiological(neuron: Any) -> bool:
    return isinstance(neuron, Membrane) and neuron.physiological


def usual_step(neuron: Any) -> float:
    """The fixed step in ms that suits this kind of model."""
    return 0.025 if is_physiological(neuron) else 0.1


def solver_step(
    solver: diffrax.AbstractSolver, field: NeuronField, state: State, h: Scalar
) -> tuple[State, Any, Any, Any]:
    """One step from time 0 to `h`: the new state, its error, the interpolant, and the result."""
    term, t0, t1 = diffrax.ODETerm(field), jnp.zeros((), float), jnp.asarray(h, float)
    memory = solver.init(term, t0, t1, state, None)
    after, error, dense, _, result = solver.step(term, t0, t1, state, None, memory, False)
    return after, error, solver.interpolation_cls(t0=t0, t1=t1, **dense), result
