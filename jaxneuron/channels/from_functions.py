"""Channels from plain functions of the voltage."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import TypeAlias

import jax
import numpy as np

from ..core import tracing
from ..core.algebra import add, applied, divide, multiply, subtract
from ..core.component import Parameter, Scalar
from ..core.errors import InputError, unknown
from ..core.formulas import Formula
from ..core.precision import double_precision
from .formula import FormulaChannel, KineticScheme, Transition, Variable

Rate: TypeAlias = Callable[..., Scalar] | float

_SAME_AS = {
    "add": "+",
    "mul": "*",
    "div": "/",
    "pow": "^",
    "gt": ">",
    "eq": "=",
    "and": "*",
    "or": "max",
}
_REWRITTEN: dict[str, Callable[..., Formula]] = {
    "sub": subtract,
    "neg": lambda x: multiply(-1.0, x),
    "not": lambda x: subtract(1.0, x),
    "square": lambda x: multiply(x, x),
    "expm1": lambda x: subtract(applied("exp", x), 1.0),
    "log1p": lambda x: applied("log", add(1.0, x)),
    "logistic": lambda x: divide(1.0, add(1.0, applied("exp", multiply(-1.0, x)))),
    "select_n": lambda test, otherwise, then: applied("if", test, then, otherwise),
}


def _converted(expression: tracing.Expression) -> Formula:
    if not isinstance(expression, tracing.Node):
        return expression
    name, operands = expression.operation, map(_converted, expression.operands)
    return (
        _REWRITTEN[name](*operands)
        if name in _REWRITTEN
        else applied(_SAME_AS.get(name, name), *operands)
    )


def _formula(label: str, rate: Rate) -> Formula:
    """The function is traced once. Its arguments after the first name the signals that it reads."""
    if not callable(rate):
        return float(rate)
    arguments = inspect.signature(rate).parameters.values()
    _, *signals = (a.name for a in arguments if a.default is a.empty)
    names = ["v", *(f"signal.{name}" for name in signals)]
    try:
        with double_precision():
            traced = jax.make_jaxpr(rate)(*[0.0] * len(names))
        (result,) = tracing.evaluate(
            traced.jaxpr, traced.consts, [np.array(n, object) for n in names]
        )
        return _converted(result.item())
    except jax.errors.JAXTypeError:
        raise InputError(
            f"{label}: write it with jax.numpy, and jnp.where in place of if."
        ) from None
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def from_rates(
    g: Parameter,
    reversal: Parameter,
    gates: Mapping[str, tuple[int, Rate, Rate]],
    fills: str | None = None,
) -> FormulaChannel:
    """A channel of Hodgkin and Huxley's kind. It can be saved, since the functions become data.

    Args:
        g: The conductance in nS.
        reversal: In mV.
        gates: By name, each gate's power and its opening and closing rates per ms, as functions
            of the voltage. A further argument, such as `calcium`, is given that signal. A rate
            of the form `x / (exp(x) - 1)` needs no care at 0.
        fills: The pool that its current fills, such as `"calcium"`.
    """
    variables, factors = [], []
    for name, (power, *rates) in gates.items():
        if not name.isidentifier():
            raise InputError(f"{name!r} cannot name a gate: use letters, digits and underscores.")
        opening, closing = (_formula(f"The gate {name}", rate) for rate in rates)
        total, own = add(opening, closing), f"own.{name}"
        variables.append(
            Variable(name, divide(opening, total), subtract(opening, multiply(total, own)))
        )
        factors.append(applied("^", own, float(power)))
    conducting = reduce(multiply, factors, 1.0)
    return FormulaChannel(
        g, reversal, variables=tuple(variables), conducting=conducting, fills=fills
    )


def from_transitions(
    g: Parameter,
    reversal: Parameter,
    transitions: Mapping[tuple[str, str], tuple[Rate, Rate]],
    conducting: Iterable[str],
    fills: str | None = None,
) -> FormulaChannel:
    """A Markov channel. Its variable `"states"` holds all but the last, in order of mention.

    Args:
        g: The conductance in nS with every channel open.
        reversal: In mV.
        transitions: By pair of states, the rates there and back, as in `from_rates`.
        conducting: The open states.
        fills: As in `from_rates`.
    """
    numbers = {
        name: k for k, name in enumerate(dict.fromkeys(x for pair in transitions for x in pair))
    }
    edges = tuple(
        Transition(numbers[a], numbers[b], *(_formula(f"From {a} to {b}", x) for x in rates))
        for (a, b), rates in transitions.items()
    )
    share: Formula = 0.0
    for name in [conducting] if isinstance(conducting, str) else conducting:
        if name not in numbers:
            raise unknown("state", name, numbers)
        share = add(share, f"own.states.{numbers[name]}")
    scheme = KineticScheme("states", len(numbers), edges)
    return FormulaChannel(g, reversal, schemes=(scheme,), conducting=share, fills=fills)
