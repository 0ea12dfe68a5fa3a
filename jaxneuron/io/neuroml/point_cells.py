"""NeuroML's integrate-and-fire and Izhikevich cells as our own models."""

from collections.abc import Callable

from ...core.errors import InputError
from ...neurons.base import AbstractNeuron
from ...neurons.integrate_and_fire import LIF, AdEx
from ...neurons.izhikevich import Izhikevich
from .currents import MILLI, NANO, PICO
from .document import Element
from .units import quantity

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
