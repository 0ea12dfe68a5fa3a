"""Channels and pools whose equations are data, and making them from a user's functions."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from typing import TypeAlias

import equinox as eqx
import jax
import numpy as np

from ..core.compiler import double_precision
from ..core.component import Parameter, Scalar, is_traced, named_parameters, parameter
from ..core.currents import AbstractCurrent, AllKinetics, Gate, Signals, State
from ..core.errors import InputError, unknown
from ..formulas.algebra import add, applied, divide, multiply, simplified, subtract
from ..formulas.formula import Formula, names_in
from ..formulas.tracing import formulas_of
from .base import AbstractGatedChannel
from .equations import Equations, KineticScheme, Transition, Variable

OHMIC: Formula = ("+", "reversal", ("*", -1.0, "v"))


class FormulaChannel(AbstractGatedChannel):
    """A channel whose current is `g * conducting * driving_force`, each given as data.

    `from_rates`, `from_transitions` and `jn.read_neuroml` make these.

    Attributes:
        celsius: The temperature, if its formulas depend on one.
        fills: The name of the pool that its current fills, if any.
        constants: Further parameters that its formulas name. Each is fitted under its own name.
        variables: Its gates, each with its formulas.
        schemes: Its Markov schemes.
    """

    celsius: Parameter = parameter(None, "degC")
    variables: tuple[Variable, ...] = eqx.field(static=True, repr=False, default=())
    schemes: tuple[KineticScheme, ...] = eqx.field(static=True, repr=False, default=())
    conducting: Formula = eqx.field(static=True, repr=False, default=1.0)
    driving_force: Formula = eqx.field(static=True, repr=False, default=OHMIC)
    fills: str | None = eqx.field(static=True, default=None)
    constants: dict[str, Parameter] = named_parameters()

    @property
    def _equations(self) -> Equations:
        own = {"reversal": self.reversal, "celsius": self.celsius}
        return Equations.of(own | self.constants, self.variables, self.schemes)

    def __check_init__(self) -> None:
        for name in self.constants:
            if not name.isidentifier() or name in ("v", "g", "reversal", "celsius"):
                raise InputError(f"{name!r} cannot name a parameter of a channel's rates.")
        self._equations.check(self.conducting, self.driving_force)

    @property
    def ion(self) -> str | None:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.fills

    def gates(self, v: Scalar, signals: Signals) -> dict[str, Gate]:
        kinetics = self.kinetics(self.initial_state(v, signals), v, signals)
        return {name: rule for name, rule in kinetics.items() if isinstance(rule, Gate)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return self._equations.reader(state, v, signals)(self.conducting)

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return self._equations.steady_state(v, signals)

    def stated_state(self, v: Scalar, signals: Signals) -> State:
        return self._equations.stated(v, signals)

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> AllKinetics:
        return self._equations.kinetics(state, v, signals)

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        if self.driving_force == OHMIC:
            return super().current(state, v, signals)
        force = self._equations.reader(state, v, signals)(self.driving_force)
        return self.conductance(state, v, signals) * force


class FormulaPool(AbstractCurrent):
    """An ion's concentration, with equations given as data. `jn.read_neuroml` makes these."""

    celsius: Parameter = parameter(None, "degC")
    variables: tuple[Variable, ...] = eqx.field(static=True, repr=False, default=())
    signals: tuple[tuple[str, Formula], ...] = eqx.field(static=True, repr=False, default=())
    """What it publishes, from its own variables."""

    @property
    def _equations(self) -> Equations:
        return Equations.of({"celsius": self.celsius}, self.variables, ())

    def __check_init__(self) -> None:
        published = [formula for _, formula in self.signals]
        self._equations.check(*published)
        if any(
            name == "v" or name.startswith("signal.") for x in published for name in names_in(x)
        ):
            raise InputError("A pool's concentration must follow from its own variables alone.")

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return self._equations.steady_state(v, signals)

    def stated_state(self, v: Scalar, signals: Signals) -> State:
        return self._equations.stated(v, signals)

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> AllKinetics:
        return self._equations.kinetics(state, v, signals)

    @property
    def _written_signals(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.signals)

    def publish(self, state: State) -> dict[str, Scalar]:
        read = self._equations.reader(state, 0.0, {})
        return {name: read(formula) for name, formula in self.signals}

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return 0.0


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
    """Return a channel of Hodgkin and Huxley's kind. It can be saved, since the functions become
    data.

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
    """Return a Markov channel. Its variable `"states"` holds all but the last, in order of mention.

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
