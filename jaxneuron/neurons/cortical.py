"""A conductance cell that is made to be fitted to real cortical cells."""

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import State
from ..core.search import Range, Scales
from ..stimuli.base import Drive
from .gif import MV_PER_MEGOHM_PICOAMPERE
from .membrane import Membrane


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


class CorticalCell(Membrane):
    """Pospischil's regular-spiking cell with a second M current and an h current.

    Attributes:
        electrode: Injected current adds this much to the voltage of a trace, as through a bridge
            that is out of balance. The cell itself does not feel it.
    """

    electrode: Parameter = parameter(0.0, "MOhm")

    def recorded_voltage(self, state: State, drive: Drive) -> Scalar:
        v = self.voltage(state)
        return v + MV_PER_MEGOHM_PICOAMPERE * self.electrode * (
            drive.current - drive.conductance * v
        )

    def search_space(self, scales: Scales) -> dict[str, Range]:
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
        own, known = space | _RELATIVE, self.parameters()
        added = {k: x for k, x in super().search_space(scales).items() if k not in own}
        return added | {name: limits for name, limits in own.items() if name in known}
