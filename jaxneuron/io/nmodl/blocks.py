"""Running NMODL's statements on formulas in place of numbers.

Calls are written out in place, and the two sides of an `if` are merged, so that each variable ends
as one formula of the voltage, the states and the parameters.
"""

import collections
import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

from ...core.algebra import COMPARISONS, add, applied, choice, divide, multiply, negated, subtract
from ...core.errors import InputError
from ...core.formulas import Formula, parts_of
from .declarations import name_of, refusal_of
from .syntax import Node, Unsupported

UNSET = "unset."
"""Begins the name that stands for a variable to which nothing has been assigned."""
# The parts of formulas that may be built in all, and how deep calls may go. The largest published
# scheme takes a twentieth of each.
_MOST_WORK, _DEEPEST_CALL = 1_000_000, 40


_OPERATORS: dict[str, Callable[[Formula, Formula], Formula]] = {
    "+": add,
    "-": subtract,
    "*": multiply,
    "/": divide,
    "^": lambda a, b: applied("^", a, b),
    **COMPARISONS,
}
_CONNECTIVES = {"&&": "min", "||": "max"}
_FUNCTIONS = {"fabs": "abs", "pow": "^", "fmin": "min", "fmax": "max"}
_WRAPPERS = ("WrappedExpression", "ParenExpression", "ExpressionStatement", "DiffEqExpression")
_REMARKS = ("UnitState", "LineComment", "BlockComment", "ConductanceHint")


class Reaction(NamedTuple):
    source: str
    target: str
    forward: Formula
    backward: Formula


class Interpreter:
    """Holds a mechanism's variables as formulas, and notes what its blocks say of its states."""

    def __init__(
        self, routines: Mapping[str, Node], states: Iterable[str], values: Mapping[str, Formula]
    ) -> None:
        self.routines, self.states, self.values = routines, set(states), dict(values)
        self.locals: dict[str, Formula] = {}
        self.derivatives: dict[str, Formula] = {}
        self.reactions: list[Reaction] = []
        self.totals: dict[str, Formula] = {}
        """For each state that a CONSERVE statement names, the sum that is conserved."""
        self.solved: list[str] = []
        self.assigned: set[str] = set()
        self._work = self._depth = 0

    @contextlib.contextmanager
    def within(self, block: str, arguments: Mapping[str, Formula]) -> Iterator[None]:
        """Open a block, whose heading is the pattern `block`, and lay errors at its door."""
        outer, self.locals, self._depth = self.locals, dict(arguments), self._depth + 1
        try:
            if self._depth > _DEEPEST_CALL:
                raise Unsupported("A routine that calls itself is not supported.")
            yield
        except InputError as error:
            located = error if isinstance(error, Unsupported) else Unsupported(str(error))
            located.block = located.block or block
            raise located from None
        finally:
            self.locals, self._depth = outer, self._depth - 1

    def call(self, name: str, arguments: list[Formula]) -> Formula:
        if name not in self.routines:
            return self._built_in(name, arguments)
        routine = self.routines[name]
        names = [name_of(parameter) for parameter in getattr(routine, "parameters", [])]
        if len(names) != len(arguments):
            raise Unsupported(f"{name} takes {len(names)} argument(s).", name)
        keyword = routine.kind.removesuffix("Block").upper()
        with self.within(
            rf"{keyword}\s+{name}", {name: 0.0} | dict(zip(names, arguments, strict=True))
        ):
            self.run(routine.statement_block.statements, names)
            return self.locals[name]

    def _built_in(self, name: str, arguments: list[Formula]) -> Formula:
        try:
            if name == "log10":
                return divide(applied("log", *arguments), applied("log", 10.0))
            return applied(_FUNCTIONS.get(name, name), *arguments)
        except InputError as error:
            raise Unsupported(str(error), name) from None

    def _counted(self, formula: Formula) -> Formula:
        self._work += sum(1 for _ in parts_of(formula))
        if self._work > _MOST_WORK:
            raise Unsupported("Its equations are far too large.")
        return formula

    def value(self, node: Node | float | str) -> Formula:
        if isinstance(node, int | float):
            return node
        if isinstance(node, str) or node.kind == "VarName":
            name = name_of(node)
            known = collections.ChainMap(self.locals, self.values)
            return known.get(name, UNSET + name)
        match node.kind:
            case "DoubleUnit":
                return node.value
            case "FunctionCall":
                return self._counted(self.call(node.name, [*map(self.value, node.arguments)]))
            case "UnaryExpression" if node.op == "-":
                return multiply(-1.0, self.value(node.expression))
            case "UnaryExpression":
                return negated(self._truth(node.expression))
            case "BinaryExpression" if node.op in _CONNECTIVES:
                return applied(_CONNECTIVES[node.op], self._truth(node.lhs), self._truth(node.rhs))
            case "BinaryExpression" if node.op in _OPERATORS:
                return _OPERATORS[node.op](self.value(node.lhs), self.value(node.rhs))
            case kind if kind in _WRAPPERS:
                return self.value(node.expression)
        raise refusal_of(node)

    def _truth(self, node: Node | float) -> Formula:
        while isinstance(node, Node) and node.kind in _WRAPPERS:
            node = node.expression
        is_test = getattr(node, "op", "+") not in ("+", "-", "*", "/", "^")
        return self.value(node) if is_test else negated(applied("=", self.value(node), 0.0))

    def _assign(self, target: Node, formula: Formula) -> None:
        if getattr(target.name, "kind", "") == "PrimeName":
            state = target.name.value
            if target.name.order != 1 or state not in self.states:
                raise Unsupported("Only the first derivative of a STATE can be given.", state)
            self.derivatives[state] = formula
        elif (name := name_of(target)) in self.locals:
            self.locals[name] = formula
        else:
            self.values[name] = formula
            self.assigned.add(name)

    def _branch(self, cases: list[Node], otherwise: list[Node]) -> None:
        """Run the first of the `cases` whose condition holds, or else `otherwise`."""
        if not cases:
            return self.run(otherwise)
        test, body = self._truth(cases[0].condition), cases[0].statement_block.statements
        if isinstance(test, float):
            return self.run(body) if test else self._branch(cases[1:], otherwise)
        before, reactions = (self.locals, self.values, self.derivatives), len(self.reactions)
        self.locals, self.values, self.derivatives = map(dict, before)
        self.run(body)
        taken = self.locals, self.values, self.derivatives
        self.locals, self.values, self.derivatives = before
        self._branch(cases[1:], otherwise)
        if len(self.reactions) > reactions:
            raise Unsupported("A reaction within an if is not supported.", "~")
        for then, merged in zip(taken, (self.locals, self.values, self.derivatives), strict=True):
            for name in then.keys() | merged.keys():
                sides = (side.get(name, UNSET + name) for side in (then, merged))
                if then.get(name) is not merged.get(name):
                    merged[name] = self._counted(choice(test, *sides))

    def _side(self, node: Node) -> tuple[str, Formula]:
        """Return the one state on a side of a reaction, and the product of its other reactants."""
        states, factor = [], 1.0
        for reactant in _summands(node):
            name, count = name_of(reactant), reactant.value or 1.0
            if name in self.states:
                states += [name] * (1 if count == 1 else 2)
            else:
                factor = multiply(factor, applied("^", self.value(name), count))
        if len(states) != 1:
            raise Unsupported("A reaction needs exactly one STATE on each side.", "~")
        return states[0], factor

    def _react(self, node: Node) -> None:
        if node.op != "<->":
            raise Unsupported("Only reactions with <-> are supported.", node.op)
        (source, before), (target, after) = self._side(node.reaction1), self._side(node.reaction2)
        forward, backward = self.value(node.expression1), self.value(node.expression2)
        rates = map(self._counted, (multiply(before, forward), multiply(after, backward)))
        self.reactions.append(Reaction(source, target, *rates))

    def run(self, statements: list[Node], arguments: list[str] | None = None) -> None:
        """Run the statements of a block. Those of a routine come with its arguments' names."""
        for node in statements:
            while node.kind in (*_WRAPPERS, "ProtectStatement"):
                node = node.expression
            match node.kind:
                case "BinaryExpression" if node.op == "=":
                    self._assign(node.lhs, self._counted(self.value(node.rhs)))
                case "FunctionCall":
                    self.value(node)
                case "LocalListStatement":
                    self.locals |= dict.fromkeys(map(name_of, node.variables), 0.0)
                case "IfStatement":
                    otherwise = node.elses.statement_block.statements if node.elses else []
                    self._branch([node, *node.elseifs], otherwise)
                case "TableStatement" if arguments:
                    # Within a table's range its formulas are used, and beyond it their ends.
                    low, high = self.value(getattr(node, "from")), self.value(node.to)
                    clipped = applied("min", applied("max", self.locals[arguments[0]], low), high)
                    self.locals[arguments[0]] = clipped
                case "SolveBlock":
                    self.solved.append(node.block_name)
                case "ReactionStatement":
                    self._react(node)
                case "Conserve":
                    total = self.value(node.expr)
                    self.totals |= dict.fromkeys(map(name_of, _summands(node.react)), total)
                case kind if kind not in _REMARKS:
                    raise refusal_of(node)


def _summands(node: Node) -> list[Node]:
    is_sum = node.kind == "BinaryExpression"
    return [*_summands(node.lhs), *_summands(node.rhs)] if is_sum else [node]
