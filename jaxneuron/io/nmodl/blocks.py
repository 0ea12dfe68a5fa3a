"""Running NMODL's statements on formulas in place of numbers.

Calls and loops are written out in place, and the two sides of an `if` are merged, so that each
variable ends as one formula of the voltage, the states and the parameters.
"""

import contextlib
import dataclasses
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

from numpy.typing import ArrayLike

from ...core.errors import InputError
from ...formulas.algebra import (
    COMPARISONS,
    add,
    applied,
    choice,
    divide,
    multiply,
    negated,
    substituted,
    subtract,
)
from ...formulas.formula import Formula, names_in, parts_of
from .declarations import Declarations, c_statements, elements_of, name_of, refusal_of
from .functions import built_in, clipped, interpolated
from .syntax import Node, Unsupported, unwrapped

Scope: TypeAlias = dict[str, Formula]
Tables: TypeAlias = Mapping[str, tuple[ArrayLike, ArrayLike]]

UNSET, UNDEFINED, UNTABLED = "unset.", "undefined.", "untabled."
"""Each begins a name that stands for a variable: one that NEURON still has at 0, one that has no
value at all, and one whose value depends on when NEURON fills a TABLE."""
# The parts of formulas that may be built in all, and how deep calls may go. The largest published
# scheme takes a twentieth of each.
_MOST_WORK, _DEEPEST_CALL = 1_000_000, 40
# One statement is as much work as this many parts.
_WORK_OF_A_STATEMENT = 20
# Holds 1 once VERBATIM code has left a routine. No NMODL name has a space.
_RETURNED = "has returned"

_OPERATORS: dict[str, Callable[[Formula, Formula], Formula]] = {
    "+": add,
    "-": subtract,
    "*": multiply,
    "/": divide,
    "^": lambda a, b: applied("^", a, b),
    **COMPARISONS,
}
_CONNECTIVES = {"&&": "min", "||": "max"}
_REMARKS = ("UnitState", "LineComment", "BlockComment", "ConductanceHint", "TableStatement")


def varies(formula: Formula) -> bool:
    """Return whether a formula depends on anything but parameters."""
    return any(
        name == "v" or ("." in name and not name.startswith(UNSET)) for name in names_in(formula)
    )


class Reaction(NamedTuple):
    source: str
    target: str
    forward: Formula
    backward: Formula


@dataclasses.dataclass
class DeclaredKinetics:
    """What a block that is solved says of the states."""

    derivatives: Scope = dataclasses.field(default_factory=dict)
    reactions: list[Reaction] = dataclasses.field(default_factory=list)
    totals: list[tuple[list[str], Formula]] = dataclasses.field(default_factory=list)
    """For each CONSERVE statement, its states and their sum."""
    residuals: list[Formula] = dataclasses.field(default_factory=list)
    """For each equation of a LINEAR block, one side less the other."""

    @property
    def count(self) -> int:
        return len(self.reactions) + len(self.totals) + len(self.residuals)


@dataclasses.dataclass
class Interpreter:
    """Holds a mechanism's variables as formulas, and notes what its blocks say of its states."""

    declared: Declarations
    values: Scope
    """The variables of the whole file."""
    solve: Callable[[Node], None]
    """Is called at each SOLVE statement."""
    tables: Tables
    uses_tables: bool
    kinetics: DeclaredKinetics = dataclasses.field(default_factory=DeclaredKinetics)
    assigned: set[str] = dataclasses.field(default_factory=set)
    from_ions: Scope = dataclasses.field(default_factory=dict)
    """What the block that is running was given by the ions."""
    unknowns: Scope = dataclasses.field(default_factory=dict)
    """What stands for each state in the equations of a LINEAR block."""
    _scopes: list[Scope] = dataclasses.field(default_factory=list)
    _calls: list[str] = dataclasses.field(default_factory=list)
    _seen_by_tables: dict[str, Scope] = dataclasses.field(default_factory=dict)
    _work: int = 0
    _conditions: int = 0

    def __post_init__(self) -> None:
        self._first_values = self.values.copy()

    @contextlib.contextmanager
    def within(self, block: str, arguments: Scope) -> Iterator[Scope]:
        """Open a block, whose heading is the pattern `block`, and lay errors at its door."""
        outer, self._scopes = self._scopes, [arguments | {_RETURNED: 0.0}]
        self._calls.append(block)
        try:
            if len(self._calls) > _DEEPEST_CALL:
                raise Unsupported("A routine that calls itself is not supported.")
            yield self._scopes[0]
        except InputError as error:
            located = error if isinstance(error, Unsupported) else Unsupported(str(error))
            located.block = located.block or block
            raise located from None
        finally:
            self._scopes = outer
            self._calls.pop()

    def _counted(self, formula: Formula, work: int = 0) -> Formula:
        self._work += work + sum(1 for _ in parts_of(formula))
        if self._work > _MOST_WORK:
            raise Unsupported("Its equations are far too large.")
        return formula

    # Routines

    def call(self, name: str, arguments: Sequence[Formula]) -> Formula:
        """Run one of the file's routines or solved blocks, and return its result."""
        routine = self.declared.routines[name]
        names = [name_of(parameter) for parameter in getattr(routine, "parameters", [])]
        if len(names) != len(arguments):
            raise Unsupported(f"{name} takes {len(names)} argument(s).", name)
        if routine.kind == "FunctionTableBlock":
            return self._function_table(name, arguments)
        statements = routine.statement_block.statements

        def body(*arguments: Formula) -> Formula:
            own: Scope = {name: UNDEFINED + name} if routine.kind == "FunctionBlock" else {}
            if routine.kind == "KineticBlock":
                own = {flux: UNDEFINED + flux for flux in ("f_flux", "b_flux")}
            heading = rf"{routine.kind.removesuffix('Block').upper()}\s+{name}"
            with self.within(heading, own | dict(zip(names, arguments, strict=True))) as scope:
                self.run(statements)
                return scope.get(name, 0.0)

        table = next((node for node in statements if node.kind == "TableStatement"), None)
        if table is None or not self.uses_tables:
            return body(*arguments)
        if len(arguments) != 1:
            raise Unsupported("A routine with a TABLE takes one argument.", name)
        return self._looked_up(name, table, body, arguments[0])

    def _function_table(self, name: str, arguments: Sequence[Formula]) -> Formula:
        if len(arguments) != 1:
            raise Unsupported("A FUNCTION_TABLE of several arguments is not supported.", name)
        if name not in self.tables:
            raise Unsupported(
                f"The FUNCTION_TABLE {name} is filled by the model's own code. Pass its points as "
                f"tables={{{name!r}: (arguments, values)}}.",
                name,
            )
        return interpolated(name, self.tables[name], arguments[0])

    def _seen_by_table(self, name: str, table: Node) -> Scope:
        """Return the file's variables as they were when NEURON filled a routine's TABLE."""
        then = self._seen_by_tables.setdefault(name, self.values.copy())
        if any(then.get(own) != self.values.get(own) for own in table.depend_vars):
            then = self._seen_by_tables[name] = self.values.copy()
        return {
            own: UNTABLED + own
            if varies(x) or (self.declared.may_be_threaded and x != self._first_values[own])
            else x
            for own, x in then.items()
        }

    def _looked_up(
        self, name: str, table: Node, body: Callable[[Formula], Formula], x: Formula
    ) -> Formula:
        """Interpolate between the routine's results at the two points of its TABLE around `x`."""
        low, high = (self._value(end) for end in (getattr(table, "from"), table.to))
        intervals = getattr(table, "with")
        spacing = divide(subtract(high, low), intervals)
        place = clipped(divide(subtract(x, low), spacing), 0.0, intervals)
        below = applied("min", applied("floor", place), intervals - 1)
        seen, values, assigned, ends = (
            self._seen_by_table(name, table),
            self.values,
            self.assigned,
            [],
        )
        for point in (below, add(below, 1.0)):
            self.values, self.assigned = seen.copy(), set()
            result = body(add(low, multiply(point, spacing)))
            ends.append({own: self.values[own] for own in self.assigned} | {name: result})
        self.values, self.assigned = values, assigned | self.assigned

        def between(own: str) -> Formula:
            first, last = (end.get(own, UNDEFINED + own) for end in ends)
            if first == last:
                return first
            if own.partition("[")[0] not in (name, *table.table_vars):
                return UNTABLED + own
            fraction = subtract(place, below)
            return self._counted(add(multiply(negated(fraction), first), multiply(fraction, last)))

        values |= {own: between(own) for own in ends[0] if own != name}
        return between(name)

    # Expressions

    def _whole_number(self, node: Node | float | str, what: str, word: str) -> int:
        number = self._value(node)
        if not isinstance(number, float) or not number.is_integer():
            raise Unsupported(f"{what} must be a whole number that is fixed in the file.", word)
        return int(number)

    def _key(self, node: Node | str) -> str:
        """Return a variable's name, with the index worked out if it is an element of an array."""
        name = name_of(node)
        while isinstance(node, Node) and node.kind not in ("IndexedName", "PrimeName"):
            node = node.name
        if isinstance(node, str) or node.kind == "PrimeName":
            return name
        return f"{name}[{self._whole_number(node.length, 'An index', name)}]"

    def _scope_of(self, key: str) -> Scope:
        """Return the innermost scope that declares a variable, or else its array."""
        name = key.partition("[")[0]
        for scope in (*reversed(self._scopes), self.values):
            if key in scope:
                return scope
            if name in scope or f"{name}[0]" in scope:
                raise Unsupported(f"{key} does not match the declaration of {name}.", name)
        raise Unsupported(f"The name {name} is not declared.", name)

    def _value(self, node: Node | float | str) -> Formula:
        node = unwrapped(node)
        if isinstance(node, int | float):
            return node
        if isinstance(node, str) or node.kind in ("VarName", "ReactVarName"):
            if _order(node):
                raise Unsupported("Reading a derivative is not supported.", name_of(node))
            return self._scope_of(key := self._key(node))[key]
        match node.kind:
            case "DoubleUnit":
                return node.value
            case "FunctionCall":
                return self._counted(self._called(node))
            case "UnaryExpression" if node.op == "-":
                return multiply(-1.0, self._value(node.expression))
            case "UnaryExpression":
                return negated(self._truth(node.expression))
            case "BinaryExpression" if node.op in _CONNECTIVES:
                return self._connected(node)
            case "BinaryExpression" if node.op in COMPARISONS and _is_chained(node):
                raise Unsupported("A comparison of a comparison needs brackets.", node.op)
            case "BinaryExpression" if node.op in _OPERATORS:
                left, right = self._value(node.lhs), self._value(node.rhs)
                if node.op == "/" and right != 0.0 and _vanishes_with_dt(right):
                    raise Unsupported("Its equations divide by dt, which is not supported.", "dt")
                return _OPERATORS[node.op](left, right)
        raise refusal_of(node)

    def _connected(self, node: Node) -> Formula:
        """Return `a && b` or `a || b`. As in C, `b` is worked out only if `a` leaves it open."""
        left, right = self._truth(node.lhs), []
        is_open = left if node.op == "&&" else negated(left)
        self._either(is_open, lambda: right.append(self._truth(node.rhs)), lambda: None)
        return applied(_CONNECTIVES[node.op], left, *right) if right else left

    def _called(self, node: Node) -> Formula:
        if node.name == "printf":
            return UNDEFINED + node.name
        arguments = [*map(self._value, node.arguments)]
        if (routine := self.declared.routines.get(node.name)) is None:
            return built_in(node.name, arguments)
        if not hasattr(routine, "parameters"):
            raise Unsupported(f"{node.name} can be solved, but not called.", node.name)
        return self.call(node.name, arguments)

    def _truth(self, node: Node | float) -> Formula:
        is_test = getattr(unwrapped(node), "op", "+") not in ("+", "-", "*", "/", "^")
        return self._value(node) if is_test else negated(applied("=", self._value(node), 0.0))

    # Statements

    def run(self, statements: Sequence[Node]) -> None:
        """Run the statements of a block, whose LOCAL variables end with it."""
        self._scopes.append({})
        self._in_turn([partial(self._statement, unwrapped(node)) for node in statements])
        self._scopes.pop()

    def _in_turn(self, steps: Iterable[Callable[[], None]]) -> None:
        """Take each step, unless an earlier one has left the routine."""
        before, steps = self._scopes[0][_RETURNED], iter(steps)
        for step in steps:
            self._counted(0.0, _WORK_OF_A_STATEMENT)
            step()
            if (returned := self._scopes[0][_RETURNED]) != before:
                return self._either(returned, lambda: None, partial(self._go_on, steps))

    def _go_on(self, steps: Iterable[Callable[[], None]]) -> None:
        self._scopes[0][_RETURNED] = 0.0
        self._in_turn(steps)

    def _statement(self, node: Node) -> None:
        match node.kind:
            case "BinaryExpression" if node.op == "=":
                self._assign(node.lhs, self._counted(self._value(node.rhs)))
            case "FunctionCall":
                self._value(node)
            case "LocalListStatement":
                names = [name for own in node.variables for name in elements_of(own)]
                self._scopes[-1] |= {name: UNDEFINED + name for name in names}
            case "IfStatement":
                otherwise = node.elses.statement_block.statements if node.elses else []
                self._branch([node, *node.elseifs], otherwise)
            case "FromStatement":
                self._loop(node)
            case "Verbatim":
                self._in_turn(partial(self._verbatim, code) for code in c_statements(node))
            case "SolveBlock" if self._conditions:
                raise Unsupported("A SOLVE within an if is not supported.", "SOLVE")
            case "SolveBlock":
                self.solve(node)
            case "ReactionStatement":
                self._react(node)
            case "Conserve":
                terms = _summands(node.react)
                if any((term.value or 1.0) != 1.0 for term in terms):
                    raise Unsupported("Only a plain sum of states can be conserved.", "CONSERVE")
                self.kinetics.totals.append(([*map(self._key, terms)], self._value(node.expr)))
            case "LinEquation":
                self._scopes.append(self.unknowns)
                residual = subtract(self._value(node.lhs), self._value(node.rhs))
                self.kinetics.residuals.append(self._counted(residual))
                self._scopes.pop()
            case kind if kind not in _REMARKS:
                raise refusal_of(node)

    def _assign(self, target: Node, formula: Formula) -> None:
        key = self._key(target)
        if not _order(target):
            (scope := self._scope_of(key))[key] = formula
            if scope is self.values:
                self.assigned.add(key)
        elif _order(target) > 1 or key not in self.declared.states:
            raise Unsupported("Only the first derivative of a STATE can be given.", name_of(target))
        elif key in self.kinetics.derivatives:
            raise Unsupported(f"The derivative of {key} is given twice.", name_of(target))
        else:
            self.kinetics.derivatives[key] = formula

    def _branch(self, cases: list[Node], otherwise: list[Node]) -> None:
        """Run the first of the `cases` whose condition holds, or else `otherwise`."""
        if not cases:
            return self.run(otherwise)
        body = partial(self.run, cases[0].statement_block.statements)
        self._either(
            self._truth(cases[0].condition), body, lambda: self._branch(cases[1:], otherwise)
        )

    def _either(
        self, test: Formula, then: Callable[[], None], otherwise: Callable[[], None]
    ) -> None:
        if isinstance(test, float):
            return then() if test else otherwise()
        scopes, kinetics = (
            [*self._scopes, self.values, self.kinetics.derivatives],
            self.kinetics.count,
        )
        before = [scope.copy() for scope in scopes]
        self._conditions += 1
        then()
        taken = [scope.copy() for scope in scopes]
        for scope, old in zip(scopes, before, strict=True):
            scope.clear()
            scope |= old
        otherwise()
        self._conditions -= 1
        if self.kinetics.count > kinetics:
            raise Unsupported("A reaction or an equation within an if is not supported.", "~")
        for first, merged in zip(taken, scopes, strict=True):
            for name in [*first, *(name for name in merged if name not in first)]:
                sides = (side.get(name, f"{UNDEFINED}{name}'") for side in (first, merged))
                if first.get(name) is not merged.get(name):
                    merged[name] = self._counted(choice(test, *sides))

    def _loop(self, node: Node) -> None:
        ends = (getattr(node, "from"), node.to, 1.0 if node.increment is None else node.increment)
        first, last, stride = (self._whole_number(x, "A loop's limit", "FROM") for x in ends)
        if stride < 1:
            raise Unsupported("A loop must count upwards.", "FROM")

        def turn(number: int) -> None:
            self._scopes.append({node.name: float(number)})
            self.run(node.statement_block.statements)
            if self._scopes.pop()[node.name] != number:
                raise Unsupported("A loop that changes its own counter is not supported.", "FROM")

        self._in_turn(partial(turn, number) for number in range(first, last + 1, stride))

    def _verbatim(self, code: str) -> None:
        """Run one of the few statements of C that older files need: a return, or reading an ion."""
        if re.fullmatch(r"return(0?|\(0\))", code) and self._calls[-1] != "BREAKPOINT":
            own = self._scopes[0]
            if self._calls[-1].startswith("FUNCTION"):
                own[next(iter(own))] = 0.0
            own[_RETURNED] = 1.0
        elif (found := re.fullmatch(r"(\w+)=_ion_\1", code)) and found[1] in self.from_ions:
            self.values[found[1]] = self.from_ions[found[1]]
        else:
            raise Unsupported(
                "VERBATIM code that does more than return is not supported.", "VERBATIM"
            )

    def _side(self, node: Node) -> tuple[str, Formula]:
        """Return the one state on a side of a reaction, and the product of its other reactants."""
        states, factor = [], 1.0
        for reactant in _summands(node):
            key, count = self._key(reactant), reactant.value or 1.0
            if key in self.declared.states:
                states += [key] * (1 if count == 1 else 2)
            else:
                factor = multiply(factor, applied("^", self._value(reactant), count))
        if len(states) != 1:
            raise Unsupported("A reaction needs exactly one STATE on each side.", "~")
        return states[0], factor

    def _react(self, node: Node) -> None:
        if node.op != "<->":
            raise Unsupported("Only reactions with <-> are supported.", node.op)
        (source, before), (target, after) = self._side(node.reaction1), self._side(node.reaction2)
        forward = self._counted(multiply(before, self._value(node.expression1)))
        backward = self._counted(multiply(after, self._value(node.expression2)))
        self.kinetics.reactions.append(Reaction(source, target, forward, backward))
        self._scopes[0]["f_flux"] = multiply(forward, self.values[source])
        self._scopes[0]["b_flux"] = multiply(backward, self.values[target])


def _order(node: Node | str) -> float:
    """Return the order of the derivative that a name stands for, which is 0 for a variable."""
    while isinstance(node, Node) and node.kind != "PrimeName":
        node = node.name
    return 0.0 if isinstance(node, str) else node.order


def _bare(node: Node | float) -> Node | float:
    """Return the expression within the parser's own wrappers, but not within brackets."""
    return _bare(node.expression) if getattr(node, "kind", "") == "WrappedExpression" else node  # pyright: ignore[reportAttributeAccessIssue]


def _is_chained(comparison: Node) -> bool:
    """Return whether an operand is a comparison too, which C would group unlike our parser."""
    return any(
        getattr(_bare(side), "op", "") in COMPARISONS for side in (comparison.lhs, comparison.rhs)
    )


def _vanishes_with_dt(formula: Formula) -> bool:
    return "dt" in names_in(formula) and substituted(formula, {"dt": 0.0}) == 0.0


def _summands(node: Node) -> list[Node]:
    is_sum = node.kind == "BinaryExpression"
    return [*_summands(node.lhs), *_summands(node.rhs)] if is_sum else [node]
