"""Building formulas in a simple form.

Constants are folded and pulled together, so that a change of units costs nothing when the
formula is computed, and `x / (exp(x) - 1)` is recognised, so that it is finite at 0.
"""

import math
from collections.abc import Callable, Mapping
from functools import reduce
from typing import NamedTuple

from ..core.errors import InputError
from .formula import OPERATIONS, Formula, names_in

# Two coefficients this close are one, written twice and rounded differently.
_SAME = 1e-9

_OF_NUMBERS: dict[str, Callable[..., float]] = {
    "^": math.pow,
    "min": min,
    "max": max,
    "abs": math.fabs,
    ">": lambda a, b: a > b,
    "=": lambda a, b: a == b,
    "linoid": lambda z: z / math.expm1(z) if z else 1.0,
}


class _Line(NamedTuple):
    """The expression `constant + factor * body`. A number has no body."""

    constant: float
    factor: float
    body: "Formula | None"

    @classmethod
    def of(cls, formula: Formula) -> "_Line":
        match formula:
            case float() | int():
                return cls(float(formula), 0.0, None)
            case ("+", float(constant), rest):
                return cls.of(rest)._replace(constant=constant)
            case ("*", float(factor), body):
                return cls(0.0, factor, body)
        return cls(0.0, 1.0, formula)

    def formula(self) -> Formula:
        if not (math.isfinite(self.constant) and math.isfinite(self.factor)):
            raise InputError("A constant in it is too large.")
        if self.body is None or self.factor == 0:
            return self.constant
        scaled = self.body if self.factor == 1 else ("*", self.factor, self.body)
        return ("+", self.constant, scaled) if self.constant else scaled


def _factored(formula: Formula) -> tuple[float, Formula]:
    constant, factor, body = _Line.of(formula)
    return (1.0, formula) if constant or body is None else (factor, body)


def add(a: Formula, b: Formula) -> Formula:
    x, y = _Line.of(a), _Line.of(b)
    constant = x.constant + y.constant
    if x.body is None or y.body is None or x.body == y.body:
        return _Line(constant, x.factor + y.factor, y.body if x.body is None else x.body).formula()
    terms = (line._replace(constant=0.0).formula() for line in (x, y))
    return _Line(constant, 1.0, ("+", *terms)).formula()


def subtract(a: Formula, b: Formula) -> Formula:
    return add(a, multiply(-1.0, b))


def multiply(a: Formula, b: Formula) -> Formula:
    for number, other in ((a, b), (b, a)):
        if isinstance(number, float):
            constant, factor, body = _Line.of(other)
            return _Line(number * constant, number * factor, body).formula()
    (first, x), (second, y) = _factored(a), _factored(b)
    return _without_singularity(_Line(0.0, first * second, ("*", x, y)).formula())


def terms_of(formula: Formula) -> dict[Formula, float]:
    """Return the terms of a sum with their coefficients. The constant term is that of 1.0."""
    match formula:
        case float() | int():
            return {1.0: float(formula)}
        case ("*", float(factor), body):
            return {term: factor * size for term, size in terms_of(body).items()}
        case ("+", a, b):
            terms = terms_of(a)
            return terms | {term: terms.get(term, 0.0) + size for term, size in terms_of(b).items()}
    return {formula: 1.0}


class Product(NamedTuple):
    """A formula as `size` times the factors `above`, over the factors `below`."""

    size: float
    above: list[Formula]
    below: list[Formula]

    @classmethod
    def of(cls, formula: Formula) -> "Product":
        match formula:
            case float() | int():
                return cls(float(formula), [], [])
            case ("*", a, b):
                x, y = cls.of(a), cls.of(b)
                return cls(x.size * y.size, x.above + y.above, x.below + y.below)
            case ("/", a, b):
                x, y = cls.of(a), cls.of(b)
                return cls(x.size / y.size, x.above + y.below, x.below + y.above)
        return cls(1.0, [formula], [])

    def formula(self) -> Formula:
        above, below = (reduce(multiply, side, 1.0) for side in (self.above, self.below))
        return multiply(self.size, divide(above, below))


def _ratio(a: Formula, b: Formula) -> float | None:
    """Return `a / b` if that is a constant."""
    x, y = ({term: size for term, size in terms_of(side).items() if size} for side in (a, b))
    ratios = [x[term] / y[term] for term in x] if x.keys() == y.keys() else []
    is_constant = ratios and all(math.isclose(r, ratios[0], rel_tol=_SAME) for r in ratios)
    return ratios[0] if is_constant else None


def _without_singularity(formula: Formula) -> Formula:
    """Write `x / (exp(z) - 1)` as `x / z * linoid(z)`, if `x` and `z` have a factor in common."""
    whole = Product.of(formula)
    for index, divisor in enumerate(whole.below):
        match _Line.of(divisor):
            case (offset, size, ("exp", exponent)) if math.isclose(offset, -size, rel_tol=_SAME):
                inner = Product.of(exponent)
            case _:
                continue
        above, left, scale = list(whole.above), [], whole.size / (size * inner.size)
        for factor in inner.above:
            ratios = ((k, _ratio(other, factor)) for k, other in enumerate(above))
            if common := next(((k, ratio) for k, ratio in ratios if ratio), None):
                scale *= common[1]
                del above[common[0]]
            else:
                left.append(factor)
        if len(left) < len(inner.above):
            below = [*whole.below[:index], *whole.below[index + 1 :], *left]
            return Product(scale, [*above, *inner.below, ("linoid", exponent)], below).formula()
    return formula


def divide(a: Formula, b: Formula) -> Formula:
    if isinstance(b, float):
        if b == 0:
            raise InputError("It divides by zero.")
        return multiply(a, 1 / b)
    (first, x), (second, y) = (a, 1.0) if isinstance(a, float) else _factored(a), _factored(b)
    return _without_singularity(_Line(0.0, first / second, ("/", x, y)).formula())


def applied(name: str, *operands: Formula) -> Formula:
    """Any operation."""
    if name not in OPERATIONS or OPERATIONS[name].operands != len(operands):
        raise InputError(
            f"It uses {name!r:.40} with {len(operands)} argument(s), which is not supported."
        )
    if arithmetic := {"+": add, "*": multiply, "/": divide}.get(name):
        return arithmetic(*operands)
    match name, operands:
        case "if", (float(test), then, otherwise):
            return then if test > 0.5 else otherwise
        case "^", (base, 1.0):
            return base
    if not all(isinstance(operand, float) for operand in operands):
        return (name, *operands)
    try:
        return float((_OF_NUMBERS.get(name) or getattr(math, name))(*operands))
    except (ValueError, OverflowError):
        raise InputError(f"It takes {name} of {', '.join(map(str, operands))}.") from None


def choice(test: Formula, then: Formula, otherwise: Formula) -> Formula:
    """Return `then` if `test` else `otherwise`, without any inner choice that `test` settles."""
    match test:
        case ("+", 1.0, ("*", -1.0, opposite)):
            return choice(opposite, otherwise, then)
    if isinstance(then, tuple) and then[:2] == ("if", test):
        then = then[2]
    if isinstance(otherwise, tuple) and otherwise[:2] == ("if", test):
        otherwise = otherwise[3]
    return then if then == otherwise else applied("if", test, then, otherwise)


def substituted(formula: Formula, values: Mapping[str, Formula]) -> Formula:
    """Return the formula with these names replaced, and simplified again."""
    if not isinstance(formula, tuple):
        return values.get(formula, formula) if isinstance(formula, str) else formula
    name, *operands = formula
    replaced = [substituted(operand, values) for operand in operands]
    return formula if replaced == operands else applied(str(name), *replaced)


def simplified(formula: Formula) -> Formula:
    """Return the formula built again by the rules above. An unknown operation is refused."""
    if not isinstance(formula, tuple):
        return formula
    name, *operands = formula
    return applied(str(name), *map(simplified, operands))


def slope_at_zero(formula: Formula, name: str) -> Formula:
    """Return the formula's derivative in `name`, where that is 0."""
    if name not in names_in(formula):
        return 0.0
    if not isinstance(formula, tuple):
        return 1.0
    values = [substituted(operand, {name: 0.0}) for operand in formula[1:]]
    match formula[0], values, [slope_at_zero(operand, name) for operand in formula[1:]]:
        case "+", _, [da, db]:
            return add(da, db)
        case "*", [a, b], [da, db]:
            return add(multiply(da, b), multiply(a, db))
        case "/", [a, b], [da, db]:
            return divide(subtract(da, multiply(divide(a, b), db)), b)
        case "exp", [a], [da]:
            return multiply(applied("exp", a), da)
        case "min" | "max", [a, b], [da, db]:
            return choice(applied(">", a, b), *((da, db) if formula[0] == "max" else (db, da)))
        case ">" | "=", _, _:
            return 0.0
        case "if", [test, _, _], [_, then, otherwise]:
            return choice(test, then, otherwise)
    raise InputError(f"It takes {formula[0]} of something that depends on {name}.")


def negated(truth: Formula) -> Formula:
    """Return the opposite of a formula whose value is 0 or 1."""
    return subtract(1.0, truth)


COMPARISONS: dict[str, Callable[[Formula, Formula], Formula]] = {
    ">": lambda a, b: applied(">", a, b),
    "<": lambda a, b: applied(">", b, a),
    ">=": lambda a, b: negated(applied(">", b, a)),
    "<=": lambda a, b: negated(applied(">", a, b)),
    "==": lambda a, b: applied("=", a, b),
    "!=": lambda a, b: negated(applied("=", a, b)),
}
