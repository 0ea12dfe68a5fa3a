"""Channels and pools whose equations are data, so that a saved model holds all of them."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import FASTEST_RATE, AbstractCurrent, Gate, Laws, Scheme, Signals, State
from ..core.errors import InputError
from ..core.formulas import Formula, computed, names_in
from ..core.numerics import value_and_slope
from .base import AbstractGatedChannel

# Per ms. A variable that does not decay is treated as one that takes a quarter of an hour to.
_SLOWEST_RATE = 1e-6
# Variables that depend on each other are settled in turn, so many times.
_ROUNDS = 3
OHMIC: Formula = ("+", "reversal", ("*", -1.0, "v"))


class Variable(NamedTuple):
    name: str
    start: Formula
    derivative: Formula
    """Per ms."""


class Transition(NamedTuple):
    source: int
    target: int
    forward: Formula
    backward: Formula


class KineticScheme(NamedTuple):
    """Formulas call the occupancy of its state number k `"own.<name>.<k>"`."""

    name: str
    states: int
    transitions: tuple[Transition, ...]


def _typed(kind: type, rows: object) -> tuple:
    """Named tuples from the plain ones that a file gives."""
    try:
        return tuple(kind(*row) for row in rows)  # pyright: ignore[reportGeneralTypeIssues]
    except TypeError:
        raise InputError(f"Each {kind.__name__} needs {', '.join(kind._fields)}.") from None


class _Equations(NamedTuple):
    """A formula may name `"v"`, a parameter of `part`, `"own.<variable>"` or `"signal.<name>"`."""

    part: AbstractCurrent
    variables: tuple[Variable, ...]
    schemes: tuple[KineticScheme, ...]

    def check(self, parameters: set[str], *others: Formula) -> None:
        known = {"v", *parameters, *(f"own.{variable.name}" for variable in self.variables)}
        formulas = [*others, *(x for _, *both in self.variables for x in both)]
        for name, states, transitions in self.schemes:
            ends = [end for source, target, _, _ in transitions for end in (source, target)]
            if (
                not all(type(end) is int for end in (states, *ends))
                or states > len(ends)
                or states < 2
                or set(ends) != set(range(states))
            ):
                raise InputError(
                    f"The scheme {name!r} needs two states or more, each with a transition."
                )
            known |= {f"own.{name}.{k}" for k in range(states)}
            formulas += [rate for _, _, *rates in transitions for rate in rates]
        for name in set().union(*map(names_in, formulas)) - known:
            if not name.startswith("signal."):
                raise InputError(f"A formula uses the unknown name {name!r:.60}.")

    def reader(self, state: State, v: Scalar, signals: Signals) -> Callable[[Formula], Scalar]:
        def value_of(name: str) -> Scalar:
            match name.split("."):
                case ["own", variable]:
                    return state[variable]
                case ["own", scheme, number]:
                    kept = state[scheme]
                    return kept[int(number)] if int(number) < len(kept) else 1 - sum(kept)
                case ["signal", signal]:
                    # A pool that no channel fills is still a pool.
                    return (
                        signals.get(signal, 0.0) if signal.endswith("_current") else signals[signal]
                    )
            return v if name == "v" else getattr(self.part, name)

        return lambda formula: computed(formula, value_of)

    def _gate(self, variable: Variable, state: State, v: Scalar, signals: Signals) -> Gate:
        """Exact for the usual gate, which is linear in itself, and a tangent to any other."""

        def change(x: Scalar) -> Scalar:
            return self.reader(state | {variable.name: x}, v, signals)(variable.derivative) + 0 * x

        now, slope = value_and_slope(change, state[variable.name])
        rate = jnp.maximum(-slope, _SLOWEST_RATE)
        opening = now + rate * state[variable.name]
        return Gate(opening / rate, rate, opening)

    def _scheme(self, scheme: KineticScheme, read: Callable[[Formula], Scalar]) -> Scheme:
        flows: list[list[Scalar]] = [[0.0] * scheme.states for _ in range(scheme.states)]
        for source, target, *rates in scheme.transitions:
            forward, backward = map(read, rates)
            # Slowing both ways alike keeps the balance between the two states.
            slower = FASTEST_RATE / jnp.maximum(forward + backward, FASTEST_RATE)
            for origin, end, rate in ((source, target, forward), (target, source, backward)):
                flows[end][origin] += slower * rate
                flows[origin][origin] -= slower * rate
        kept = jnp.array(flows[:-1])
        return Scheme(kept[:, :-1] - kept[:, -1:], kept[:, -1])

    def laws(self, state: State, v: Scalar, signals: Signals) -> Laws:
        read = self.reader(state, v, signals)
        gates: Laws = {x.name: self._gate(x, state, v, signals) for x in self.variables}
        return gates | {scheme.name: self._scheme(scheme, read) for scheme in self.schemes}

    def stated(self, v: Scalar, signals: Signals) -> State:
        state: State = {variable.name: 0.0 for variable in self.variables}
        state |= {scheme.name: jnp.zeros(scheme.states - 1) for scheme in self.schemes}
        for name, start, _ in self.variables:
            state[name] = self.reader(state, v, signals)(start)
        read = self.reader(state, v, signals)
        return state | {scheme.name: self._scheme(scheme, read).steady for scheme in self.schemes}

    def settled(self, v: Scalar, signals: Signals) -> State:
        state = self.stated(v, signals)
        is_coupled = any(
            name.startswith("own.") and name != f"own.{variable.name}"
            for variable in self.variables
            for name in names_in(variable.derivative)
        )
        for variable in self.variables * (_ROUNDS if is_coupled else 1):
            gate = self._gate(variable, state, v, signals)
            state[variable.name] = jnp.where(
                gate.rate > _SLOWEST_RATE, gate.steady, state[variable.name]
            )
        return state


class FormulaChannel(AbstractGatedChannel):
    """A channel whose current is `g * conducting * driving_force`, each given as data.

    `from_rates`, `from_transitions` and `jn.read_neuroml` make these.

    Attributes:
        celsius: The temperature, if its formulas depend on one.
        fills: The name of the pool that its current fills, if any.
    """

    celsius: Parameter = parameter(None, "degC")
    variables: tuple[Variable, ...] = eqx.field(static=True, default=())
    schemes: tuple[KineticScheme, ...] = eqx.field(static=True, default=())
    conducting: Formula = eqx.field(static=True, default=1.0)
    driving_force: Formula = eqx.field(static=True, default=OHMIC)
    fills: str | None = eqx.field(static=True, default=None)

    @property
    def _equations(self) -> _Equations:
        schemes = _typed(KineticScheme, self.schemes)
        schemes = tuple(s._replace(transitions=_typed(Transition, s.transitions)) for s in schemes)
        return _Equations(self, _typed(Variable, self.variables), schemes)

    def __check_init__(self) -> None:
        parameters = {"reversal"} if self.celsius is None else {"reversal", "celsius"}
        self._equations.check(parameters, self.conducting, self.driving_force)

    @property
    def ion(self) -> str | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.fills

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        laws = self.kinetics(self.initial_state(v, signals), v, signals)
        return {name: law for name, law in laws.items() if isinstance(law, Gate)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return self._equations.reader(state, v, signals)(self.conducting)

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return self._equations.settled(v, signals)

    def stated_state(self, v: Scalar, signals: Signals) -> State:
        return self._equations.stated(v, signals)

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> Laws:
        return self._equations.laws(state, v, signals)

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        force = self._equations.reader(state, v, signals)(self.driving_force)
        return self.conductance(state, v, signals) * force


class FormulaPool(AbstractCurrent):
    """An ion's concentration, with equations given as data. `jn.read_neuroml` makes these."""

    celsius: Parameter = parameter(None, "degC")
    variables: tuple[Variable, ...] = eqx.field(static=True, default=())
    signals: tuple[tuple[str, Formula], ...] = eqx.field(static=True, default=())
    """What it publishes, from its own variables."""

    @property
    def _equations(self) -> _Equations:
        return _Equations(self, _typed(Variable, self.variables), ())

    def __check_init__(self) -> None:
        published = [formula for _, formula in self.signals]
        self._equations.check(set() if self.celsius is None else {"celsius"}, *published)
        if any(
            name == "v" or name.startswith("signal.") for x in published for name in names_in(x)
        ):
            raise InputError("A pool's concentration must follow from its own variables alone.")

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return self._equations.settled(v, signals)

    def stated_state(self, v: Scalar, signals: Signals) -> State:
        return self._equations.stated(v, signals)

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> Laws:
        return self._equations.laws(state, v, signals)

    def publish(self, state: State) -> dict[str, Scalar]:
        read = self._equations.reader(state, 0.0, {})
        return {name: read(formula) for name, formula in self.signals}

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return 0.0
