"""A density mechanism of NEURON's, with its equations as data."""

import re

import equinox as eqx

from ..core.component import Declaration, Parameter, Scalar, named_parameters
from ..core.currents import AbstractCurrent, AllKinetics, IonParameter, Signals, State
from ..core.ions import Ion
from ..core.numerics import value_and_slope
from ..formulas.algebra import Product, terms_of
from ..formulas.formula import Formula
from .equations import Equations, KineticScheme, System, Variable

# The units in which mechanisms give their conductances and permeabilities.
_OF_A_CONDUCTANCE = re.compile(r"(?i)[a-z]*(s|mho|siemens) */ *[a-z]*m2|cm */ *s(ec)?")


def _chord_conductance(current: Formula) -> "Formula | None":
    """Return `g`, if the current is written as `g * (reversal - v)`."""
    size, above, below = Product.of(current)
    for index, factor in reversed(list(enumerate(above))):
        if slope := terms_of(factor).get("v"):
            return Product(-size * slope, [*above[:index], *above[index + 1 :]], below).formula()
    return None


class Mechanism(AbstractCurrent):
    """A channel, pump or pool that `jn.read_nmodl` has read.

    Attributes:
        suffix: Its name in NEURON.
        values: Its parameters, under their names and in their units in the file.
        inward: Each of its currents in pA, beside the pool that it fills, if any.
        signals: The concentrations and reversal potentials that it publishes.
        starts_at_rest: Whether its stated start is the steady state of all its variables. Only
            files of version 1 set this, where later ones have `systems`.
        first_signals: Those of the `signals` that its `INITIAL` block leaves at another value.
        systems: The equations that its `LINEAR` blocks and `STEADYSTATE` statements solve.
        ions: How it uses each ion, beside the names of the ion's constants that it holds.
    """

    suffix: str = eqx.field(static=True)
    values: dict[str, Parameter] = named_parameters()
    units: tuple[tuple[str, str], ...] = eqx.field(static=True, repr=False, default=())
    variables: tuple[Variable, ...] = eqx.field(static=True, repr=False, default=())
    schemes: tuple[KineticScheme, ...] = eqx.field(static=True, repr=False, default=())
    inward: tuple[tuple[str | None, Formula], ...] = eqx.field(static=True, repr=False, default=())
    signals: tuple[tuple[str, Formula], ...] = eqx.field(static=True, repr=False, default=())
    starts_at_rest: bool = eqx.field(static=True, repr=False, default=False)
    first_signals: tuple[tuple[str, Formula], ...] = eqx.field(static=True, repr=False, default=())
    systems: tuple[System, ...] = eqx.field(static=True, repr=False, default=())
    ions: tuple[tuple[Ion, tuple[str, ...]], ...] = eqx.field(static=True, repr=False, default=())

    def _declared(self, name: str) -> Declaration:
        unit = dict(self.units).get(name, "")
        return {"unit": unit, "is_conductance": bool(_OF_A_CONDUCTANCE.fullmatch(unit))}

    @property
    def _equations(self) -> Equations:
        equations = Equations.of(self.values, self.variables, self.schemes, self.systems)
        return equations._replace(are_concentrations=bool(self.signals))

    def __check_init__(self) -> None:
        named = (*self.inward, *self.signals, *self.first_signals)
        self._equations.check(*(formula for _, formula in named))

    @property
    def _ions(self) -> tuple[Ion, ...]:
        return tuple(Ion(*ion) for ion, _ in self.ions)

    @property
    def _ion_parameters(self) -> tuple[IonParameter, ...]:
        found = []
        for ion, (_, held) in zip(self._ions, self.ions, strict=True):
            names = {c.signal: c.name for c in ion.constants if c.name in held}
            if "celsius" in self.values:
                names[f"{ion.signal}_celsius"] = "celsius"
            found += [IonParameter(signal, n, self.values[n]) for signal, n in names.items()]
        return tuple(found)

    @property
    def _written_signals(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.signals)

    @property
    def _carried_ions(self) -> tuple[str, ...]:
        return tuple(ion for ion, _ in self.inward if ion)

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return self._equations.steady_state(v, signals)

    def stated_state(self, v: Scalar, signals: Signals) -> State:
        equations = self._equations
        return (equations.steady_state if self.starts_at_rest else equations.stated)(v, signals)

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> AllKinetics:
        return self._equations.kinetics(state, v, signals)

    def publish(self, state: State) -> dict[str, Scalar]:
        read = self._equations.reader(state, 0.0, {})
        return {name: read(formula) for name, formula in self.signals}

    def _published_at_start(self, state: State) -> dict[str, Scalar]:
        read = self._equations.reader(state, 0.0, {})
        return self.publish(state) | {name: read(formula) for name, formula in self.first_signals}

    def _ion_current(self, ion: str, state: State, v: Scalar, signals: Signals) -> Scalar:
        return self._equations.reader(state, v, signals)(dict(self.inward)[ion])

    def conductance(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        """Return the nS. For a current that is not ohmic, this is how much it falls per mV."""

        def of(current: Formula) -> Scalar:
            def at(v: Scalar, formula: Formula = current) -> Scalar:
                return self._equations.reader(state, v, signals)(formula) + 0 * v

            chord = _chord_conductance(current)
            return -value_and_slope(at, v)[1] if chord is None else at(v, chord)

        return sum((of(current) for _, current in self.inward), 0.0)

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        read = self._equations.reader(state, v, signals)
        return sum((read(formula) for _, formula in self.inward), 0.0)
