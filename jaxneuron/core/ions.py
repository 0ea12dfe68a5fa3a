"""Ions belong to the cell: each has one pair of concentrations and one reversal potential.

The rule is NEURON's. A value that a current writes is the cell's, and any other is a constant. Once
a current reads or writes either concentration, the reversal potential is Nernst's.
"""

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

import jax.numpy as jnp

from .component import Scalar
from .errors import InputError

FARADAY, GAS_CONSTANT = 96485.33212, 8.314462618
ZERO_CELSIUS = 273.15
MV_PER_KELVIN = 1000 * GAS_CONSTANT / FARADAY
_SIGNALS = {"ca": "calcium", "na": "sodium", "k": "potassium"}
_VALENCES = {"ca": 2.0, "na": 1.0, "k": 1.0}
# NEURON's defaults: the concentrations inside and outside in mM, and the reversal potential in mV.
_DEFAULTS = {
    "na": (10.0, 140.0, 50.0),
    "k": (54.4, 2.5, -77.0),
    "ca": (5e-5, 2.0, 12.5 * math.log(2.0 / 5e-5)),
}
_OF_OTHER_IONS = (1.0, 1.0, 0.0)
# In mM: stands in for a concentration that a step has taken to zero.
_TRACE = 1e-20


def nernst(inside: Scalar, outside: Scalar, valence: float = 1, celsius: Scalar = 37.0) -> Scalar:
    """Return an ion's reversal potential in mV, `RT / (valence F) ln(outside / inside)`.

    Args:
        inside: Its concentration in the cell.
        outside: Its concentration around the cell, in the same unit.
        valence: Its charge.
        celsius: The temperature.

    Examples:
        >>> round(float(jn.channels.nernst(140.0, 4.0)))
        -95
    """
    return MV_PER_KELVIN * (celsius + ZERO_CELSIUS) / valence * jnp.log(outside / inside)


class IonConstant(NamedTuple):
    """One of an ion's three values, as it is while no current writes it."""

    name: str
    """NEURON's, such as `"cao"`."""
    signal: str
    default: float
    unit: str


class Ion(NamedTuple):
    """How a mechanism, or all those of a cell together, use an ion."""

    name: str
    """NEURON's, such as `"ca"`."""
    valence: float | None = None
    uses_concentration: bool = False
    is_fixed: bool = False
    """Whether the reversal potential ignores the concentrations, as `ion_style` can arrange."""

    @property
    def signal(self) -> str:
        """The name of the concentration inside, with which the ion's other signals begin."""
        return _SIGNALS.get(self.name, self.name)

    @property
    def constants(self) -> tuple[IonConstant, IonConstant, IonConstant]:
        """The concentrations inside and outside, and the reversal potential."""
        name, signal = self.name, self.signal
        inside, outside, reversal = _DEFAULTS.get(name, _OF_OTHER_IONS)
        return (
            IonConstant(f"{name}i", signal, inside, "mM"),
            IonConstant(f"{name}o", f"{signal}_outside", outside, "mM"),
            IonConstant(f"e{name}", f"{signal}_fixed_reversal", reversal, "mV"),
        )

    @property
    def reversal_signal(self) -> str:
        """The name of the reversal potential, in a cell where that is not the constant."""
        return f"{self.signal}_reversal"

    def follows_nernst(self, written: Collection[str]) -> bool:
        """Return whether the reversal potential is Nernst's, given the signals that are written."""
        inside, outside, _ = self.constants
        has_pool = inside.signal in written or outside.signal in written
        is_given = self.is_fixed or self.reversal_signal in written
        return (self.uses_concentration or has_pool) and not is_given

    def nernst(self, inside: Scalar, outside: Scalar, celsius: Scalar | None) -> Scalar:
        needs = f"The reversal potential e{self.name} follows the concentrations in this cell, so"
        if not (valence := _VALENCES.get(self.name, self.valence)):
            raise InputError(f"{needs} one of its NMODL files must give the ion's VALENCE.")
        if celsius is None:
            raise InputError(f"{needs} it depends on the temperature. Give read_nmodl celsius=.")
        return nernst(jnp.maximum(inside, _TRACE), jnp.maximum(outside, _TRACE), valence, celsius)


def joined(uses: Iterable[Ion]) -> list[Ion]:
    """Return each ion once, as all these mechanisms together use it."""
    ions: dict[str, Ion] = {}
    for use in uses:
        known = ions.get(use.name, use)
        if known.valence and use.valence and known.valence != use.valence:
            raise InputError(f"Two mechanisms give the ion {use.name} different valences.")
        ions[use.name] = Ion(
            use.name,
            known.valence or use.valence,
            known.uses_concentration or use.uses_concentration,
            known.is_fixed or use.is_fixed,
        )
    return list(ions.values())
