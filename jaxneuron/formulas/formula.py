"""Formulas as data: nested tuples that can be stored, checked and computed, but never run.

A formula is a number, a name, or `(operation, operand, ...)`.
"""

import math
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from ..core.component import Scalar, is_traced
from ..core.errors import InputError
from ..core.numerics import linoid_fraction, quotient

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
    "erf": Operation(1, jax.lax.erf),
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
            "asin",
            "acos",
            "atan",
            "sinh",
            "cosh",
            "tanh",
            "ceil",
            "floor",
        )
    },
}


def parts_of(formula: Formula) -> Iterator[Formula]:
    """Yield every part, once it is known to be well formed and of a sane size."""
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


def _passed_if(is_taken: Scalar, value: Scalar) -> Scalar:
    """Return `value`, through which a gradient passes only while its branch is taken."""
    return jnp.where(is_taken, value, jax.lax.stop_gradient(value)) if is_traced(value) else value


class _Evaluation:
    """Computes each part of a formula once."""

    def __init__(
        self, value_of: Callable[[str], Scalar], outer: "tuple[_Evaluation, Scalar] | None" = None
    ) -> None:
        """A branch has the `outer` evaluation, with the condition on which it is taken."""
        self._value_of, self._outer, self._known = value_of, outer, dict[Formula, Scalar]()

    def _has(self, part: Formula) -> bool:
        return part in self._known or (self._outer is not None and self._outer[0]._has(part))

    def __call__(self, part: Formula) -> Scalar:
        if isinstance(part, float | int):
            return float(part)
        if part not in self._known:
            self._known[part] = self._new(part)
        return self._known[part]

    def _new(self, part: str | tuple[Formula, ...]) -> Scalar:
        if self._outer is not None and (isinstance(part, str) or self._has(part)):
            outer, is_taken = self._outer
            return _passed_if(is_taken, outer(part))
        if isinstance(part, str):
            return self._value_of(part)
        name, *operands = part
        if name != "if":
            return OPERATIONS[str(name)].compute(*map(self, operands))
        test, then, otherwise = self(operands[0]), *operands[1:]
        if isinstance(test, float):
            return self(then if test > 0.5 else otherwise)
        # The branch that is not taken is often 0/0, and its NaN must not reach a gradient.
        sides = ((test > 0.5, then), (test <= 0.5, otherwise))
        values = [_Evaluation(self._value_of, (self, taken))(side) for taken, side in sides]
        return OPERATIONS["if"].compute(test, *values)


def computed(formula: Formula, value_of: Callable[[str], Scalar]) -> Scalar:
    return _Evaluation(value_of)(formula)
