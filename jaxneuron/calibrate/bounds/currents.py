"""The bounds of currents whose numbers are curve fits, and not physiology."""

import functools

from ...channels.adaptation import Rectifier, SpikeTriggered
from ...channels.wilson import WilsonPotassium, WilsonSodium
from ...core.component import Parameter
from ...core.currents import AbstractCurrent
from ...core.search import Range, Scales
from ...neurons.base import AbstractNeuron

# A fit may move a time constant by this factor, a threshold by this many mV a spike, and a
# reversal potential or a knee this many mV from rest.
_TAU_FACTOR, _MOST_SHIFT, _VOLTAGE_REACH = 8.0, 60.0, 40.0
# The input's spread over this many mV is about a cell's own conductance. A fit may add from this
# share of that to this multiple.
_USUAL_SWING, _LEAST_FRACTION, _MOST_FRACTION = 10.0, 1e-3, 30.0
# A fit may change a parabola's width by this factor, move its vertex by this much (in 100 mV),
# and its lowest value by this fraction of the quadratic coefficient.
_WIDTH_FACTOR, _VERTEX_REACH, _FLOOR_REACH = 20.0, 0.5, 0.25


def space_of_currents(cell: AbstractNeuron, scales: Scales) -> dict[str, Range]:
    return {
        f"{name}.{key}": limits.of_current(name)
        for name, part in cell.currents.items()
        for key, limits in _space_of(part, scales).items()
    }


@functools.singledispatch
def _space_of(current: AbstractCurrent, scales: Scales) -> dict[str, Range]:
    """Return the current's bounds. A conversion is given the current itself, and not its cell."""
    return {}


def _tau_range(tau: Parameter) -> Range:
    return Range(float(tau) / _TAU_FACTOR, float(tau) * _TAU_FACTOR, log=True)


def _conductance_space(usual: float, scales: Scales) -> dict[str, Range]:
    return {
        "g": Range(_LEAST_FRACTION * usual, _MOST_FRACTION * usual, log=True),
        "reversal": Range(scales.rest - _VOLTAGE_REACH, scales.rest + _VOLTAGE_REACH),
    }


@_space_of.register
def _spike_triggered(current: SpikeTriggered, scales: Scales) -> dict[str, Range]:
    space = {"tau": _tau_range(current.tau)}
    if current.amplitude is not None:
        space["amplitude"] = Range(
            -_MOST_FRACTION * scales.current, _MOST_FRACTION * scales.current
        )
    if current.g is not None:
        space |= _conductance_space(scales.current / _USUAL_SWING, scales)
    if current.threshold is not None:
        space["threshold"] = Range(-_MOST_SHIFT, _MOST_SHIFT)
    return space


@_space_of.register
def _rectifier(current: Rectifier, scales: Scales) -> dict[str, Range]:
    space = {
        "tau": _tau_range(current.tau),
        "knee": Range(scales.rest - _VOLTAGE_REACH, scales.rest + _VOLTAGE_REACH),
    }
    if current.g is not None:
        space |= _conductance_space(scales.current / _USUAL_SWING**2, scales)
    if current.threshold is not None:
        # Beyond 1 the threshold outruns the voltage, and only fast input can fire the cell.
        space["threshold"] = Range(-0.5, 2.0)
    return space


@_space_of.register
def _parabola(channel: WilsonSodium | WilsonPotassium, scales: Scales) -> dict[str, Range]:
    """The coefficients nearly cancel at rest, so the search moves the vertex instead."""
    quadratic = float(channel.quadratic)
    if quadratic <= 0:
        return {}
    vertex = -float(channel.linear) / (2 * quadratic)
    floor = float(channel.constant) / quadratic - vertex**2
    return {
        "quadratic": Range(quadratic / _WIDTH_FACTOR, quadratic * _WIDTH_FACTOR, log=True),
        "linear": Range(
            vertex - _VERTEX_REACH,
            vertex + _VERTEX_REACH,
            convert=lambda own, vertex: -2 * own.quadratic * vertex,
        ),
        "constant": Range(
            floor - _FLOOR_REACH,
            floor + _FLOOR_REACH,
            convert=lambda own, floor: own.quadratic * floor + own.linear**2 / (4 * own.quadratic),
        ),
    }
