"""The channels and pools of one compartment."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from ...channels.equations import KineticScheme, Variable
from ...channels.formula import OHMIC, FormulaChannel, FormulaPool
from ...core.errors import InputError
from ...core.ions import ZERO_CELSIUS
from ...formulas.algebra import add, multiply
from ...formulas.formula import Formula, names_in
from .document import Element
from .expressions import parse, quantity
from .instances import Instance, Library

NANO, PICO, MILLI = 1e-9, 1e-12, 1e-3
_POOLS = {"ca": "calcium", "ca2": "calcium2"}
# In V: the temperature in kelvin times the gas constant, over twice Faraday's.
_THERMAL = "(8.3144621 * temperature / (2 * 96485.3))"
# NeuroML's second form of the GHK current rounds that to 12.5 mV at 20 C.
_ROUNDED = "(0.0125 * temperature / 293.15)"
# A GHK channel's `g` is its conductance far below reversal, at this calcium (mM) and kelvin.
_NOMINAL_CALCIUM, _NOMINAL_THERMAL = 2.0, 8.3144621 * 310.0 / (2 * 96485.3)
_GHK_SLOPE = 2 * 96485.3 * _NOMINAL_CALCIUM / _NOMINAL_THERMAL
# The driving force in V of each kind of channel that has no fixed reversal.
_FORCES = {
    "channelDensityNernst": f"{_THERMAL} * log(caConcExt / caConc) - v",
    "channelPopulationNernst": f"{_THERMAL} * log(caConcExt / caConc) - v",
    "channelDensityNernstCa2": f"{_THERMAL} * log(caConcExt2 / caConc2) - v",
    "channelDensityGHK": f"{_NOMINAL_THERMAL / _NOMINAL_CALCIUM} * "
    f"(caConcExt * linoid(v / {_THERMAL}) - caConc * linoid(-v / {_THERMAL}))",
    "channelDensityGHK2": f"{_ROUNDED} * "
    f"(linoid(v / {_ROUNDED}) - caConc / caConcExt * linoid(-v / {_ROUNDED}))",
}
# Children that NeuroML's core types accept, but leave out of their equations.
_WITHOUT_EFFECT = {
    "gateKS": "q10Settings",
    "ionChannelKS": "conductanceScaling",
    "ionChannelPassive": "conductanceScaling",
}
PLACEMENTS = ("channelDensity", "channelDensityVShift", "channelPopulation", *_FORCES)


class Site(NamedTuple):
    """What the parts of a compartment share."""

    library: Library
    area: float
    """In square metres."""
    species: Mapping[str, Element]
    celsius: float | None

    def provider(self, own: Mapping[str, float]) -> Callable[[str], Formula]:
        """Return what a component may require of the cell, in SI units."""

        def provide(name: str) -> Formula:
            if name in own:
                return own[name]
            ion = "ca2" if name.endswith("2") else "ca"
            match name.removesuffix("2"):
                case "v":
                    return multiply(MILLI, "v")
                case "temperature" if self.celsius is not None:
                    return add(ZERO_CELSIUS, "celsius")
                case "temperature":
                    raise InputError(
                        "It depends on the temperature, which the file does not give. Pass "
                        "--temperature, or temperature= in Python."
                    )
                case "surfaceArea":
                    return self.area
                case "iCa":
                    return multiply(PICO, f"signal.{_POOLS[ion]}_current")
                # A cell without calcium has none, which leaves such a channel shut.
                case "caConc":
                    return f"signal.{_POOLS[ion]}" if ion in self.species else 0.0
                case "caConcExt":
                    return f"signal.{_POOLS[ion]}_outside" if ion in self.species else 0.0
            raise InputError(f"It uses {name!r:.40}, which nothing defines.")

        return provide

    def celsius_for(
        self, variables: Iterable[Variable], schemes: Iterable[KineticScheme], *others: Formula
    ) -> float | None:
        rates = [rate for scheme in schemes for _, _, *both in scheme.transitions for rate in both]
        formulas = [*others, *rates, *(x for _, *both in variables for x in both)]
        return self.celsius if any("celsius" in names_in(x) for x in formulas) else None


def _conductance(placement: Element, channel: Instance, area: float, fraction: float) -> float:
    if placement.tag.startswith("channelPopulation"):
        each = quantity(channel.element["conductance"], "conductance")
        return fraction * quantity(placement["number"]) * each
    if placement.tag == "channelDensityGHK":
        return quantity(placement["permeability"]) * area * _GHK_SLOPE
    return quantity(placement["condDensity"], "conductanceDensity") * area


def gated(channel: Instance, site: Site, force: Formula = OHMIC) -> FormulaChannel:
    for part in channel.family():
        for family, collection in _WITHOUT_EFFECT.items():
            for setting in part.members(collection) if family in part.type.lineage else ():
                setting.element.warn(
                    f"In NeuroML this has no effect on a <{family}>, nor has it here."
                )
    with channel.element.blamed():
        variables, schemes, fraction = (
            channel.variables(),
            channel.schemes(),
            channel.value("fopen"),
        )
        celsius = site.celsius_for(variables, schemes, fraction, force)
        return FormulaChannel(0.0, 0.0, celsius, variables, schemes, fraction, force)


def channel_of(placement: Element, site: Site, area: float, fraction: float) -> FormulaChannel:
    """Return the channel on `area` of a compartment, which is this `fraction` of its whole."""
    with placement.blamed():
        provide = site.provider({"vShift": quantity(placement.get("vShift", "0"), "voltage")})
        channel = Instance(
            site.library.named(placement, "ionChannel", "baseIonChannel"), site.library, provide
        )
        force, reversal = OHMIC, 0.0
        if placement.tag not in _FORCES:
            reversal = quantity(placement["erev"], "voltage") / MILLI
        elif ("ca2" if placement.tag.endswith("Ca2") else "ca") not in site.species:
            raise InputError(
                "It needs the concentration of calcium, but the cell has no such <species>."
            )
        else:
            force = add("reversal", multiply(1 / MILLI, parse(_FORCES[placement.tag], provide)))
        ion = placement.get("ion")
        if placement.tag in _FORCES and ion not in _POOLS:
            raise InputError(f"NeuroML defines this only for calcium, not for {ion!r:.20}.")
        g, fills = (
            _conductance(placement, channel, area, fraction) / NANO,
            _POOLS[ion] if ion in site.species else None,
        )
        return dataclasses.replace(gated(channel, site, force), g=g, reversal=reversal, fills=fills)


def pool_of(species: Element, site: Site) -> FormulaPool:
    with species.blamed():
        if (name := _POOLS.get(species["ion"])) is None:
            raise InputError("Only the ions ca and ca2 can have a pool.")
        names = ("initialConcentration", "initialExtConcentration")
        provide = site.provider({key: quantity(species[key], "concentration") for key in names})
        element = site.library.named(species, "concentrationModel", "concentrationModel")
        pool = Instance(element, site.library, provide)
        signals = (
            (name, pool.value("concentration")),
            (f"{name}_outside", pool.value("extConcentration")),
        )
        variables = pool.variables()
        return FormulaPool(
            site.celsius_for(variables, (), *(x for _, x in signals)), variables, signals
        )
