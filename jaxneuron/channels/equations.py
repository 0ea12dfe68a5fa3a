"""Variables and kinetic schemes given as formulas, and how they are started and moved."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.component import Scalar
from ..core.currents import AllKinetics, Drift, Gate, Scheme, Signals, State
from ..core.errors import InputError
from ..core.numerics import value_and_slope
from ..formulas.formula import Formula, computed, names_in

# Per ms. A variable that does not decay is treated as one that takes a quarter of an hour to.
_SLOWEST_RATE = 1e-6
# Per ms. A faster transition would stall an explicit solver, and cost float32 its digits. A tenth
# of this already puts Raman and Bean's resurgent current out by a tenth.
_FASTEST_TRANSITION = 1e4
# Variables that depend on each other are settled in turn, so many times.
_ROUNDS = 3
# A system that is not linear gets this many of Newton's steps, the last of which must move each
# unknown by less than this fraction of the largest.
_NEWTON_STEPS, _CONVERGED = 30, 1e-3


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


class System(NamedTuple):
    """Equations that are solved together. Formulas call unknown number k `"solved.<name>.<k>"`."""

    name: str
    residuals: tuple[Formula, ...]
    """Each is zero at the solution."""
    guesses: tuple[Formula, ...] = ()
    """Where the search starts. A linear system needs none."""


def _typed(kind: type, rows: object) -> tuple:
    """Named tuples from the plain ones that a file gives."""
    try:
        return tuple(kind(*row) for row in rows)  # pyright: ignore[reportGeneralTypeIssues]
    except TypeError:
        raise InputError(f"Each {kind.__name__} needs {', '.join(kind._fields)}.") from None


def formulas_in(
    variables: tuple[Variable, ...],
    schemes: tuple[KineticScheme, ...],
    systems: tuple[System, ...] = (),
) -> list[Formula]:
    """Return every start, derivative, rate and equation."""
    formulas = [x for variable in variables for x in (variable.start, variable.derivative)]
    for scheme in schemes:
        formulas += [x for edge in scheme.transitions for x in (edge.forward, edge.backward)]
        formulas += scheme.starts
    return formulas + [x for system in systems for x in (*system.residuals, *system.guesses)]


def _solution(system: System, value_of: Callable[[str], Scalar]) -> Float[Array, " unknowns"]:
    """Solve by Newton's method. A search that does not converge gives NaN."""
    unknowns = [f"solved.{system.name}.{k}" for k in range(len(system.residuals))]
    names = set().union(*map(names_in, system.residuals)).difference(unknowns)
    given = {name: value_of(name) for name in sorted(names) if not name.startswith("signal.")}

    def residuals(x: Array) -> Array:
        values = given | dict(zip(unknowns, x, strict=True))

        def known(name: str) -> Scalar:
            return values[name] if name in values else value_of(name)

        return jnp.array([computed(formula, known) for formula in system.residuals])

    def improved(x: Array) -> Array:
        return x - jnp.linalg.solve(jax.jacfwd(residuals)(x), residuals(x))

    if not system.guesses:
        return improved(jnp.zeros(len(unknowns)))

    def step(x: Array, _: None) -> tuple[Array, Array]:
        better = improved(x)
        return better, jnp.abs(better - x).max()

    guesses = jnp.array([computed(formula, value_of) for formula in system.guesses], float)
    found, moves = jax.lax.scan(step, guesses, length=_NEWTON_STEPS)
    return jnp.where(moves[-1] <= _CONVERGED * jnp.abs(found).max(), found, jnp.nan)


class Equations(NamedTuple):
    """The equations of one current.

    A formula may name `"v"`, a parameter, `"own.<variable>"` or `"signal.<name>"`. Of a signal
    that may be missing, `"has.<name>"` is 1 or 0, and `"offered.<name>"` its value or 0.
    """

    parameters: Mapping[str, Scalar]
    variables: tuple[Variable, ...]
    schemes: tuple[KineticScheme, ...]
    systems: tuple[System, ...] = ()
    are_concentrations: bool = False
    """If so, no step takes a variable below zero."""

    @classmethod
    def of(
        cls,
        parameters: Mapping[str, Scalar | None],
        variables: object,
        schemes: object,
        systems: object = (),
    ) -> "Equations":
        """Take the plain tuples that a file gives, and pass over parameters that are unset."""
        schemes = tuple(
            scheme._replace(transitions=_typed(Transition, scheme.transitions))
            for scheme in _typed(KineticScheme, schemes)
        )
        given = {name: value for name, value in parameters.items() if value is not None}
        return cls(given, _typed(Variable, variables), schemes, _typed(System, systems))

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
        for name, residuals, guesses in self.systems:
            if len(guesses) not in (0, len(residuals)):
                raise InputError(f"The system {name!r} needs a guess for each unknown, or none.")
            known |= {f"solved.{name}.{k}" for k in range(len(residuals))}
        formulas = [*others, *formulas_in(self.variables, self.schemes, self.systems)]
        for name in set().union(*map(names_in, formulas)) - known:
            if not name.startswith(("signal.", "has.", "offered.")):
                raise InputError(f"A formula uses the unknown name {name!r:.60}.")

    def reader(self, state: State, v: Scalar, signals: Signals) -> Callable[[Formula], Scalar]:
        solutions: dict[str, Float[Array, " unknowns"]] = {}

        def value_of(name: str) -> Scalar:
            match name.split("."):
                case ["solved", system, number]:
                    if system not in solutions:
                        (own,) = (one for one in self.systems if one.name == system)
                        solutions[system] = _solution(own, value_of)
                    return solutions[system][int(number)]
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
            slower = _FASTEST_TRANSITION / jnp.maximum(forward + backward, _FASTEST_TRANSITION)
            for origin, end, rate in ((source, target, forward), (target, source, backward)):
                flows[end][origin] += slower * rate
                flows[origin][origin] -= slower * rate
        kept = jnp.array(flows[:-1])
        return Scheme(kept[:, :-1] - kept[:, -1:], kept[:, -1])

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> AllKinetics:
        read = self.reader(state, v, signals)
        gates: AllKinetics = {
            x.name: Drift(0.0) if x.derivative == 0.0 else self._gate(x, state, v, signals)
            for x in self.variables
        }
        return gates | {scheme.name: self._scheme(scheme, read) for scheme in self.schemes}

    def _started(self, v: Scalar, signals: Signals) -> State:
        state: State = {variable.name: 0.0 for variable in self.variables}
        state |= {scheme.name: jnp.zeros(scheme.states - 1) for scheme in self.schemes}
        read = self.reader(state, v, signals)
        for name, start, _ in self.variables:
            state[name] = read(start)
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
