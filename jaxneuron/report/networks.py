"""Figures of a network's spikes."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ..core.errors import InputError
from ..system.files import PathLike, replacing
from .shapes import SpikesLike
from .style import COLOURS, label, panels

# A raster of more cells is a smear, and an animation of more images fills the memory.
_MOST_CELLS, _MOST_IMAGES = 400, 2000


def rasters(populations: Mapping[str, SpikesLike]) -> Figure:
    count = len(populations)
    figure, axes = panels(
        count + 1, size=(7, 1.8 + 1.8 * count), sharex=True, height_ratios=[2] * count + [1]
    )
    for index, (name, spikes) in enumerate(populations.items()):
        colour, (cells, times) = COLOURS[index % len(COLOURS)], spikes.events()
        shown = cells % -(-spikes.size // _MOST_CELLS) == 0
        axes[index].plot(times[shown], cells[shown], ".", ms=1.5, color=colour, rasterized=True)
        label(axes[index], y="cell", title=name)
        axes[-1].plot(*spikes.population_rate(), lw=0.9, color=colour)
    label(axes[-1], "time (ms)", "rate (Hz)")
    return figure


def snapshots(spikes: SpikesLike, times: Sequence[float]) -> Figure:
    figure, axes = panels(1, len(times), size=(2.4 * len(times), 2.7))
    for panel, time in zip(axes, times, strict=True):
        panel.imshow(spikes.snapshot(time), cmap="magma", vmin=0, vmax=1)
        panel.set_axis_off()
        label(panel, title=f"{time:g} ms")
    return figure


def animation(spikes: SpikesLike, path: PathLike, every: float) -> None:
    from PIL import Image

    if Path(path).suffix.lower() != ".gif" or not every > spikes.duration / _MOST_IMAGES:
        raise InputError(f"An animation is a .gif file of at most {_MOST_IMAGES} frames.")
    colours = matplotlib.colormaps["magma"]
    first, *rest = [
        Image.fromarray(colours(spikes.snapshot(time), bytes=True)).resize(
            (384, 384), Image.Resampling.NEAREST
        )
        for time in spikes.began + np.arange(0, spikes.duration, every)
    ]
    with replacing(path) as scratch:
        first.save(scratch, "GIF", save_all=True, append_images=rest, duration=60, loop=0)
