"""Formulas as data: nested tuples that can be stored, checked and computed, but never run.

A formula is a number, a name, or `(operation, operand, ...)`.
"""

import math
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp

from .component import Scalar
from .errors import InputError
from .numerics import linoid_fraction, quotient

Formula: TypeAlias = "float | str | tuple[Formula, ...]"

# No published rate is a hundredth of this size or a tenth as deep, so more is a mistake.
MOST_NODES, MOST_DEPTH = 20_000, 150


def _exp(z: Scalar) -> Scalar:
    # Held where its square, which a quotient's gradient takes, would overflow.
    largest = 0.45 * math.log(jnp.finfo(jnp.result_type(float)).max)
    return jnp.exp(jnp.clip(z, -largest, largest))


def _power(base: Scalar, exponent: Scalar) -> Scalar:
    is_whole = isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < 100
    return jnp.asarray(base) ** (int(exponent) if is_whole else exponent)


def _truth(test: Callable[..., Scalar]) -> Callable[..., Scalar]:
    return lambda *operands: jnp.where(test(*operands), 1.0, 0.0)


class Operation(NamedTuple):
    operands: int
    compute: Callable[..., Scalar]


# Truth values are the numbers 0 and 1.
OPERATIONS = {
    "+": Operation(2, operator.add),
    "*": Operation(2, operator.mul),
    "/": Operation(2, quotient),
    "^": Operation(2, _power),
    "min": Operation(2, jnp.minimum),
    "max": Operation(2, jnp.maximum),
    ">": Operation(2, _truth(jnp.greater)),
    "=": Operation(2, _truth(lambda a, b: jnp.greater_equal(a, b) & jnp.less_equal(a, b))),
    "if": Operation(3, lambda test, then, otherwise: jnp.where(test > 0.5, then, otherwise)),
    "exp": Operation(1, _exp),
    "linoid": Operation(1, lambda z: quotient(*linoid_fraction(z, _exp(z)))),
    **{
        name: Operation(1, getattr(jnp, name))
        for name in (
            "log",
            "sqrt",
            "abs",
            "sin",
            "cos",
            "tan",
            "sinh",
            "cosh",
            "tanh",
            "ceil",
            "floor",
        )
    },
}


def parts_of(formula: Formula) -> Iterator[Formula]:
    """Every part, once it is known to be well formed and of a sane size."""
    pending, count = [(formula, 0)], 0
    while pending:
        part, depth = pending.pop()
        count += 1
        if count > MOST_NODES or depth > MOST_DEPTH:
            raise InputError("A formula is far too large.")
        if isinstance(part, tuple):
            name, *operands = part or (None,)
            known = OPERATIONS.get(name) if isinstance(name, str) else None
            if known is None or known.operands != len(operands):
                raise InputError(f"A formula holds {name!r:.40} with {len(operands)} operands.")
            pending += [(operand, depth + 1) for operand in operands]
        elif isinstance(part, bool) or not isinstance(part, float | int | str):
            raise InputError(f"A formula cannot hold {part!r:.40}.")
        yield part


def names_in(formula: Formula) -> set[str]:
    return {part for part in parts_of(formula) if isinstance(part, str)}


def computed(formula: Formula, value_of: Callable[[str], Scalar]) -> Scalar:
    known: dict[Formula, Scalar] = {}

    def value(part: Formula) -> Scalar:
        if not isinstance(part, tuple):
            return value_of(part) if isinstance(part, str) else float(part)
        if part not in known:
            name, *operands = part
            known[part] = OPERATIONS[str(name)].compute(*map(value, operands))
        return known[part]

    return value(formula)
