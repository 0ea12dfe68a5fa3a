"""A conductance cell that is made to be fitted to real cortical cells."""

from ..core.component import Parameter, Scalar, parameter
from ..core.currents import State
from ..stimuli.base import Drive
from .gif import MV_PER_MEGOHM_PICOAMPERE
from .membrane import Membrane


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
