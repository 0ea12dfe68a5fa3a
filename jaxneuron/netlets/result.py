"""What a netlet returns: how well a cheap chain predicts the reference's waves."""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING

from ..core.types import Document
from ..io.model_file import save_results
from ..neurons.base import AbstractNeuron
from ..synapses import DepressingConductance
from ..system.files import PathLike
from .chains import Wave

# A wave speed within this fraction of the reference's is called trustworthy.
_GOOD_SPEED = 0.15
# So is a number of spikes per cell within this share, or within one spike.
_GOOD_COUNT = 0.2


@dataclasses.dataclass(frozen=True)
class WavePrediction:
    """The waves at one coupling strength. The field names are the keys of `netlet.json`."""

    weight_nS: float
    reference_speed: float
    model_speed: float
    speed_error: float | None
    reference_spikes_per_cell: float
    model_spikes_per_cell: float

    @classmethod
    def of(cls, weight: float, reference: Wave, model: Wave) -> "WavePrediction":
        error = abs(model.speed / reference.speed - 1) if reference.speed else None
        return cls(
            float(weight),
            reference.speed,
            model.speed,
            error,
            reference.spikes_per_cell,
            model.spikes_per_cell,
        )


@dataclasses.dataclass(frozen=True)
class Failure:
    """The weight in nS below which waves fail."""

    reference: float
    model: float | None


def verdict(held_out: list[WavePrediction], failure: Failure, speed_up: float) -> list[str]:
    worst = max((row.speed_error for row in held_out if row.speed_error is not None), default=1.0)
    counts = max(abs(row.model_spikes_per_cell - row.reference_spikes_per_cell) for row in held_out)
    most = max(row.reference_spikes_per_cell for row in held_out)
    counts_hold = all(
        abs(row.model_spikes_per_cell - row.reference_spikes_per_cell)
        <= max(_GOOD_COUNT * row.reference_spikes_per_cell, 1.0)
        for row in held_out
    )
    ours = "at every weight tried" if failure.model is None else f"below {failure.model:.3g} nS"
    return [
        f"{'Trust' if worst <= _GOOD_SPEED else 'Do not trust'} it for wave speed: "
        f"the worst of {len(held_out)} held-out strengths is off by {worst:.0%}.",
        f"{'Trust' if counts_hold else 'Do not trust'} it for spikes per cell, "
        f"which are off by up to {counts:.1f} where the reference fires up to {most:.1f}.",
        f"Waves fail below {failure.reference:.3g} nS in the reference, {ours} in the model.",
        f"The cheap chain ran {speed_up:.1f} times as fast.",
    ]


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
