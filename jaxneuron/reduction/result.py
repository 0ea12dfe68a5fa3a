"""What `reduce` returns."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..core.types import Document
from ..io.network_file import save_network
from ..network import Network
from ..system.files import PathLike, json_text, replacing, write_together
from . import measures
from .verdict import Runs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT, VERSION = "jaxneuron-reduction", 1


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Reduction:
    """A cheap copy of a NEURON network, and how well it follows the original.

    Attributes:
        network: The copy: an ordinary `Network`, with the script's populations in its order.
        scores: Everything in `scores.json`.
        runs: For each population, its `Spikes` in the `original` and in the `copy`, by drive and
            then by seed. No fit saw these runs.
    """

    network: Network
    scores: Document
    runs: Mapping[str, Runs]

    def save(self, directory: PathLike) -> None:
        """Write `network.npz`, `scores.json` and `report.html`, in place of any of those names."""
        from ..report.reductions import reduction_page

        spectra = {
            name: [np.array([*map(measures.spectrum, side[1.0])]) for side in runs]
            for name, runs in self.runs.items()
        }
        page = reduction_page(self.scores, self.runs, measures.FREQUENCIES, spectra)
        with replacing(Path(directory, "network.npz")) as scratch:
            save_network(self.network, scratch)
            write_together(directory, {"scores.json": json_text(self.scores), "report.html": page})

    def plot(self) -> "Figure":
        """Draw the rasters of both networks side by side."""
        from ..report.reductions import rasters

        return rasters(self.runs, 1.0)

    def __repr__(self) -> str:
        return "\n".join(self.scores["verdict"])
