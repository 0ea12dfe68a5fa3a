"""Fixed-step schemes for neurons, written as Diffrax solvers."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp

from ..core.component import Scalar
from ..core.currents import State, advanced, merged
from ..core.fusion import computed_once
from ..core.numerics import value_and_slope
from ..neurons.differential import AbstractODENeuron
from ..stimuli.base import Drive


class NeuronField(eqx.Module):
    """A neuron's vector field: use it as `diffrax.ODETerm(NeuronField(neuron, drive))`.

    `drive` is a constant `Drive` or a function of time that returns one.
    """

    neuron: AbstractODENeuron
    drive: Drive | Callable[[Scalar], Drive]
    mobility: Scalar | None = None

    def term(self) -> diffrax.ODETerm:
        return diffrax.ODETerm(self)  # pyright: ignore[reportArgumentType]

    def drive_at(self, t: Scalar) -> Drive:
        return self.drive if isinstance(self.drive, Drive) else self.drive(t)

    def __call__(self, t: Scalar, y: State, args: None) -> State:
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

    @abc.abstractmethod
    def advance(self, field: NeuronField, state: State, drive: Drive, h: Scalar) -> State: ...

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 2

    def init(
        self, terms: diffrax.AbstractTerm, t0: Scalar, t1: Scalar, y0: State, args: None
    ) -> None:  # pyright: ignore
        return None

    def step(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        terms: diffrax.ODETerm,
        t0: Scalar,
        t1: Scalar,
        y0: State,
        args: None,
        solver_state: None,
        made_jump: bool,
    ) -> tuple[State, None, dict[str, State], None, diffrax.RESULTS]:
        # `diffeqsolve` wraps the term that it is given.
        field: Any = getattr(terms, "term", terms).vector_field
        y1 = self.advance(field, y0, field.drive_at((t0 + t1) / 2), t1 - t0)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def func(self, terms: diffrax.AbstractTerm, t0: Scalar, y0: State, args: None) -> State:  # pyright: ignore
        return terms.vf(t0, y0, args)


class StaggeredExponential(_AbstractNeuronSolver):
    """Second order and stable however stiff: the fixed-step default for a `Membrane`.

    The voltage takes half a linearly implicit step, the gates a whole exponential one, and the
    voltage its other half, so the costly rates are evaluated once per step.
    """

    def advance(self, field: NeuronField, state: State, drive: Drive, h: Scalar) -> State:
        neuron = field.neuron
        synapses = neuron.synaptic_means(state, drive, h)

        def half_step(state: State) -> State:
            moved, felt = {}, merged(state, synapses)
            for name, (rate, slope) in rates_and_decays(
                neuron, felt, drive, field.mobility
            ).items():
                z = 0.5 * h * slope
                # The (0, 2) Pade form of exp: unlike Crank-Nicolson it cannot ring.
                moved[name] = state[name] + 0.5 * h * rate * (1 - 0.5 * z) / (1 - z * (1 - 0.5 * z))
            return state | moved

        state = half_step(state)
        # Laws that read other gates or calcium need those at mid-step. Where they read only
        # the voltage, the compiler drops the prediction.
        middle = advanced(neuron.kinetics(merged(state, synapses), drive), state, 0.5 * h)
        return half_step(advanced(neuron.kinetics(merged(middle, synapses), drive), state, h))


class DampedMidpoint(_AbstractNeuronSolver):
    """The midpoint rule, damped where a variable decays fast: the default for abstract models."""

    def advance(self, field: NeuronField, state: State, drive: Drive, h: Scalar) -> State:
        neuron = field.neuron
        synapses = neuron.synaptic_means(state, drive, h)
        felt = merged(state, synapses)
        middle = merged(advanced(neuron.kinetics(felt, drive), state, 0.5 * h), synapses)
        for name, (rate, slope) in rates_and_decays(neuron, felt, drive, field.mobility).items():
            z = jnp.minimum(h * slope, 0.0)
            # Where the decay is linear this is one number for a whole batch.
            span = 0.5 * h * (1 - z) / (1 - z * (1 - 0.5 * z))
            middle[name] = state[name] + span * rate
        middle = computed_once(middle)
        rates = neuron.own_derivative(middle, drive, field.mobility)
        moved = {name: state[name] + h * rate for name, rate in rates.items()}
        return advanced(neuron.kinetics(middle, drive), state, h) | moved


class SolverStep(NamedTuple):
    state: State
    error: State | None
    path: diffrax.AbstractLocalInterpolation
    result: diffrax.RESULTS


def solver_step(
    solver: diffrax.AbstractSolver, field: NeuronField, state: State, h: Scalar
) -> SolverStep:
    """One step of any Diffrax solver, from time 0 to `h`."""
    term, t0, t1 = field.term(), jnp.zeros((), float), jnp.asarray(h, float)
    memory = solver.init(term, t0, t1, state, None)
    after, error, dense, _, result = solver.step(term, t0, t1, state, None, memory, False)
    return SolverStep(after, error, solver.interpolation_cls(t0=t0, t1=t1, **dense), result)
