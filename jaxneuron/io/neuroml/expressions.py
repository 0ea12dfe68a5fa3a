"""LEMS quantities in SI units, and its expressions as formulas. No text is ever evaluated."""

import math
import re
from collections.abc import Callable

from ...core.errors import InputError
from ...core.ions import ZERO_CELSIUS
from ...formulas.algebra import COMPARISONS, add, applied, divide, multiply, subtract
from ...formulas.formula import Formula, names_in

_PREFIXES = {
    "": 1.0,
    "M": 1e6,
    "k": 1e3,
    "c": 1e-2,
    "m": 1e-3,
    "u": 1e-6,
    "n": 1e-9,
    "p": 1e-12,
    "f": 1e-15,
    "a": 1e-18,
}
_BASES = dict.fromkeys(("s", "m", "V", "ohm", "S", "F", "C", "A", "mol", "K", "J", "Hz"), 1.0)
_BASES |= {"M": 1e3, "litre": 1e-3, "min": 60.0, "hour": 3600.0, "e": 1.602176634e-19}
_UNITS = {p + base: x * y for p, x in _PREFIXES.items() for base, y in _BASES.items()} | _BASES
# The units in which each dimension that we read directly is written.
_OF_DIMENSION = {
    "voltage": r".?V",
    "time": r".?s|min|hour",
    "per_time": r"per_(.?s|min|hour)|.?Hz",
    "conductance": r".?S",
    "conductanceDensity": r".?S_per_.?m2",
    "capacitance": r".?F",
    "specificCapacitance": r".?F_per_.?m2",
    "resistivity": r".?ohm_.?m",
    "current": r".?A",
    "concentration": r".?M|.?mol_per_.?m3",
    "temperature": r"degC|K",
    "length": r".?m",
}
_QUANTITY = re.compile(
    r"\s*([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z]\w*)?\s*", re.ASCII
)


def _size(unit: str) -> float:
    size, sign = 1.0, 1
    for word in unit.split("_"):
        if word == "per":
            sign = -1
            continue
        base, power = (word[:-1], int(word[-1])) if word[-1:] in ("2", "3") else (word, 1)
        if base not in _UNITS:
            raise InputError(f"The unit {unit!r:.40} is unknown.")
        size *= _UNITS[base] ** (sign * power)
    return size


def quantity(text: str, dimension: str = "") -> float:
    """Parse a number with its unit, which must belong to `dimension` if that is one we know."""
    if len(text) > 100 or not (match := _QUANTITY.fullmatch(text)):
        raise InputError(f"{text!r:.40} is not a number with a unit.")
    number, unit = float(match[1]), match[2] or ""
    pattern = _OF_DIMENSION.get(dimension)
    if pattern and (unit or number) and not re.fullmatch(pattern, unit):
        raise InputError(f"{text!r} is not a {dimension}.")
    value = number + ZERO_CELSIUS if unit == "degC" else number * (_size(unit) if unit else 1.0)
    if not math.isfinite(value):
        raise InputError(f"{text!r} is too large.")
    return value


_LONGEST = 10_000
_WORDS = "gt|lt|geq|leq|ge|le|eq|neq|ne|and|or"
# In `1.gt.x` the first dot belongs to the comparison.
_TOKEN = re.compile(
    rf"\s*(\.(?:{_WORDS})\.|(?:\d+(?:\.(?!(?:{_WORDS})\.)\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
    r"|[A-Za-z_]\w*|[<>=!]=|[-+*/^()<>])",
    re.ASCII,
)
_SPELLINGS = {
    ">": ".gt.", "<": ".lt.", ">=": ".geq.", "<=": ".leq.", "==": ".eq.", "!=": ".neq.",
    ".ge.": ".geq.", ".le.": ".leq.", ".ne.": ".neq.",
}  # fmt: skip


# From the loosest binding to the tightest.
_LEVELS: list[dict[str, Callable[[Formula, Formula], Formula]]] = [
    {".or.": lambda a, b: applied("max", a, b)},
    {".and.": multiply},
    {
        ".gt.": COMPARISONS[">"],
        ".lt.": COMPARISONS["<"],
        ".geq.": COMPARISONS[">="],
        ".leq.": COMPARISONS["<="],
        ".eq.": COMPARISONS["=="],
        ".neq.": COMPARISONS["!="],
    },
    {"+": add, "-": subtract},
    {"*": multiply, "/": divide},
]


def _call(name: str, argument: Formula) -> Formula:
    if name == "H":
        at_zero = multiply(0.5, applied("=", argument, 0.0))
        return add(applied(">", argument, 0.0), at_zero)
    return applied("log" if name == "ln" else name, argument)


class _Parser:
    def __init__(self, text: str, value_of: Callable[[str], Formula]) -> None:
        self.text, self.value_of, self.tokens, position = text, value_of, [], 0
        while match := _TOKEN.match(text, position):
            self.tokens.append(_SPELLINGS.get(match[1], match[1]))
            position = match.end()
        if position < len(text):
            raise self.unexpected(text[position:].strip()[:1])
        self.tokens = ["", *reversed(self.tokens)]

    def unexpected(self, token: str) -> InputError:
        found = repr(token) if token else "the end"
        return InputError(f"The expression {self.text!r:.80} cannot be read at {found}.")

    def take(self, *wanted: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in wanted else None

    def expect(self, wanted: str) -> None:
        if self.take(wanted) is None:
            raise self.unexpected(self.tokens[-1])

    def binary(self, level: int = 0) -> Formula:
        if level == len(_LEVELS):
            return self.signed()
        left = self.binary(level + 1)
        while sign := self.take(*_LEVELS[level]):
            left = _LEVELS[level][sign](left, self.binary(level + 1))
        return left

    def signed(self) -> Formula:
        if sign := self.take("-", "+"):
            return multiply(-1.0 if sign == "-" else 1.0, self.signed())
        base = self.atom()
        return applied("^", base, self.signed()) if self.take("^") else base

    def bracketed(self) -> Formula:
        inside = self.binary()
        self.expect(")")
        return inside

    def atom(self) -> Formula:
        if self.take("("):
            return self.bracketed()
        token = self.tokens[-1]
        if re.match(r"\.?\d", token):
            return multiply(1.0, float(self.tokens.pop()))
        if not token.isidentifier():
            raise self.unexpected(token)
        self.tokens.pop()
        return _call(token, self.bracketed()) if self.take("(") else self.value_of(token)


def parse(text: str, value_of: Callable[[str], Formula]) -> Formula:
    """Parse an expression, replacing each name by the formula that `value_of` gives for it."""
    if len(text) > _LONGEST:
        raise InputError("An expression is far too long.")
    parser = _Parser(text.strip(), value_of)
    try:
        formula = parser.binary()
    except RecursionError:
        raise InputError("An expression is nested far too deeply.") from None
    parser.expect("")
    # Definitions that each use the one before twice would otherwise grow without limit.
    names_in(formula)
    return formula
