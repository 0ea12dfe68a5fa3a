"""Variables and kinetic schemes given as formulas, and how they are started and moved."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax.numpy as jnp

from ..core.component import Scalar
from ..core.currents import FASTEST_RATE, AllKinetics, Gate, Scheme, Signals, State
from ..core.errors import InputError
from ..core.formulas import Formula, computed, names_in
from ..core.numerics import value_and_slope

# Per ms. A variable that does not decay is treated as one that takes a quarter of an hour to.
_SLOWEST_RATE = 1e-6
# Variables that depend on each other are settled in turn, so many times.
_ROUNDS = 3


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
    starts: tuple[Formula, ...] = ()
    """The occupancies that its authors start from, if those are not the steady ones."""


def _typed(kind: type, rows: object) -> tuple:
    """Named tuples from the plain ones that a file gives."""
    try:
        return tuple(kind(*row) for row in rows)  # pyright: ignore[reportGeneralTypeIssues]
    except TypeError:
        raise InputError(f"Each {kind.__name__} needs {', '.join(kind._fields)}.") from None


def formulas_in(
    variables: tuple[Variable, ...], schemes: tuple[KineticScheme, ...]
) -> list[Formula]:
    """Return every start, derivative and rate."""
    formulas = [x for variable in variables for x in (variable.start, variable.derivative)]
    for scheme in schemes:
        formulas += [x for edge in scheme.transitions for x in (edge.forward, edge.backward)]
        formulas += scheme.starts
    return formulas


class Equations(NamedTuple):
    """The equations of one current.

    A formula may name `"v"`, a parameter, `"own.<variable>"` or `"signal.<name>"`. Of a signal
    that may be missing, `"has.<name>"` is 1 or 0, and `"offered.<name>"` its value or 0.
    """

    parameters: Mapping[str, Scalar]
    variables: tuple[Variable, ...]
    schemes: tuple[KineticScheme, ...]
    are_concentrations: bool = False
    """If so, no step takes a variable below zero."""

    @classmethod
    def of(
        cls, parameters: Mapping[str, Scalar | None], variables: object, schemes: object
    ) -> "Equations":
        """Take the plain tuples that a file gives, and pass over parameters that are unset."""
        schemes = tuple(
            scheme._replace(transitions=_typed(Transition, scheme.transitions))
            for scheme in _typed(KineticScheme, schemes)
        )
        given = {name: value for name, value in parameters.items() if value is not None}
        return cls(given, _typed(Variable, variables), schemes)

    def check(self, *others: Formula) -> None:
        known = {"v", *self.parameters, *(f"own.{variable.name}" for variable in self.variables)}
        for name, states, transitions, starts in self.schemes:
            ends = [end for source, target, _, _ in transitions for end in (source, target)]
            if (
                not all(type(end) is int for end in (states, *ends))
                or states > len(ends)
                or states < 2
                or len(starts) not in (0, states)
                or set(ends) != set(range(states))
            ):
                raise InputError(
                    f"The scheme {name!r} needs two states or more, each with a transition."
                )
            known |= {f"own.{name}.{k}" for k in range(states)}
        formulas = [*others, *formulas_in(self.variables, self.schemes)]
        for name in set().union(*map(names_in, formulas)) - known:
            if not name.startswith(("signal.", "has.", "offered.")):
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
                case ["has", signal]:
                    return float(signal in signals)
                case ["offered", signal]:
                    return signals.get(signal, 0.0)
            return v if name == "v" else self.parameters[name]

        return lambda formula: computed(formula, value_of)

    def _gate(self, variable: Variable, state: State, v: Scalar, signals: Signals) -> Gate:
        """Exact for the usual gate, which is linear in itself, and a tangent to any other."""

        def change(x: Scalar) -> Scalar:
            return self.reader(state | {variable.name: x}, v, signals)(variable.derivative) + 0 * x

        now, slope = value_and_slope(change, state[variable.name])
        rate = jnp.maximum(-slope, _SLOWEST_RATE)
        opening = now + rate * state[variable.name]
        if self.are_concentrations:
            # The tangent to a saturating pump points below zero. The chord to zero does not.
            overshoots = (opening < 0) & (now < 0) & (state[variable.name] > 0)
            chord = -now / jnp.where(overshoots, state[variable.name], 1.0)
            rate, opening = jnp.where(overshoots, chord, rate), jnp.where(overshoots, 0.0, opening)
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

    def laws(self, state: State, v: Scalar, signals: Signals) -> AllKinetics:
        read = self.reader(state, v, signals)
        gates: AllKinetics = {x.name: self._gate(x, state, v, signals) for x in self.variables}
        return gates | {scheme.name: self._scheme(scheme, read) for scheme in self.schemes}

    def _started(self, v: Scalar, signals: Signals) -> State:
        state: State = {variable.name: 0.0 for variable in self.variables}
        state |= {scheme.name: jnp.zeros(scheme.states - 1) for scheme in self.schemes}
        for name, start, _ in self.variables:
            state[name] = self.reader(state, v, signals)(start)
        # One scheme's rates may read the states of another.
        for scheme in self.schemes * len(self.schemes):
            state[scheme.name] = self._scheme(scheme, self.reader(state, v, signals)).steady
        return state

    def stated(self, v: Scalar, signals: Signals) -> State:
        state = self._started(v, signals)
        read = self.reader(state, v, signals)
        starts = {scheme.name: scheme.starts[:-1] for scheme in self.schemes if scheme.starts}
        return state | {name: jnp.array([*map(read, own)]) for name, own in starts.items()}

    def steady_state(self, v: Scalar, signals: Signals) -> State:
        state = self._started(v, signals)
        is_coupled = any(
            name.startswith(("own.", "offered.")) and name != f"own.{variable.name}"
            for variable in self.variables
            for name in names_in(variable.derivative)
        )
        for variable in self.variables * (_ROUNDS if is_coupled else 1):
            gate = self._gate(variable, state, v, signals)
            state[variable.name] = jnp.where(
                gate.rate > _SLOWEST_RATE, gate.steady, state[variable.name]
            )
        return state
