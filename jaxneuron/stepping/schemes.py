"""Fixed-step schemes for neurons, written as Diffrax solvers."""

from __future__ import annotations

import abc
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp

from ..core.compiler import computed_once
from ..core.component import Scalar
from ..core.currents import AllKinetics, State, advanced, merged
from ..core.errors import InputError
from ..core.numerics import value_and_slope
from ..neurons.coupling import Branch, attachments, implicit_change, linearised, voltages_of
from ..neurons.differential import AbstractODENeuron, VectorField
from ..stimuli.base import Drive


def term_of(field: VectorField) -> diffrax.ODETerm:
    return diffrax.ODETerm(field)  # pyright: ignore[reportArgumentType]


def rates_and_decays(
    neuron: AbstractODENeuron, state: State, drive: Drive, refractory_mask: Scalar | None
) -> dict[str, tuple[Scalar, Scalar]]:
    """Return each own variable's derivative, and that derivative's slope in the variable."""
    return {
        name: value_and_slope(
            lambda x, name=name: (
                neuron.own_derivative(state | {name: x}, drive, refractory_mask)[name] + 0 * x
            ),
            state[name],
        )
        for name in state
        if name not in neuron.currents
    }


def _coupled(field: VectorField, state: State, drive: Drive) -> Branch:
    """Return the equations of the cell's voltage and of all that is attached to it."""
    neuron, mask = field.neuron, field.refractory_mask
    return linearised(neuron, state, lambda now: neuron.own_derivative(now, drive, mask)["v"])


def _with_added(state: State, changes: State) -> State:
    """Return `state` with `changes` added to the variables that they name, however deep."""
    return state | {
        name: _with_added(state[name], change) if isinstance(change, dict) else state[name] + change
        for name, change in changes.items()
    }


def voltages_moved(
    field: VectorField, state: State, felt: State, drive: Drive, time: Scalar
) -> State:
    """Return `state` with every voltage `time` ms on, under the currents of the state `felt`."""
    changes, _ = implicit_change(_coupled(field, felt, drive), time)
    return _with_added(state, changes)


class _AbstractNeuronSolver(diffrax.AbstractSolver):
    term_structure: ClassVar[Any] = diffrax.AbstractTerm
    interpolation_cls: ClassVar[Any] = diffrax.LocalLinearInterpolation

    @abc.abstractmethod
    def advance(self, field: VectorField, state: State, drive: Drive, h: Scalar) -> State: ...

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
        field = getattr(getattr(terms, "term", terms), "vector_field", None)
        if not isinstance(field, VectorField):
            raise InputError(
                f"{type(self).__name__} steps gates and voltages apart, so it needs a neuron's "
                "own term: diffrax.ODETerm(cell.vector_field(stimulus))."
            )
        y1 = self.advance(field, y0, field._drive_at((t0 + t1) / 2), t1 - t0)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful

    def func(self, terms: diffrax.AbstractTerm, t0: Scalar, y0: State, args: None) -> State:  # pyright: ignore
        return terms.vf(t0, y0, args)


class StaggeredExponential(_AbstractNeuronSolver):
    """Second order and stable however stiff: the fixed-step default for a `Membrane`.

    It is a Diffrax solver, and also serves `diffeqsolve` on a cell's `vector_field`.
    The voltage takes half a linearly implicit step, the gates a whole exponential one, and the
    voltage its other half, so the costly rates are evaluated once per step.
    """

    def advance(self, field: VectorField, state: State, drive: Drive, h: Scalar) -> State:
        neuron = field.neuron
        synapses = neuron.synaptic_means(state, drive, h)

        def half_step(state: State) -> State:
            moved, felt = {}, merged(state, synapses)
            for name, (rate, slope) in rates_and_decays(
                neuron, felt, drive, field.refractory_mask
            ).items():
                z = 0.5 * h * slope
                # The (0, 2) Pade form of exp: unlike Crank-Nicolson it cannot ring.
                moved[name] = state[name] + 0.5 * h * rate * (1 - 0.5 * z) / (1 - z * (1 - 0.5 * z))
            if not attachments(neuron):
                return state | moved
            # The same form for all voltages at once, so that no coupling is too strong for it.
            return voltages_moved(field, state | moved | {"v": state["v"]}, felt, drive, 0.5 * h)

        def with_gates_moved(kinetics: AllKinetics, time: Scalar) -> State:
            return merged(advanced(kinetics, state, time), voltages_of(neuron, state))

        state = half_step(state)
        # Laws that read other gates or calcium need those at mid-step. Where they read only
        # the voltage, the compiler drops the prediction.
        middle = with_gates_moved(neuron.kinetics(merged(state, synapses), drive), 0.5 * h)
        return half_step(with_gates_moved(neuron.kinetics(merged(middle, synapses), drive), h))


class DampedMidpoint(_AbstractNeuronSolver):
    """The midpoint rule, damped where a variable decays fast: the default for abstract models.

    It is a Diffrax solver of second order, for an `ODETerm` that holds a cell's `vector_field`.
    """

    def advance(self, field: VectorField, state: State, drive: Drive, h: Scalar) -> State:
        neuron = field.neuron
        synapses = neuron.synaptic_means(state, drive, h)
        felt = merged(state, synapses)
        middle = merged(advanced(neuron.kinetics(felt, drive), state, 0.5 * h), synapses)
        for name, (rate, slope) in rates_and_decays(
            neuron, felt, drive, field.refractory_mask
        ).items():
            z = jnp.minimum(h * slope, 0.0)
            # Where the decay is linear this is one number for a whole batch.
            span = 0.5 * h * (1 - z) / (1 - z * (1 - 0.5 * z))
            middle[name] = state[name] + span * rate
        voltages = voltages_of(neuron, state)
        if attachments(neuron):
            coupled = _coupled(field, felt, drive)
            _, half = implicit_change(coupled._replace(slope=jnp.minimum(coupled.slope, 0.0)), h)
            middle = merged(middle, _with_added(voltages, half))
        middle = computed_once(middle)
        rates = neuron.own_derivative(middle, drive, field.refractory_mask)
        moved = {name: state[name] + h * rate for name, rate in rates.items()}
        moved = advanced(neuron.kinetics(middle, drive), state, h) | moved
        if not attachments(neuron):
            return moved
        changes = jax.tree.map(lambda rate: h * rate, _coupled(field, middle, drive).rates())
        return merged(moved, _with_added(voltages, changes))


class SolverStep(NamedTuple):
    state: State
    error: State | None
    path: diffrax.AbstractLocalInterpolation
    result: diffrax.RESULTS


def solver_step(
    solver: diffrax.AbstractSolver, field: VectorField, state: State, h: Scalar
) -> SolverStep:
    """Take one step of any Diffrax solver, from time 0 to `h`."""
    term, t0, t1 = term_of(field), jnp.zeros((), float), jnp.asarray(h, float)
    memory = solver.init(term, t0, t1, state, None)
    after, error, dense, _, result = solver.step(term, t0, t1, state, None, memory, False)
    return SolverStep(after, error, solver.interpolation_cls(t0=t0, t1=t1, **dense), result)
