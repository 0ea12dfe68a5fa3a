"""Formulas as text in other simulators' languages."""

from collections import Counter
from collections.abc import Iterable, Mapping

import numpy as np

from ...core.errors import InputError
from ...formulas.formula import Formula

# Truth values are the numbers 0 and 1, so that logic is arithmetic in every language.
_COMMON = {
    "+": "({} + {})",
    "-": "({} - {})",
    "*": "({} * {})",
    "/": "({} / {})",
    "^": "({} ** {})",
    "exp": "exp({})",
    "log": "log({})",
    "abs": "abs({})",
    "tanh": "tanh({})",
    "floor": "(0 - ceil(0 - {}))",
    "sqrt": "({} ** 0.5)",
    "min": "(({0} + {1} - abs({0} - {1})) / 2)",
    "max": "(({0} + {1} + abs({0} - {1})) / 2)",
    "if": "((1 - {0}) * {2} + {0} * {1})",
}
FORMS = {
    "brian2": _COMMON | {">": "int({} > {})", "=": "int({} == {})"},
    "neuroml": _COMMON
    | {">": "ceil(H({} - {}) - 0.5)", "^": "({} ^ {})", "sqrt": "sqrt({})", "log": "ln({})"},
    "nestml": _COMMON | {">": "({} > {} ? 1.0 : 0.0)", "log": "ln({})"},
    "nmodl": {name: form.replace("abs(", "fabs(") for name, form in _COMMON.items()}
    | {">": "exceeds({}, {})", "=": "(1 - exceeds(fabs({} - {}), 0))"}
    | {"^": "pow({}, {})", "sqrt": "sqrt({})"},
}
"""How each language spells each operation."""


def _literal(value: float) -> str:
    if not np.isfinite(value):
        raise InputError("its equations hold an infinite number.")
    text = np.format_float_positional(abs(value), trim="0")
    return f"(0 - {text})" if value < 0 else text


def _as_written(formula: tuple[Formula, ...]) -> tuple[str, list[Formula]]:
    """Return the operation and its operands. A formula has no subtraction, but people expect it."""
    match formula:
        case ("+", a, ("*", -1.0, b)):
            return "-", [a, b]
        case ("+", a, float(b)) if b < 0:
            return "-", [a, -b]
        case ("*", -1.0, b):
            return "-", [0.0, b]
    return str(formula[0]), list(formula[1:])


class Writer:
    """Writes traced formulas, and names each part that would otherwise be written twice."""

    def __init__(self, formulas: Iterable[Formula], forms: Mapping[str, str]) -> None:
        self.helpers: dict[str, str] = {}
        """The named parts, each using only those before it."""
        self.names: set[str] = set()
        """The parameters and variables that have been written."""
        # Parts go by identity, since comparing two would visit what they share over and over.
        self._forms, self._uses, self._named = forms, Counter[int](), dict[int, str]()
        for formula in formulas:
            self._count(formula)

    def _count(self, formula: Formula) -> None:
        if not isinstance(formula, tuple):
            return
        name, operands = _as_written(formula)
        if name not in self._forms:
            table = "" if operands else "a table, through "
            raise InputError(f"its equations use {table}the operation {name!r}.")
        self._uses[id(formula)] += 1
        for index, operand in enumerate(operands if self._uses[id(formula)] == 1 else ()):
            for _ in range(max(1, self._forms[name].count(f"{{{index}}}"))):
                self._count(operand)

    def text(self, formula: Formula) -> str:
        if isinstance(formula, str):
            self.names.add(formula)
            return formula
        if not isinstance(formula, tuple):
            return _literal(formula)
        if id(formula) not in self._named:
            name, operands = _as_written(formula)
            text = self._forms[name].format(*map(self.text, operands))
            if self._uses[id(formula)] == 1:
                return text
            self._named[id(formula)] = f"aux{len(self.helpers)}"
            self.helpers[self._named[id(formula)]] = text
        return self._named[id(formula)]

    def helpers_of(self, formula: Formula) -> set[str]:
        """Return the helpers that a written formula needs, directly or through others."""
        pending, seen = [formula], set[int]()
        while pending:
            if isinstance(part := pending.pop(), tuple) and id(part) not in seen:
                seen.add(id(part))
                pending += _as_written(part)[1]
        return {name for key, name in self._named.items() if key in seen}
