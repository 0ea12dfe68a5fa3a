"""A density mechanism of NEURON's, with its equations as data."""

import re

import equinox as eqx

from ..core.component import Declaration, Parameter, Scalar, named_parameters
from ..core.currents import AbstractCurrent, AllKinetics, Signals, State
from ..core.formulas import Formula
from .equations import Equations, KineticScheme, Variable

# The units in which mechanisms give their conductances and permeabilities.
_OF_A_CONDUCTANCE = re.compile(r"(?i)[a-z]*(s|mho|siemens) */ *[a-z]*m2|cm */ *s(ec)?")


class Mechanism(AbstractCurrent):
    """A channel, pump or pool that `jn.read_nmodl` has read.

    Attributes:
        suffix: Its name in NEURON.
        values: Its parameters, under their names and in their units in the file.
        inward: Each of its currents in pA, beside the pool that it fills, if any.
        signals: The concentrations and reversal potentials that it publishes.
        starts_at_rest: Whether its `INITIAL` block asks for the steady state.
    """

    suffix: str = eqx.field(static=True)
    values: dict[str, Parameter] = named_parameters()
    units: tuple[tuple[str, str], ...] = eqx.field(static=True, repr=False, default=())
    variables: tuple[Variable, ...] = eqx.field(static=True, repr=False, default=())
    schemes: tuple[KineticScheme, ...] = eqx.field(static=True, repr=False, default=())
    inward: tuple[tuple[str | None, Formula], ...] = eqx.field(static=True, repr=False, default=())
    signals: tuple[tuple[str, Formula], ...] = eqx.field(static=True, repr=False, default=())
    starts_at_rest: bool = eqx.field(static=True, repr=False, default=False)

    def _declared(self, name: str) -> Declaration:
        unit = dict(self.units).get(name, "")
        return {"unit": unit, "is_conductance": bool(_OF_A_CONDUCTANCE.fullmatch(unit))}

    @property
    def _equations(self) -> Equations:
        equations = Equations.of(self.values, self.variables, self.schemes)
        return equations._replace(are_concentrations=bool(self.signals))

    def __check_init__(self) -> None:
        self._equations.check(*(formula for _, formula in (*self.inward, *self.signals)))

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return self._equations.steady_state(v, signals)

    def stated_state(self, v: Scalar, signals: Signals) -> State:
        equations = self._equations
        return (equations.steady_state if self.starts_at_rest else equations.stated)(v, signals)

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> AllKinetics:
        return self._equations.laws(state, v, signals)

    def publish(self, state: State) -> dict[str, Scalar]:
        read = self._equations.reader(state, 0.0, {})
        return {name: read(formula) for name, formula in self.signals}

    def _ion_currents(self, state: State, v: Scalar, signals: Signals) -> dict[str, Scalar]:
        read = self._equations.reader(state, v, signals)
        return {ion: read(formula) for ion, formula in self.inward if ion}

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        read = self._equations.reader(state, v, signals)
        return sum((read(formula) for _, formula in self.inward), 0.0)
