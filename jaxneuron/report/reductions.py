"""The figures and the page of a reduced network."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from ..core.types import Document
from .pages import render
from .shapes import SpikesLike
from .style import MODEL, REFERENCE, data_uri, label, legend, panels

Runs: TypeAlias = Mapping[str, Sequence[Mapping[float, Sequence[SpikesLike]]]]
"""By population: the original and the copy, each by drive and then by seed."""
_SIDES = (("NEURON", REFERENCE), ("copy", MODEL))
# A raster of more cells is a smear.
_MOST_CELLS = 150
# With fewer spikes than this in the original, the dots are larger.
_FEW_SPIKES = 500


def rasters(runs: Runs, drive: float) -> Figure:
    """Draw the first run of each network at this drive, with each population's rate below it."""
    count = len(runs)
    figure, axes = panels(
        2 * count,
        2,
        size=(8, 0.4 + 1.9 * count),
        sharex=True,
        sharey="row",
        height_ratios=[2, 1] * count,
    )
    for row, (name, sides) in enumerate(runs.items()):
        for column, (side, (title, colour)) in enumerate(zip(sides, _SIDES, strict=True)):
            spikes, (raster, rate) = side[drive][0], axes[4 * row + column :: 2][:2]
            cells, times = spikes.events()
            size = 3.5 if len(sides[0][drive][0].events()[0]) < _FEW_SPIKES else 1.8
            shown = cells % -(-spikes.size // _MOST_CELLS) == 0
            raster.plot(times[shown], cells[shown], ".", ms=size, mew=0, color=colour)
            raster.set(xlim=(0, spikes.duration), ylim=(-0.5, spikes.size - 0.5))
            raster.yaxis.get_major_locator().set_params(integer=True, nbins=3)  # pyright: ignore[reportCallIssue]
            label(raster, y=None if column else "cell", title=f"{name}: {title}")
            rate.plot(*spikes.population_rate(), lw=0.6, color=colour)
            label(rate, "time (ms)" if row == count - 1 else None, None if column else "Hz")
        axes[4 * row + 2].set_ylim(bottom=0)
    return figure


def _spectra(
    frequencies: Float[np.ndarray, " frequencies"], spectra: Mapping[str, Sequence[np.ndarray]]
) -> Figure:
    columns = min(len(spectra), 3)
    rows = -(-len(spectra) // columns)
    figure, axes = panels(rows, columns, size=(8, 0.3 + 2.3 * rows), sharey=True)
    for number, (panel, (name, sides)) in enumerate(zip(axes, spectra.items(), strict=False)):
        for power, (title, colour) in zip(sides, _SIDES, strict=True):
            power = np.maximum(power, 0.01)
            panel.fill_between(
                frequencies, power.min(0), power.max(0), color=colour, alpha=0.2, lw=0
            )
            panel.loglog(frequencies, power.mean(axis=0), color=colour, lw=1.2, label=title)
        label(panel, "frequency (Hz)", None if number % columns else "power over chance", name)
    for panel in axes[len(spectra) :]:
        panel.set_axis_off()
    legend(axes[0])
    return figure


def reduction_page(
    scores: Document,
    runs: Runs,
    frequencies: Float[np.ndarray, " frequencies"],
    spectra: Mapping[str, Sequence[np.ndarray]],
) -> str:
    drives = next(iter(runs.values()))[0]
    drawn = {drive: data_uri(rasters(runs, drive)) for drive in drives}
    power = data_uri(_spectra(frequencies, spectra))
    return render("reduction.html", scores=scores, rasters=drawn, spectra=power)
