"""A mechanism's equations, found by running its blocks in the order that NEURON does."""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

from ...channels.equations import KineticScheme, System, Transition, Variable, formulas_in
from ...core.currents import FASTEST_RATE
from ...formulas.algebra import add, divide, multiply, slope_at_zero, substituted, subtract
from ...formulas.formula import Formula, names_in
from .blocks import (
    UNDEFINED,
    UNSET,
    UNTABLED,
    DeclaredKinetics,
    Interpreter,
    Reaction,
    Scope,
    Tables,
    varies,
)
from .declarations import Declarations
from .syntax import Node, Unsupported

# More than any published channel has; the cost of a scheme grows with the cube of its states.
_MOST_STATES = 40
# Each begins a name that stands for a variable: its value in the step before, an ion's current
# while NEURON is still adding that up, and a reversal potential that it is about to work out again.
_STALE, _PARTIAL, _EARLY = "stale.", "partial.", "early."
_REFUSALS = {
    _STALE: "{} keeps its value between steps, but is no STATE with an equation.",
    _PARTIAL: "{} is read in a BREAKPOINT block, where NEURON is still adding it up.",
    _EARLY: "{} is read in the INITIAL block that sets its concentration.",
    UNDEFINED: "{} is used where nothing has been assigned to it.",
    UNTABLED: "The value of {} depends on when NEURON fills a TABLE. Try usetable=False.",
}


class MechanismInputs(NamedTuple):
    """What a mechanism's names stand for before any of its blocks has run."""

    values: Scope
    from_ions: Scope
    """The concentrations and reversal potentials that it reads again before every block."""
    ion_currents: Scope
    """The total currents that it reads."""
    defaults: Scope
    """The values of the parameters."""


class Dynamics(NamedTuple):
    variables: tuple[Variable, ...]
    schemes: tuple[KineticScheme, ...]
    systems: tuple[System, ...]
    outputs: Scope
    """The currents, and the ions' variables that the mechanism writes."""
    first_outputs: Scope
    """The latter as the INITIAL block leaves them."""


class _Group(NamedTuple):
    """States that reactions join. The last is the one that NEURON takes as the remainder."""

    states: list[str]
    total: Formula

    @property
    def name(self) -> str:
        return f"{self.states[0]}_scheme"


def _joined(reactions: Iterable[Reaction]) -> list[list[str]]:
    groups: list[list[str]] = []
    for source, target, _, _ in reactions:
        met = [group for group in groups if source in group or target in group]
        union = [*dict.fromkeys([*(state for group in met for state in group), source, target])]
        groups = [group for group in groups if group not in met] + [union]
        if len(union) > _MOST_STATES or source == target:
            raise Unsupported(f"A scheme needs from 2 to {_MOST_STATES} states.", "~")
    return groups


def _groups(kinetics: DeclaredKinetics, starts: Mapping[str, Formula]) -> list[_Group]:
    """Return the schemes, each with the sum of its states: as conserved, or else as it starts."""
    groups, conserved = [], list(kinetics.totals)
    for states in _joined(kinetics.reactions):
        total = reduce(add, (starts[state] for state in states), 0.0)
        if own := next((one for one in conserved if sorted(one[0]) == sorted(states)), None):
            conserved.remove(own)
            states, total = sorted(states, key=own[0][-1].__eq__), own[1]
            if varies(total):
                raise Unsupported("A sum that is conserved must be constant.", "CONSERVE")
        if mixed := kinetics.derivatives.keys() & states:
            raise Unsupported("A state has both a derivative and reactions.", min(mixed))
        groups.append(_Group(states, total))
    if conserved:
        raise Unsupported("CONSERVE must name each state of one scheme once.", "CONSERVE")
    if any(group.total == 0.0 for group in groups):
        raise Unsupported("Its scheme needs a CONSERVE statement, or initial values.", "~")
    return groups


def _net_inflow(state: str, reactions: Iterable[Reaction], values: Scope) -> Formula:
    inflow: Formula = 0.0
    for source, target, forward, backward in reactions:
        if state in (source, target):
            flux = subtract(multiply(forward, values[source]), multiply(backward, values[target]))
            inflow = add(inflow, flux) if state == target else subtract(inflow, flux)
    return inflow


def _is_limited(value: Formula, state: Formula) -> bool:
    """Return whether `value` is the state itself, but for floors and ceilings."""
    match value:
        case ("min" | "max", a, b):
            return _is_limited(a, state) or _is_limited(b, state)
        case ("if", (">", a, b), then, otherwise):
            limit = b if _is_limited(a, state) else a if _is_limited(b, state) else None
            kept = [_is_limited(side, state) for side in (then, otherwise)]
            # Files put a concentration that has fallen below zero at any small value.
            is_limit = limit is not None and (limit == 0.0 or limit in (then, otherwise))
            return all(kept) or (any(kept) and is_limit)
    return value == state


class _Mechanism:
    def __init__(
        self, declared: Declarations, inputs: MechanismInputs, tables: Tables, uses_tables: bool
    ) -> None:
        self.declared, self.inputs = declared, inputs
        self.run = Interpreter(declared, dict(inputs.values), self._at_solve, tables, uses_tables)
        self.systems: dict[str, System] = {}
        self.constants: list[Variable] = []
        """What INITIAL works out from the voltage or the ions, and nothing changes afterwards."""
        self.solves: list[Node] = []
        self.set_by_breakpoint, self.set_by_solving = set[str](), set[str]()
        self.is_starting = True
        # No current has flowed yet.
        self._enter(dict.fromkeys(inputs.ion_currents, 0.0))
        self._block("INITIAL", declared.initial)
        self.started, self.is_starting = dict(self.run.values), False

    def _enter(self, ion_currents: Scope) -> None:
        """Give the mechanism the voltage and the ions' values, as NEURON does before each block."""
        self.run.from_ions = dict(self.inputs.from_ions)
        if self.is_starting:
            written = {name for use in self.declared.ions for name in use.written}
            self.run.from_ions |= {name: self.inputs.values[name] for name in written}
            for use in self.declared.ions:
                *concentrations, reversal = (constant.name for constant in use.ion.constants)
                if reversal in self.inputs.from_ions and written.intersection(concentrations):
                    self.run.from_ions[reversal] = _EARLY + reversal
        read = {name: self.run.from_ions[name] for name in self.inputs.from_ions}
        self.run.values |= read | ion_currents | {"v": "v"}

    def _forget_copies(self, names: Iterable[str]) -> None:
        """Make sure that a block cannot compare the voltage or a state with its own last copy."""
        values = self.run.values
        for name in set(names) - self.declared.states.keys():
            if isinstance(values[name], str) and varies(values[name]):
                values[name] = _STALE + name

    def _block(self, keyword: str, statements: list[Node]) -> None:
        with self.run.within(keyword, {}):
            self.run.run(statements)

    def _breakpoint(self) -> None:
        """Run the BREAKPOINT block, whose SOLVE statements are only noted."""
        declared, self.solves = self.declared, []
        # NEURON runs the block with the currents if it gives one, and else with the states.
        if declared.other_currents or any(use.current in use.written for use in declared.ions):
            self._enter({name: _PARTIAL + name for name in self.inputs.ion_currents})
        self._block("BREAKPOINT", declared.breakpoint)

    def _at_solve(self, node: Node) -> None:
        routine = self.declared.routines.get(name := node.block_name)
        if routine is None or getattr(routine, "parameters", []):
            raise Unsupported(f"There is no block {name} to solve.", name)
        if not self.is_starting:
            self.solves.append(node)
        elif node.steadystate or routine.kind in ("LinearBlock", "ProcedureBlock"):
            self._solve(node)
        else:
            raise Unsupported("In INITIAL, a SOLVE needs STEADYSTATE in place of a METHOD.", name)

    def _kinetics_of(self, name: str) -> DeclaredKinetics:
        """Run a block that is solved, and keep what it says apart from what the others say."""
        outer, self.run.kinetics = self.run.kinetics, DeclaredKinetics()
        self.run.call(name, [])
        own, self.run.kinetics = self.run.kinetics, outer
        return own

    def _solve(self, node: Node) -> None:
        routine = self.declared.routines[node.block_name]
        if routine.kind == "LinearBlock":
            self._solve_linear(routine)
        elif node.steadystate and routine.kind != "ProcedureBlock":
            self._solve_steady(routine.name)
        else:
            self.run.call(routine.name, [])

    def _new_system(self, states: Sequence[str]) -> tuple[str, Scope]:
        """Return the name of a system, and what stands for each of its unknowns."""
        if len(states) > _MOST_STATES:
            raise Unsupported(f"At most {_MOST_STATES} states can be solved for.", "SOLVE")
        name = f"{'start' if self.is_starting else 'step'}{len(self.systems)}"
        self.run.assigned.update(states)
        return name, {state: f"solved.{name}.{k}" for k, state in enumerate(states)}

    def _solve_linear(self, block: Node) -> None:
        unknowns = {
            state: f"unknown.{state}"
            for state in self.declared.states
            if not block.solvefor or state.partition("[")[0] in block.solvefor
        }
        self.run.unknowns = dict(unknowns)
        residuals = self._kinetics_of(block.name).residuals
        used = set().union(*map(names_in, residuals)).intersection(unknowns.values())
        states = [state for state, unknown in unknowns.items() if unknown in used]
        if len(states) != len(residuals) or not states:
            raise Unsupported("A LINEAR block needs an equation for each state.", block.name)
        if any(used & names_in(slope_at_zero(x, unknown)) for x in residuals for unknown in used):
            raise Unsupported("The equations of a LINEAR block are not linear.", block.name)
        name, solved = self._new_system(states)
        renamed = {unknowns[state]: solved[state] for state in states}
        self.systems[name] = System(name, tuple(substituted(x, renamed) for x in residuals))
        self.run.values |= solved

    def _solve_steady(self, block: str) -> None:
        run = self.run
        before = dict(run.values)
        # A first run shows which states the block moves.
        run.values |= {state: f"own.{state}" for state in self.declared.states}
        kinetics = self._kinetics_of(block)
        groups = _groups(kinetics, before)
        guesses = {state: before[state] for state in kinetics.derivatives}
        for states, total in groups:
            guesses |= dict.fromkeys(states, divide(total, float(len(states))))
        if not guesses:
            raise Unsupported(f"{block} has no equations to solve.", block)
        name, solved = self._new_system(list(guesses))
        run.values |= before | solved
        kinetics = self._kinetics_of(block)
        residuals = dict(kinetics.derivatives)
        for states, total in groups:
            residuals |= {state: _net_inflow(state, kinetics.reactions, solved) for state in states}
            residuals[states[-1]] = reduce(subtract, (solved[state] for state in states), total)
        self.systems[name] = System(name, tuple(residuals.values()), tuple(guesses.values()))

    def _move_states(self) -> DeclaredKinetics:
        self._enter(self.inputs.ion_currents)
        self.run.kinetics = DeclaredKinetics()
        for node in self.solves:
            self._solve(node)
        return self.run.kinetics

    def _step(self, own: Scope, stepped: Sequence[str]) -> DeclaredKinetics:
        """Take one of NEURON's steps from the states `own`, and return how they move."""
        values = self.run.values
        values |= own
        self._forget_copies(self.set_by_solving - self.set_by_breakpoint)
        kinetics = self._move_states()
        for state in stepped:
            if state in kinetics.derivatives:
                raise Unsupported(f"{state} has a derivative, and is also stepped by dt.", state)
            # A procedure that steps a state by dt gives its derivative as dt goes to 0.
            kinetics.derivatives[state] = slope_at_zero(values[state], "dt")
            values[state] = substituted(values[state], {"dt": 0.0})
        self._forget_copies(self.set_by_breakpoint - self.set_by_solving)
        self._breakpoint()
        for state, change in kinetics.derivatives.items():
            known = self.inputs.defaults | {
                name: 0.0 for name in names_in(values[state]) if name.startswith(UNSET)
            }
            if not _is_limited(substituted(values[state], known), own[state]):
                raise Unsupported(f"{state} jumps, other than to a floor or a ceiling.", state)
            # A state that is kept above a floor, or under a ceiling, is pulled there.
            pull = multiply(FASTEST_RATE, subtract(values[state], own[state]))
            kinetics.derivatives[state] = add(change, pull)
        return kinetics

    def _checked(self, formula: Formula, is_start: bool = False) -> Formula:
        names = sorted(names_in(formula))
        for name in names:
            marker, _, variable = name.rpartition(".")
            if f"{marker}." in _REFUSALS:
                word = variable.partition("[")[0].rstrip("'")
                raise Unsupported(_REFUSALS[f"{marker}."].format(variable), word)
        if not is_start and (times := {"t", "dt"}.intersection(names)):
            time = min(times)
            raise Unsupported(f"Its equations depend on {time}, which is not supported.", time)
        zeros = ["t", "dt", *(name for name in names if name.startswith(UNSET))]
        return substituted(formula, dict.fromkeys(zeros, 0.0))

    def _as_started(self, name: str, formula: Formula) -> Formula:
        """Return what stands for a value from the INITIAL block later in the run."""
        if not varies(formula):
            return substituted(formula, {"t": 0.0})
        self.constants.append(Variable(name, formula, 0.0))
        return f"own.{name}"

    def dynamics(self, currents: Sequence[str], published: Sequence[str]) -> Dynamics:
        run, states = self.run, self.declared.states
        # A first step shows what is solved, and which variables change as time goes on.
        set_at_start, run.assigned = run.assigned, set()
        run.values |= {state: f"own.{state}" for state in states}
        self._enter(self.inputs.ion_currents)
        self._breakpoint()
        self.set_by_breakpoint, run.assigned = run.assigned, set()
        kinetics = self._move_states()
        self.set_by_solving = set(run.assigned)
        changing, groups = (
            self.set_by_breakpoint | self.set_by_solving,
            _groups(kinetics, self.started),
        )
        zeros = {UNSET + name: 0.0 for name in run.values if name not in changing}
        changing -= {s for s in states if substituted(run.values[s], zeros) == f"own.{s}"}
        stepped = [s for s in states if s in changing and "dt" in names_in(run.values[s])]
        own: Scope = {state: f"own.{state}" for state in (*kinetics.derivatives, *stepped)}
        moving = list(own)
        for group in groups:
            if assigned := changing.intersection(group.states):
                raise Unsupported("A state of a scheme cannot also be assigned to.", min(assigned))
            total = self._as_started(f"{group.name}_total", group.total)
            own |= {s: multiply(total, f"own.{group.name}.{k}") for k, s in enumerate(group.states)}
        run.values = {
            name: _STALE + name if name in changing else self._as_started(name, formula)
            for name, formula in self.started.items()
            if name not in own
        } | {"t": "t"}
        # The second step sees what the first has worked out, as each of NEURON's does.
        self._step(own, stepped)
        kinetics = self._step(own, stepped)
        outputs = {name: self._checked(run.values[name]) for name in (*currents, *published)}
        first = {
            name: self._checked(self._as_started(f"first_{name}", self.started[name]), True)
            for name in published
            if name not in own
        }
        variables = [
            Variable(s, self._start_of(s, s in stepped), self._checked(kinetics.derivatives[s]))
            for s in moving
        ]
        schemes = tuple(self._scheme(group, kinetics.reactions) for group in groups)
        used = [*outputs.values(), *first.values(), *formulas_in(tuple(variables), schemes)]
        constants, systems = self._needed_by(used)
        self._check_defaults_hold(
            set_at_start | changing, [*used, *formulas_in((*constants,), (), systems)]
        )
        return Dynamics((*constants, *variables), schemes, systems, outputs, first)

    def _check_defaults_hold(self, assigned: set[str], formulas: list[Formula]) -> None:
        declared = self.declared
        shared = (
            assigned & declared.parameters.keys() & self.inputs.defaults.keys()
        ) - declared.ranges
        if declared.may_be_threaded and (lost := shared & set().union(*map(names_in, formulas))):
            name = min(lost)
            raise Unsupported(
                f"{name} is a PARAMETER that the file assigns to, which makes NEURON 9 drop its "
                "default. Declare it RANGE.",
                name,
            )

    def _start_of(self, state: str, is_stepped: bool) -> Formula:
        # An INITIAL block often takes the first step of a state that is stepped.
        if not is_stepped and "dt" in names_in(self.started[state]):
            raise Unsupported(f"The start of {state} depends on dt, which is not supported.", "dt")
        return self._checked(self.started[state], True)

    def _scheme(self, group: _Group, reactions: Iterable[Reaction]) -> KineticScheme:
        states, total = group
        transitions = tuple(
            Transition(states.index(source), states.index(target), *map(self._checked, rates))
            for source, target, *rates in reactions
            if source in states
        )
        starts = tuple(self._checked(divide(self.started[s], total), True) for s in states)
        return KineticScheme(group.name, len(states), transitions, starts)

    def _needed_by(self, formulas: list[Formula]) -> tuple[list[Variable], tuple[System, ...]]:
        """Return the constants and the systems that the formulas use, directly or not."""
        unused = {f"own.{constant.name}": constant for constant in self.constants}
        constants, systems, pending = [], {}, list(formulas)
        while pending:
            for name in sorted(names_in(pending.pop())):
                kind, _, rest = name.partition(".")
                if constant := unused.pop(name, None):
                    constants.append(constant._replace(start=self._checked(constant.start, True)))
                    pending.append(constants[-1].start)
                elif kind == "solved" and (key := rest.partition(".")[0]) not in systems:
                    parts = [
                        tuple(self._checked(x, key.startswith("start")) for x in part)
                        for part in self.systems[key][1:]
                    ]
                    systems[key] = System(key, *parts)
                    pending += formulas_in((), (), (systems[key],))
        return constants, tuple(systems.values())


def dynamics_of(
    declared: Declarations, inputs: MechanismInputs, tables: Tables, uses_tables: bool
) -> Dynamics:
    """Return the equations of the states, and of all that the mechanism gives its membrane."""
    written = [(name, name == use.current) for use in declared.ions for name in use.written]
    currents = [*(name for name, is_current in written if is_current), *declared.other_currents]
    published = [name for name, is_current in written if not is_current]
    return _Mechanism(declared, inputs, tables, uses_tables).dynamics(currents, published)
