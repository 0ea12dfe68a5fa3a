"""A traced JAX computation as expressions on plain numbers, one for each element."""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Shaped


@dataclasses.dataclass(frozen=True)
class Node:
    operation: str
    operands: "tuple[Expression, ...]"

    def __post_init__(self) -> None:
        # Expressions share their parts, so hashing them afresh would take exponential time.
        object.__setattr__(self, "_hash", hash((self.operation, self.operands)))

    def __hash__(self) -> int:
        return vars(self)["_hash"]


Expression: TypeAlias = Node | str | float
Expressions: TypeAlias = Shaped[np.ndarray, "..."]
"""An array of them."""

_CALLS = ("jit", "pjit", "custom_jvp_call", "closed_call")
_UNCHANGED = ("convert_element_type", "stop_gradient", "copy", "copy_p", "optimization_barrier")
# These only move elements about.
_MOVES = ("broadcast_in_dim", "concatenate", "reshape", "slice", "split", "squeeze", "unstack")
_LOOK_UPS = ("gather", "dynamic_slice", "dynamic_update_slice", "pad", "rev", "cumsum", "sort")


def as_expressions(values: object) -> Expressions:
    return np.asarray(values, float).astype(object)


def _node(name: str, *operands: Expression) -> Expression:
    if name in ("lt", "le", "gt", "ge"):
        above = Node("gt", operands if name in ("gt", "le") else operands[::-1])
        return above if name in ("gt", "lt") else Node("not", (above,))
    if name == "mul" and 0.0 in operands:
        return 0.0
    neutral = {"add": 0.0, "add_any": 0.0, "mul": 1.0}.get(name)
    if neutral is not None and neutral in operands:
        return operands[1 - operands.index(neutral)]
    return Node(name, operands)


def _sum(terms: Sequence[Expression]) -> Expression:
    """By halves, since other simulators' parsers cannot take deep brackets."""
    half = len(terms) // 2
    return _node("add", _sum(terms[:half]), _sum(terms[half:])) if half else terms[0]


def _each(name: str, *operands: Expressions) -> Expressions:
    results = np.frompyfunc(lambda *own: _node(name, *own), len(operands), 1)(*operands)
    return np.asarray(results, object)


def _moved(equation: JaxprEqn, operands: list[Expressions]) -> list[Expressions]:
    """Let the operation itself move the elements' numbers."""
    pool = np.concatenate([operand.ravel() for operand in operands])
    ends = np.cumsum([operand.size for operand in operands])
    numbers = [
        np.arange(end - x.size, end).reshape(x.shape) for x, end in zip(operands, ends, strict=True)
    ]
    found = equation.primitive.bind(*numbers, **equation.params)
    return [
        np.asarray(pool[np.asarray(x)], object)
        for x in (found if equation.primitive.multiple_results else [found])
    ]


def _results(equation: JaxprEqn, operands: list[Expressions]) -> list[Expressions]:
    name = equation.primitive.name
    if name in _CALLS:
        inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
        return evaluate(getattr(inner, "jaxpr", inner), getattr(inner, "consts", ()), operands)
    if name in _UNCHANGED:
        return operands
    if name in _MOVES:
        return _moved(equation, operands)
    if name == "integer_pow":
        return [_each("pow", operands[0], as_expressions(equation.params["y"]))]
    if name == "dot_general" and operands[1].ndim == 1:
        return [_summed(_each("mul", *operands))]
    shapes = [getattr(variable.aval, "shape", ()) for variable in equation.outvars]
    is_elementwise = len(shapes) == 1 and all(x.ndim in (0, len(shapes[0])) for x in operands)
    if operands and is_elementwise and name not in _LOOK_UPS:
        return [_each(name, *operands)]
    # Whatever else it is, it is refused only if a result is used.
    return [np.full(shape, Node(name, ()), object) for shape in shapes]


def _summed(terms: Expressions) -> Expressions:
    sums = [_sum(row) for row in terms.reshape(-1, terms.shape[-1]).tolist()]
    return np.array(sums, object).reshape(terms.shape[:-1])


def evaluate(
    jaxpr: Jaxpr, constants: Sequence[object], arguments: list[Expressions]
) -> list[Expressions]:
    known = [*map(as_expressions, constants), *arguments]
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], known, strict=True))

    def read(variable: Var | Literal) -> Expressions:
        return as_expressions(variable.val) if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        results = _results(equation, [read(variable) for variable in equation.invars])
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]
