"""Channels and pools whose equations are data, so that a saved model holds all of them."""

from __future__ import annotations

import equinox as eqx

from ..core.component import Parameter, Scalar, named_parameters, parameter
from ..core.currents import AbstractCurrent, AllKinetics, Gate, Signals, State
from ..core.errors import InputError
from ..core.formulas import Formula, names_in
from .base import AbstractGatedChannel
from .equations import Equations, KineticScheme, Variable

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
        laws = self.kinetics(self.initial_state(v, signals), v, signals)
        return {name: law for name, law in laws.items() if isinstance(law, Gate)}

    def open_fraction(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return self._equations.reader(state, v, signals)(self.conducting)

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return self._equations.steady_state(v, signals)

    def stated_state(self, v: Scalar, signals: Signals) -> State:
        return self._equations.stated(v, signals)

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> AllKinetics:
        return self._equations.laws(state, v, signals)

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
        return self._equations.laws(state, v, signals)

    @property
    def _written_signals(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.signals)

    def publish(self, state: State) -> dict[str, Scalar]:
        read = self._equations.reader(state, 0.0, {})
        return {name: read(formula) for name, formula in self.signals}

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return 0.0
