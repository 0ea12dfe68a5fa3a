"""A mechanism's equations, found by running its blocks in the order that NEURON does."""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import NamedTuple

from ...channels.equations import KineticScheme, Transition, Variable
from ...core.algebra import add, divide, multiply, slope_at_zero, substituted, subtract
from ...core.currents import FASTEST_RATE
from ...core.formulas import Formula, names_in
from .blocks import UNSET, Interpreter, Reaction
from .declarations import Declarations
from .syntax import Node, Unsupported

# More than any published channel has; the cost of a scheme grows with the cube of its states.
_MOST_STATES = 40


class Dynamics(NamedTuple):
    variables: tuple[Variable, ...]
    schemes: tuple[KineticScheme, ...]
    outputs: dict[str, Formula]
    """The currents and concentrations that were asked for."""
    starts_at_rest: bool
    """Whether the INITIAL block solves for the steady state."""


def _joined(reactions: Iterable[Reaction]) -> list[list[str]]:
    """Return the groups of states that reactions join."""
    groups: list[list[str]] = []
    for source, target, _, _ in reactions:
        met = [group for group in groups if source in group or target in group]
        union = [*dict.fromkeys([*(state for group in met for state in group), source, target])]
        groups = [group for group in groups if group not in met] + [union]
        if len(union) > _MOST_STATES or source == target:
            raise Unsupported(f"A scheme needs from 2 to {_MOST_STATES} states.", "~")
    return groups


class _Mechanism:
    def __init__(self, declared: Declarations, inputs: Mapping[str, Formula]) -> None:
        self.declared, self.inputs = declared, inputs
        self.run = Interpreter(declared.routines, declared.states, inputs)
        self._block("INITIAL", declared.initial)
        self.started, self.starts_at_rest = dict(self.run.values), bool(self.run.solved)
        # A first pass shows what is solved, and which variables change as time goes on.
        self.run.assigned, self.run.solved = set(), []
        self.run.values |= {state: f"own.{state}" for state in declared.states}
        self._block("BREAKPOINT", declared.breakpoint)
        self.solved = list(self.run.solved)
        self._solve()
        self.groups = _joined(self.run.reactions)
        stepped = [s for s in declared.states if "dt" in names_in(self.run.values[s])]
        self.stepped = [state for state in stepped if state in self.run.assigned]
        self.moving = [*dict.fromkeys([*self.run.derivatives, *self.stepped])]

    def _block(self, keyword: str, statements: list[Node]) -> None:
        self.run.values["v"] = "v"
        with self.run.within(keyword, {}):
            self.run.run(statements)

    def _solve(self) -> None:
        self.run.reactions = []
        for name in self.solved:
            if name not in self.declared.routines:
                raise Unsupported(f"There is no block {name} to solve.", name)
            self.run.values["v"] = "v"
            self.run.call(name, [])

    def _total(self, group: list[str]) -> Formula:
        at_start = reduce(add, (self.started[state] for state in group), 0.0)
        if (total := self.run.totals.get(group[0], at_start)) == 0.0:
            raise Unsupported("Its scheme needs a CONSERVE statement, or initial values.", "~")
        return total

    def _own_states(self) -> dict[str, Formula]:
        own: dict[str, Formula] = {state: f"own.{state}" for state in self.moving}
        for group in self.groups:
            if mixed := set(group) & set(self.moving):
                raise Unsupported("A state has both a derivative and reactions.", min(mixed))
            for number, state in enumerate(group):
                own[state] = multiply(self._total(group), f"own.{group[0]}_scheme.{number}")
        return own

    def _step(self, own: Mapping[str, Formula]) -> dict[str, Formula]:
        """Take one of NEURON's steps, and return the derivative of each state that moves."""
        run = self.run
        self._solve()
        derivatives = dict(run.derivatives)
        for state in self.stepped:
            # A procedure that steps a state by dt gives its derivative as dt goes to 0.
            derivatives[state] = slope_at_zero(run.values[state], "dt")
            run.values[state] = substituted(run.values[state], {"dt": 0.0})
        self._block("BREAKPOINT", self.declared.breakpoint)
        # A state that is assigned to, as when it is kept above a floor, is pulled there at once.
        return {
            state: add(change, multiply(FASTEST_RATE, subtract(run.values[state], own[state])))
            for state, change in derivatives.items()
        }

    def dynamics(self, outputs: Iterable[str]) -> Dynamics:
        run, own = self.run, self._own_states()
        # What INITIAL works out from the parameters alone holds for good. Any other value is stale.
        stale = run.assigned | {
            name
            for name, formula in self.started.items()
            if formula != self.inputs.get(name) and _varies(formula)
        }
        run.values = {name: x for name, x in self.started.items() if name not in stale}
        # The second step sees what the first has worked out, as each of NEURON's does.
        run.values |= own
        self._step(own)
        run.values |= own
        derivatives = self._step(own)

        def checked(formula: Formula, is_start: bool = False) -> Formula:
            unset = {n.removeprefix(UNSET) for n in names_in(formula) if n.startswith(UNSET)}
            if not is_start and (remembered := unset & stale):
                name = min(remembered)
                raise Unsupported(f"{name} keeps its value between steps, but is no STATE.", name)
            if "t" in unset or (not is_start and "dt" in names_in(formula)):
                name = "t" if "t" in unset else "dt"
                raise Unsupported(f"Its equations depend on {name}, which is not supported.", name)
            # NEURON starts every other variable at 0.
            return substituted(formula, {"dt": 0.0} | {UNSET + name: 0.0 for name in unset})

        def scheme(group: list[str]) -> KineticScheme:
            transitions = tuple(
                Transition(group.index(source), group.index(target), *map(checked, rates))
                for source, target, *rates in run.reactions
                if source in group
            )
            starts = [checked(divide(self.started[s], self._total(group)), True) for s in group]
            is_given = any(start != 0.0 for start in starts)
            return KineticScheme(
                f"{group[0]}_scheme", len(group), transitions, (*starts,) * is_given
            )

        return Dynamics(
            tuple(
                Variable(state, checked(self.started[state], True), checked(derivatives[state]))
                for state in self.moving
            ),
            tuple(map(scheme, self.groups)),
            {name: checked(run.values.get(name, UNSET + name)) for name in outputs},
            self.starts_at_rest,
        )


def _varies(formula: Formula) -> bool:
    return any(name == "v" or name.startswith("offered.calcium") for name in names_in(formula))


def dynamics_of(
    declared: Declarations, inputs: Mapping[str, Formula], outputs: Iterable[str]
) -> Dynamics:
    """Return the equations of the states and of the `outputs`, given each name's first value."""
    return _Mechanism(declared, inputs).dynamics(outputs)
