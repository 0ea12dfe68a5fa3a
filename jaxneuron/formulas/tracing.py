"""A traced JAX computation as formulas on plain numbers, one for each element.

The formulas follow the computation step for step, and are not simplified. A part that occurs twice
is one object, so a reader that goes by identity takes no longer than the computation did.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Shaped

from .formula import Formula

Formulas: TypeAlias = Shaped[np.ndarray, "..."]
"""An array of them."""

_CALLS = ("jit", "pjit", "custom_jvp_call", "closed_call")
_UNCHANGED = ("convert_element_type", "stop_gradient", "copy", "copy_p", "optimization_barrier")
# These only move elements about.
_MOVES = (
    "broadcast_in_dim",
    "concatenate",
    "reshape",
    "slice",
    "split",
    "squeeze",
    "transpose",
    "unstack",
)
_LOOK_UPS = ("gather", "dynamic_slice", "dynamic_update_slice", "pad", "rev", "cumsum", "sort")

# JAX's names for operations that formulas have. Any other keeps its name, for its reader to refuse.
_RENAMED = {
    "add": "+",
    "add_any": "+",
    "mul": "*",
    "and": "*",
    "or": "max",
    "div": "/",
    "pow": "^",
    "gt": ">",
    "eq": "=",
}


def as_formulas(values: object) -> Formulas:
    return np.asarray(values, float).astype(object)


def _built(shape: tuple[int, ...], element: Callable[[tuple[int, ...]], Formula]) -> Formulas:
    """Return an array filled place by place, since NumPy would take a formula for a row."""
    array = np.empty(shape, object)
    for index in np.ndindex(shape):
        array[index] = element(index)
    return array


def _moved(equation: JaxprEqn, operands: list[Formulas]) -> list[Formulas]:
    """Let the operation itself move the elements' numbers."""
    pool = np.concatenate([operand.ravel() for operand in operands])
    ends = np.cumsum([operand.size for operand in operands])
    numbers = [
        np.arange(end - x.size, end).reshape(x.shape) for x, end in zip(operands, ends, strict=True)
    ]
    found = equation.primitive.bind(*numbers, **equation.params)
    return [
        pool[np.ravel(x)].reshape(x.shape)
        for x in (found if equation.primitive.multiple_results else [found])
    ]


class _JaxprReader:
    def __init__(self) -> None:
        self._known: dict[tuple[object, ...], Formula] = {}

    def _formula(self, name: str, *operands: Formula) -> Formula:
        """Return the one object for this operation on these operands."""
        if name == "*" and 0.0 in operands:
            return 0.0
        if (neutral := {"+": 0.0, "*": 1.0}.get(name)) in operands:
            return operands[1 - operands.index(neutral)]
        key = (name, *(id(x) if isinstance(x, tuple) else repr(x) for x in operands))
        return self._known.setdefault(key, (name, *operands))

    def _applied(self, primitive: str, *operands: Formula) -> Formula:
        """Return a primitive of JAX's in the operations of a formula."""
        formula, applied = self._formula, self._applied
        match primitive, operands:
            case "neg", [x]:
                return -x if isinstance(x, float) else formula("*", -1.0, x)
            case "sub", [a, b]:
                return formula("+", a, applied("neg", b))
            case "not", [x]:
                return applied("sub", 1.0, x)
            case "lt", [a, b]:
                return formula(">", b, a)
            case "le", [a, b]:
                return applied("not", formula(">", a, b))
            case "ge", [a, b]:
                return applied("le", b, a)
            case "square", [x]:
                return formula("*", x, x)
            case "expm1", [x]:
                return formula("+", formula("exp", x), -1.0)
            case "log1p", [x]:
                return formula("log", formula("+", 1.0, x))
            case "logistic", [x]:
                return formula("/", 1.0, formula("+", 1.0, formula("exp", applied("neg", x))))
            case "select_n", [test, otherwise, then]:
                return then if then is otherwise else formula("if", test, then, otherwise)
        return formula(_RENAMED.get(primitive, primitive), *operands)

    def _sum(self, terms: Sequence[Formula]) -> Formula:
        """Add the terms by halves, since other simulators' parsers cannot take deep brackets."""
        half = len(terms) // 2
        if not half:
            return terms[0]
        return self._formula("+", self._sum(terms[:half]), self._sum(terms[half:]))

    def _each(self, primitive: str, *operands: Formulas) -> Formulas:
        spread = np.broadcast_arrays(*operands)
        return _built(spread[0].shape, lambda k: self._applied(primitive, *(x[k] for x in spread)))

    def _results(self, equation: JaxprEqn, operands: list[Formulas]) -> list[Formulas]:
        name = equation.primitive.name
        if name in _CALLS:
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            return self.read(getattr(inner, "jaxpr", inner), getattr(inner, "consts", ()), operands)
        if name in _UNCHANGED:
            return operands
        if name in _MOVES:
            return _moved(equation, operands)
        if name == "integer_pow":
            return [self._each("pow", operands[0], as_formulas(equation.params["y"]))]
        if name == "dot_general" and operands[1].ndim == 1:
            terms = self._each("mul", *operands)
            return [_built(terms.shape[:-1], lambda row: self._sum(terms[row].tolist()))]
        shapes = [getattr(variable.aval, "shape", ()) for variable in equation.outvars]
        is_elementwise = len(shapes) == 1 and all(x.ndim in (0, len(shapes[0])) for x in operands)
        if operands and is_elementwise and name not in _LOOK_UPS:
            return [self._each(name, *operands)]
        # Whatever else it is, it is refused only if a result is used.
        return [_built(shape, lambda _: (name,)) for shape in shapes]

    def read(
        self, jaxpr: Jaxpr, constants: Sequence[object], arguments: list[Formulas]
    ) -> list[Formulas]:
        known = [*map(as_formulas, constants), *arguments]
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], known, strict=True))

        def value(variable: Var | Literal) -> Formulas:
            return as_formulas(variable.val) if isinstance(variable, Literal) else values[variable]

        for equation in jaxpr.eqns:
            results = self._results(equation, [value(variable) for variable in equation.invars])
            values.update(zip(equation.outvars, results, strict=True))
        return [value(variable) for variable in jaxpr.outvars]


def formulas_of(
    jaxpr: Jaxpr, constants: Sequence[object], arguments: list[Formulas]
) -> list[Formulas]:
    """Return each result of a traced function, in terms of the formulas given as its arguments."""
    return _JaxprReader().read(jaxpr, constants, arguments)
