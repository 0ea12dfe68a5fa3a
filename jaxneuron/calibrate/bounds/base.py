"""The bounds of a model of which nothing is known, and those that many models share."""

import functools

import jax.numpy as jnp

from ...core.component import Scalar, slots
from ...core.search import Range, Scales, around
from ...neurons.base import INTERFACE, LONGEST_LATENCY, AbstractNeuron
from .currents import space_of_currents

# A fit may put rest this many mV from the reference's, to be right nearer to threshold.
REST_LEEWAY = 25.0
# With nothing known of a parameter, a fit looks this many times above and below its value.
_BLIND_FACTOR = 4.0


@functools.singledispatch
def built_in_space(cell: AbstractNeuron, scales: Scales) -> dict[str, Range]:
    """Return the parameters that are searched from the start. This serves an unknown model."""
    space = {
        slot.name: around(float(slot.value), _BLIND_FACTOR, bool(slot.metadata.get("sign")))
        for slot in slots(cell)
        if slot.name not in INTERFACE and "." not in slot.name and not slot.metadata.get("ndim")
    }
    return space | {
        "time_scale": Range(0.1, 30.0, log=True),
        "refractory": scales.refractory(),
        "gain": Range(0.02 / scales.current, 200 / scales.current, log=True),
        "offset": scales.rheobase(lambda model, current: -model.gain * current),
        **read_out_space(scales),
    }


@functools.singledispatch
def later_space(cell: AbstractNeuron, scales: Scales) -> dict[str, Range]:
    """Return the parameters that are freed once the first search has found a cell that works."""
    return space_of_currents(cell, scales)


def latency_space() -> dict[str, Range]:
    """Bound the latency by `refractory`, so that a spike is over before the cell moves on."""

    def latency(model: AbstractNeuron, fraction: Scalar) -> Scalar:
        return fraction * jnp.minimum(model.refractory, LONGEST_LATENCY)

    return {"latency": Range(0.0, 1.0, convert=latency)}


def read_out_space(scales: Scales) -> dict[str, Range]:
    """Bounds on the voltage read-out. The offset is searched as the resting potential it gives."""

    def offset(model: AbstractNeuron, rest: Scalar) -> Scalar:
        return rest - model.voltage_scale * model.own_voltage(model.start(model.offset))

    return {
        "voltage_scale": Range(0.01, 30.0, log=True),
        "voltage_offset": Range(
            scales.rest - REST_LEEWAY, scales.rest + REST_LEEWAY, convert=offset
        ),
    }
