"""Channels from plain functions of the voltage."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import TypeAlias

import jax
import numpy as np

from ..core.algebra import add, applied, divide, multiply, simplified, subtract
from ..core.component import Parameter, Scalar, is_traced
from ..core.errors import InputError, unknown
from ..core.formulas import Formula, names_in
from ..core.precision import double_precision
from ..core.tracing import formulas_of
from .equations import KineticScheme, Transition, Variable
from .formula import FormulaChannel

Rate: TypeAlias = Callable[..., Scalar] | float


def _formula(label: str, rate: Rate, parameters: Mapping[str, Parameter]) -> Formula:
    """Trace the function once. Its arguments after the first name parameters, or else signals."""
    if not callable(rate):
        return float(rate)
    _, *others = inspect.signature(rate).parameters.values()
    keywords = [a.name for a in others if a.name in parameters or a.default is a.empty]
    names = ["v", *(name if name in parameters else f"signal.{name}" for name in keywords)]

    def call(v: Scalar, *values: Scalar) -> Scalar:
        return rate(v, **dict(zip(keywords, values, strict=True)))

    try:
        with double_precision():
            traced = jax.make_jaxpr(call)(*[0.0] * len(names))
        if is_traced(traced.consts):
            raise InputError(
                "it closes over a traced value. Give that in parameters={...}, and take it as an "
                "argument of the same name."
            )
        arguments = [np.array(name, object) for name in names]
        (result,) = formulas_of(traced.jaxpr, traced.consts, arguments)
        return simplified(result.item())
    except jax.errors.JAXTypeError:
        raise InputError(
            f"{label}: write it with jax.numpy, and jnp.where in place of if."
        ) from None
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def _check_all_used(parameters: Mapping[str, Parameter], formulas: Iterable[Formula]) -> None:
    if unused := set(parameters).difference(*map(names_in, formulas)):
        raise InputError(f"No rate takes the parameter {min(unused)!r} as an argument.")


def from_rates(
    g: Parameter,
    reversal: Parameter,
    gates: Mapping[str, tuple[int, Rate, Rate]],
    fills: str | None = None,
    parameters: Mapping[str, Parameter] | None = None,
) -> FormulaChannel:
    """A channel of Hodgkin and Huxley's kind. It can be saved, since the functions become data.

    Args:
        g: The conductance in nS.
        reversal: In mV.
        gates: By name, each gate's power and its opening and closing rates per ms, as functions
            of the voltage. A further argument, such as `calcium`, is given that signal. A rate
            of the form `x / (exp(x) - 1)` needs no care at 0.
        fills: The pool that its current fills, such as `"calcium"`.
        parameters: Values that the functions take as arguments of the same names. They become
            the channel's own, and so can be batched, differentiated and fitted.

    Examples:
        >>> def opening(v, v_half):
        ...     return 0.1 * jnp.exp((v - v_half) / 20)
        >>> gates = {"n": (4, opening, 0.2)}
        >>> channel = jn.channels.from_rates(900.0, -90.0, gates, parameters={"v_half": -40.0})
        >>> channel
        FormulaChannel(g=900 nS, reversal=-90 mV, v_half=-40)
    """
    variables, factors, parameters = [], [], dict(parameters or {})
    for name, (power, *rates) in gates.items():
        if not name.isidentifier():
            raise InputError(f"{name!r} cannot name a gate: use letters, digits and underscores.")
        opening, closing = (_formula(f"The gate {name}", rate, parameters) for rate in rates)
        total, own = add(opening, closing), f"own.{name}"
        variables.append(
            Variable(name, divide(opening, total), subtract(opening, multiply(total, own)))
        )
        factors.append(applied("^", own, float(power)))
    conducting = reduce(multiply, factors, 1.0)
    _check_all_used(parameters, [variable.derivative for variable in variables])
    return FormulaChannel(
        g, reversal, None, tuple(variables), (), conducting, fills=fills, constants=parameters
    )


def from_transitions(
    g: Parameter,
    reversal: Parameter,
    transitions: Mapping[tuple[str, str], tuple[Rate, Rate]],
    conducting: Iterable[str],
    fills: str | None = None,
    parameters: Mapping[str, Parameter] | None = None,
) -> FormulaChannel:
    """A Markov channel. Its variable `"states"` holds all but the last, in order of mention.

    Args:
        g: The conductance in nS with every channel open.
        reversal: In mV.
        transitions: By pair of states, the rates there and back, as in `from_rates`.
        conducting: The open states.
        fills: As in `from_rates`.
        parameters: As in `from_rates`.
    """
    parameters = dict(parameters or {})
    numbers = {
        name: k for k, name in enumerate(dict.fromkeys(x for pair in transitions for x in pair))
    }
    edges = tuple(
        Transition(
            numbers[a], numbers[b], *(_formula(f"From {a} to {b}", x, parameters) for x in rates)
        )
        for (a, b), rates in transitions.items()
    )
    fraction: Formula = 0.0
    for name in [conducting] if isinstance(conducting, str) else conducting:
        if name not in numbers:
            raise unknown("state", name, numbers)
        fraction = add(fraction, f"own.states.{numbers[name]}")
    scheme = KineticScheme("states", len(numbers), edges)
    _check_all_used(parameters, [rate for edge in edges for rate in (edge.forward, edge.backward)])
    return FormulaChannel(
        g, reversal, None, (), (scheme,), fraction, fills=fills, constants=parameters
    )
