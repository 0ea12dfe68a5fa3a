"""NeuroML's cells as our own: a `<cell>` as a `Membrane`, and the point neurons."""

import re
from collections.abc import Callable, Iterable

from ...core.currents import AbstractCurrent
from ...core.errors import InputError
from ...neurons.base import AbstractNeuron
from ...neurons.compartments import Compartment
from ...neurons.integrate_and_fire import LIF, AdEx
from ...neurons.izhikevich import Izhikevich
from ...neurons.membrane import Membrane
from .currents import MILLI, NANO, PICO, PLACEMENTS, Site, channel_of, pool_of
from .document import Element
from .expressions import quantity
from .instances import Library
from .morphology import Frustum, Morphology, Region

_SETTINGS = ("spikeThresh", "specificCapacitance", "initMembPotential", "resistivity", "species")
# Those of the settings and placements, besides where they lie.
_ATTRIBUTES = (
    *("value", "ion", "concentrationModel", "initialConcentration", "initialExtConcentration"),
    *("ionChannel", "condDensity", "erev", "vShift", "number", "permeability"),
)


def _part(cell: Element, library: Library, tag: str) -> Element:
    tags = (tag, f"{tag}2CaPools")
    return library.named(cell, tag, *tags) if tag in cell.attributes else cell.one(*tags)


def _free_name(wanted: str, taken: Iterable[str]) -> str:
    name = re.sub(r"\W", "_", wanted, flags=re.ASCII) or "_"
    while name in (*taken, "v", "refractory_left", "voltage"):
        name += "_"
    return name


class _Cell:
    def __init__(self, cell: Element, library: Library, celsius: float | None) -> None:
        self.cell, self.library, self.celsius = cell, library, celsius
        self.morphology = Morphology(_part(cell, library, "morphology"))
        self.regions = self.morphology.regions()
        sides = _part(cell, library, "biophysicalProperties").children
        self.properties = [element for side in sides for element in side.children]
        for element in self.properties:
            if element.tag not in (*_SETTINGS, *PLACEMENTS):
                raise element.error("This is not supported. The NEURON route takes any cell.")
            element.takes_only("segment", "segmentGroup", *_ATTRIBUTES)
        self.covers = {element: self.morphology.covered_by(element) for element in self.properties}

    def setting(self, tag: str, dimension: str, piece: Frustum) -> float:
        """Return the last that covers the piece, as in NEURON."""
        found = [e for e in self.properties if e.tag == tag and piece.segment in self.covers[e]]
        if not found:
            raise self.cell.error(f"It gives no <{tag}> for segment {piece.segment}.")
        with found[-1].blamed():
            return quantity(found[-1]["value"], dimension)

    def resistance(self, pieces: Iterable[Frustum]) -> float:
        return sum(
            p.resistance * self.setting("resistivity", "resistivity", p)
            for p in pieces
            if p.resistance
        )

    def coupling(self, parent: Region, child: Region) -> float:
        """Return the conductance in nS from centre to centre."""
        inside = self.resistance(parent.far if child.joint > 0.5 else parent.near)
        total = inside * abs(2 * child.joint - 1) + self.resistance(child.near)
        if total <= 0:
            raise InputError(f"No resistance lies between {parent.name} and {child.name}.")
        return 1 / total / NANO

    def membrane(self, number: int) -> Membrane:
        region = self.regions[number]
        pieces, currents = region.near + region.far, dict[str, AbstractCurrent]()
        areas = {
            e: sum(p.area for p in pieces if p.segment in self.covers[e]) for e in self.properties
        }
        species = {e["ion"]: e for e, area in areas.items() if area and e.tag == "species"}
        site = Site(self.library, sum(piece.area for piece in pieces), species, self.celsius)
        for element, area in areas.items():
            if area and element.tag in PLACEMENTS:
                fraction = area / self.morphology.area_of(self.covers[element])
                channel = channel_of(element, site, area, fraction)
                currents[_free_name(element["id"], currents)] = channel
        for ion, element in species.items():
            currents[_free_name(f"{ion}_pool", currents)] = pool_of(element, site)
        for other, child in enumerate(self.regions):
            if child.parent == number:
                compartment = Compartment(self.membrane(other), self.coupling(region, child))
                currents[_free_name(child.name, currents)] = compartment
        capacitance = sum(
            p.area * self.setting("specificCapacitance", "specificCapacitance", p) for p in pieces
        )
        start = self.setting("initMembPotential", "voltage", pieces[0]) / MILLI
        threshold = 0.0 if number else self.setting("spikeThresh", "voltage", pieces[0]) / MILLI
        return Membrane(capacitance / PICO, threshold, v_start=start, currents=currents)


def membrane_of(cell: Element, library: Library, celsius: float | None) -> Membrane:
    with cell.blamed():
        return _Cell(cell, library, celsius).membrane(0)


_OUR_UNITS = {
    "voltage": MILLI,
    "time": MILLI,
    "per_time": 1 / MILLI,
    "conductance": NANO,
    "current": PICO,
    "capacitance": PICO,
}
_Read = Callable[..., float]


def _integrate_and_fire(read: _Read) -> LIF:
    rests_above_threshold = read("leakReversal") >= read("thresh")
    return LIF(
        read("C", "capacitance"),
        read("leakConductance", "conductance"),
        read("leakReversal"),
        read("thresh"),
        read("reset"),
        v_start=read("leakReversal") if rests_above_threshold else None,
        refractory=read("refract", "time", default="0"),
    )


def _adex(read: _Read) -> AdEx:
    return AdEx(
        read("C", "capacitance"),
        read("gL", "conductance"),
        read("EL"),
        read("VT"),
        read("delT"),
        read("tauw", "time"),
        read("a", "conductance"),
        read("b", "current"),
        read("reset"),
        read("thresh"),
        refractory=read("refract", "time"),
    )


def _izhikevich_2007(read: _Read) -> Izhikevich:
    """Our form with a gain and a time scale, which leaves the voltage as it is."""
    k, rest, knee = read("k", "") * MILLI / NANO, read("vr"), read("vt")
    if k <= 0 or abs(read("v0") - rest) > 1e-6:
        raise InputError("It must have a positive k, and start at its rest, with v0 equal to vr.")
    gain = 0.04 / k
    time_scale = read("C", "capacitance") * gain
    return Izhikevich(
        a=read("a", "per_time") * time_scale,
        b=read("b", "conductance") * gain,
        c=read("c"),
        d=read("d", "current") * gain,
        v_peak=read("vpeak"),
        linear=-0.04 * (rest + knee),
        constant=0.04 * rest * knee,
        v_recovery=rest,
        gain=gain,
        time_scale=time_scale,
    )


POINT_CELLS = {
    "iafCell": _integrate_and_fire,
    "iafRefCell": _integrate_and_fire,
    "adExIaFCell": _adex,
    "izhikevich2007Cell": _izhikevich_2007,
}


def point_cell(element: Element) -> AbstractNeuron:
    names: list[str] = []

    def read(name: str, dimension: str = "voltage", default: str | None = None) -> float:
        names.append(name)
        text = element[name] if default is None else element.get(name, default)
        return quantity(text, dimension) / _OUR_UNITS.get(dimension, 1.0)

    with element.blamed():
        cell = POINT_CELLS[element.tag](read)
    element.takes_only(*names)
    return cell
