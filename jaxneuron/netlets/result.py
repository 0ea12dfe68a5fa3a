"""What a netlet returns."""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING

from ..core.files import PathLike
from ..core.types import Document
from ..io.results import save_results
from ..neurons.base import AbstractNeuron
from ..synapses import DepressingConductance
from .chains import Wave

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT, VERSION = "jaxneuron-netlet", 1


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NetletResult:
    """A cheap cell and synapse that reproduce the reference's waves.

    Attributes:
        model: The calibrated cell.
        synapse: Its synapse. Give it `weight_gain` times the reference's weight.
        weight_gain: See `synapse`.
        scores: Everything in `netlet.json`.
        waves: The reference's and the model's wave at each held-out strength.
        delay: The cheap synapse's delay in ms.
    """

    model: AbstractNeuron
    synapse: DepressingConductance
    weight_gain: float
    scores: Document
    waves: list[tuple[Wave, Wave]]
    delay: float

    def save(self, directory: PathLike) -> None:
        """Write `model.json`, `netlet.json` and `report.html`, in place of any of those names."""
        from ..report.netlets import netlet_page

        report = partial(netlet_page, self.scores, self.waves)
        save_results(directory, self.model, ("netlet.json", self.scores), report)

    def plot(self) -> "Figure":
        """Draw both rasters at each held-out strength."""
        from ..report.netlets import rasters

        return rasters(self.scores, self.waves)

    def __repr__(self) -> str:
        return "\n".join(self.scores["verdict"])
