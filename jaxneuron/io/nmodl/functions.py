"""The functions that an NMODL file can call without defining them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...core.errors import InputError
from ...core.ions import FARADAY, MV_PER_KELVIN, ZERO_CELSIUS
from ...formulas.algebra import add, applied, divide, multiply, subtract
from ...formulas.formula import Formula
from .syntax import Unsupported

_RENAMED = {"fabs": "abs", "pow": "^", "fmin": "min", "fmax": "max"}
_AS_NAMED = (
    *("exp", "log", "sqrt", "erf", "ceil", "floor"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
)
_MOST_POINTS = 500


def built_in(name: str, arguments: Sequence[Formula]) -> Formula:
    match name, arguments:
        case "log10", [x]:
            return divide(applied("log", x), applied("log", 10.0))
        case "nrn_ghk", [v, inside, outside, valence]:
            thermal = multiply(MV_PER_KELVIN, add("celsius", ZERO_CELSIUS))
            z = divide(multiply(valence, v), thermal)
            outward = multiply(inside, applied("linoid", multiply(-1.0, z)))
            flux = subtract(outward, multiply(outside, applied("linoid", z)))
            return multiply(multiply(FARADAY / 1000, valence), flux)
    if name not in (*_RENAMED, *_AS_NAMED):
        raise Unsupported(f"The function {name!r:.40} is not defined, or is not supported.", name)
    try:
        return applied(_RENAMED.get(name, name), *arguments)
    except InputError as error:
        raise Unsupported(str(error), name) from None


def clipped(x: Formula, low: Formula, high: Formula) -> Formula:
    return applied("min", applied("max", x, low), high)


def _sum(terms: Sequence[Formula]) -> Formula:
    """Add by halves, which keeps the formula shallow."""
    half = len(terms) // 2
    return add(_sum(terms[:half]), _sum(terms[half:])) if half else terms[0]


def interpolated(name: str, table: tuple[ArrayLike, ArrayLike], x: Formula) -> Formula:
    """Return a FUNCTION_TABLE's value: straight between its points, and level beyond them."""
    try:
        points, values = rows = np.array(table, float)
        is_sound = 0 < len(points) <= _MOST_POINTS and np.isfinite(rows).all()
    except (TypeError, ValueError):
        points, values, is_sound = np.zeros(0), np.zeros(0), False
    if not is_sound or (np.diff(points) <= 0).any():
        raise Unsupported(
            f"The table {name} needs up to {_MOST_POINTS} rising arguments, and a value for each.",
            name,
        )
    points, values = points.tolist(), values.tolist()
    rises = [
        multiply((last - first) / (high - low), subtract(clipped(x, low, high), low))
        for low, high, first, last in zip(points, points[1:], values, values[1:], strict=False)
    ]
    return _sum([values[0], *rises])
