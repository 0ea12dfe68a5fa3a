"""The bounds of cells that are made of channels."""

from ...core.component import slots
from ...core.search import Range, Scales, around
from ...neurons.cortical import CorticalCell
from ...neurons.membrane import Membrane
from .base import built_in_space, read_out_space

# Published conductances are taken to be right within this factor.
_CONDUCTANCE_FACTOR = 5.0
# A cell made of curve fits starts to fire about this many mV above rest.
_ONSET_ABOVE_REST = 5.0


@built_in_space.register
def _membrane(cell: Membrane, scales: Scales) -> dict[str, Range]:
    """The conductances; where the channels are curve fits, everything that shapes firing."""
    own = [slot for slot in slots(cell) if slot.name.partition(".")[0] in cell.channels]
    conductances = {
        slot.name: float(slot.value)
        for slot in own
        if slot.metadata.get("is_conductance", slot.name.endswith(".g"))
    }
    if cell.physiological:
        return {
            name: around(g, _CONDUCTANCE_FACTOR, True) for name, g in conductances.items() if g > 0
        }
    taus = {s.name: float(s.value) for s in own if s.name.endswith(".tau")}
    gated = {name: g for name, g in conductances.items() if name[:-1] + "tau" in taus}
    largest = max(gated.values(), default=1.0)
    rest, size = float(cell.start(0.0)["v"]), float(cell.capacitance)
    # The strongest current must stay in balance with the instantaneous ones to give a spike.
    strong, weak = Range(0.8 * largest, 1.6 * largest), Range(largest / 3e3, largest, log=True)
    return {
        "capacitance": Range(0.1 * size, 30 * size, log=True),
        **{name: strong if g == largest else weak for name, g in gated.items()},
        "time_scale": Range(0.05, 40.0, log=True),
        # `time_scale` sets the strongest current's time constant; the others are in real time.
        **{
            name[:-1] + "tau": Range(0.5, 1000.0, True, lambda m, tau: tau / m.time_scale)
            for name, g in gated.items()
            if g < largest
        },
        "gain": Range(
            0.2, 100.0, True, lambda m, x: x * m.capacitance * m.time_scale / scales.current
        ),
        "offset": scales.rheobase(
            lambda model, current: (
                -model.steady_current(rest + _ONSET_ABOVE_REST) - model.gain * current
            )
        ),
        **read_out_space(scales),
    }


def _times(name: str, low: float, high: float) -> Range:
    """Return a range of multiples of the parameter `name`."""
    return Range(low, high, True, lambda cell, factor: factor * cell.parameters()[name])


# Each is made once, so that every fit shares its compiled code.
_RELATIVE = {
    "capacitance": _times("leak.g", 3.0, 100.0),
    "na.g": _times("capacitance", 15.0, 150.0),
    "k.g": _times("capacitance", 0.7, 20.0),
    "k.v_threshold": Range(-6.0, 6.0, convert=lambda cell, x: x + cell.currents["na"].v_threshold),
    "m.g": _times("leak.g", 0.05, 100.0),
    "slow.g": _times("leak.g", 0.05, 100.0),
    "h.g": _times("leak.g", 0.02, 10.0),
}


@built_in_space.register
def _cortical(cell: CorticalCell, scales: Scales) -> dict[str, Range]:
    size = max(scales.firing_current, scales.current)
    space = {
        "leak.g": Range(size / 400, size / 5, log=True),
        "leak.reversal": Range(scales.rest - 25, scales.rest + 20),
        "na.v_threshold": Range(-75.0, -35.0),
        "k.reversal": Range(-105.0, -55.0),
        "m.v_half": Range(-55.0, -5.0),
        "m.tau_max": Range(10.0, 600.0, log=True),
        "slow.v_half": Range(-55.0, 5.0),
        "slow.tau_max": Range(300.0, 20_000.0, log=True),
        "h.v_half": Range(-100.0, -60.0),
        "h.tau_max": Range(10.0, 500.0, log=True),
        "electrode": Range(-20.0, 20.0),
    }
    # A channel that was taken out is not searched, and one that was added is as in any cell.
    own, known = space | _RELATIVE, cell.parameters()
    added = {k: x for k, x in _membrane(cell, scales).items() if k not in own}
    return added | {name: limits for name, limits in own.items() if name in known}
