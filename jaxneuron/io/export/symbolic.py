"""A model's equations as text, read off the same code that simulates it."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var
from jaxtyping import PyTree

from ...core.component import Scalar
from ...core.currents import State, by_dotted_name
from ...core.errors import InputError
from ...core.numerics import as_floats
from ...core.precision import double_precision
from ...neurons.base import AbstractMapNeuron, AbstractNeuron
from ...stepping.choose import period_of, stepper_for
from ...stimuli.base import Drive

CURRENT = "input_pA"


class Node(NamedTuple):
    operation: str
    operands: "tuple[Expression, ...]"


Expression: TypeAlias = Node | str | float


# Truth values are the numbers 0 and 1, so that logic is arithmetic in every target language.
ARITHMETIC = {
    "add": "({} + {})", "add_any": "({} + {})", "sub": "({} - {})", "mul": "({} * {})",
    "div": "({} / {})", "neg": "(0 - {})", "exp": "exp({})", "log": "log({})", "abs": "abs({})",
    "tanh": "tanh({})", "pow": "({} ** {})", "sqrt": "({} ** 0.5)",
    "min": "(({0} + {1} - abs({0} - {1})) / 2)", "max": "(({0} + {1} + abs({0} - {1})) / 2)",
    "and": "({} * {})", "or": "(1 - (1 - {}) * (1 - {}))", "not": "(1 - {})",
    "select_n": "((1 - {0}) * {1} + {0} * {2})",
}  # fmt: skip
_UNCHANGED = ("convert_element_type", "stop_gradient", "copy", "copy_p")


def _evaluate(
    jaxpr: Jaxpr, constants: Sequence[float], arguments: list[Expression]
) -> list[Expression]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(variable: Var | Literal) -> Expression:
        return float(variable.val) if isinstance(variable, Literal) else values[variable]

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, [read(v) for v in equation.invars]
        if name in ("jit", "pjit", "custom_jvp_call", "closed_call"):
            inner = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            results = _evaluate(
                getattr(inner, "jaxpr", inner), getattr(inner, "consts", ()), operands
            )
        elif name in _UNCHANGED or (name == "broadcast_in_dim" and not equation.params["shape"]):
            results = operands
        elif name == "integer_pow":
            results = [Node("pow", (operands[0], float(equation.params["y"])))]
        elif name in ("lt", "le", "gt", "ge"):
            above = Node("gt", tuple(operands if name in ("gt", "le") else operands[::-1]))
            results = [above if name in ("gt", "lt") else Node("not", (above,))]
        elif name == "add" and 0.0 in operands:
            results = [operands[1 - operands.index(0.0)]]
        else:
            results = [Node(name, tuple(operands))] * len(equation.outvars)
        values.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


class Equations(NamedTuple):
    """Everything is a plain number; time is in ms and the input `input_pA` in pA."""

    parameters: dict[str, float]
    initial: dict[str, float]
    helpers: dict[str, str]
    """Shared subexpressions, each using only those before it."""
    change: dict[str, str]
    """Each variable's derivative per ms, or for a map its next value."""
    fires: str
    """Positive at a spike."""
    reset: dict[str, str]
    voltage: str
    refractory: float
    held: str | None
    period: float | None


def _identifiers(prefix: str, names: Iterable[str]) -> list[str]:
    """Prefixed, so that no name clashes with a unit or keyword, and stripped of all but letters."""
    plain = [f"{prefix}_{re.sub('[^A-Za-z0-9]', '_', name)}" for name in names]
    return [name if plain.count(name) == 1 else f"{name}_{k}" for k, name in enumerate(plain)]


def _writer(
    outputs: list[Expression], forms: Mapping[str, str], helpers: dict[str, str], used: set[str]
) -> Callable[[Expression], str]:
    uses: Counter[Node] = Counter()
    names: dict[Node, str] = {}

    def count(node: Expression) -> None:
        if isinstance(node, Node):
            if node.operation not in forms:
                raise InputError(f"its equations use the operation {node.operation!r}.")
            uses[node] += 1
            for index, operand in enumerate(node.operands if uses[node] == 1 else ()):
                for _ in range(max(1, forms[node.operation].count(f"{{{index}}}"))):
                    count(operand)

    def write(node: Expression) -> str:
        if isinstance(node, str):
            used.add(node)
            return node
        if not isinstance(node, Node):
            return literal(float(node))
        if node not in names:
            text = forms[node.operation].format(*map(write, node.operands))
            if uses[node] == 1:
                return text
            names[node] = f"aux{len(helpers)}"
            helpers[names[node]] = text
        return names[node]

    for output in outputs:
        count(output)
    return write


def literal(value: float) -> str:
    if not np.isfinite(value):
        raise InputError("its equations hold an infinite number.")
    text = np.format_float_positional(abs(value), trim="0")
    return f"(0 - {text})" if value < 0 else text


def equations_of(model: AbstractNeuron, forms: Mapping[str, str]) -> Equations:
    """The equations in the language whose operations `forms` spells."""
    period = period_of(model)

    def everything(model: AbstractNeuron, state: State, current: Scalar) -> PyTree:
        drive = Drive(current)
        if isinstance(model, AbstractMapNeuron):
            return *model.iterate(state, drive), {}, model.voltage(state)
        change = stepper_for(model).rate_of_change(model, state, drive)
        return change, model.threshold(state), as_floats(model.reset(state)), model.voltage(state)

    with double_precision():
        state = model.initial_state()
        if any(np.ndim(leaf) for leaf in jax.tree.leaves((model, state))):
            raise InputError("it holds a table of values.")
        traced, shapes = jax.make_jaxpr(everything, return_shape=True)(model, state, 0.0)
    paths = list(by_dotted_name(state))
    variables = dict(zip(paths, _identifiers("x", paths), strict=True))
    values = dict(
        zip(_identifiers("p", model.parameters()), model.parameters().values(), strict=True)
    )
    outputs = _evaluate(traced.jaxpr, traced.consts, [*values, *variables.values(), CURRENT])
    helpers, used = {}, set()
    texts = list(map(_writer(outputs, forms, helpers, used), outputs))
    change, fires, reset, voltage = jax.tree.unflatten(jax.tree.structure(shapes), texts)
    return Equations(
        {name: float(value) for name, value in values.items() if name in used},
        dict(zip(variables.values(), map(float, jax.tree.leaves(state)), strict=True)),
        helpers,
        dict(zip(variables.values(), jax.tree.leaves(change), strict=True)),
        fires,
        {variables[name]: text for name, text in reset.items()},
        voltage,
        float(model.refractory) if period is None else 0.0,
        variables["v"] if reset and getattr(model, "holds_voltage", False) else None,
        None if period is None else float(period),
    )


def title_of(model: AbstractNeuron) -> str:
    return _identifiers("jaxneuron", [type(model).__name__.lower()])[0]
