"""Figures and pages for networks."""

from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from ..core.errors import InputError
from ..io.files import PathLike, replacing, write_text
from ..io.model_file import save
from .pages import render, write_json
from .style import COLOURS, MODEL, REFERENCE, data_uri, label, legend, panels

_MOST_CELLS, _MOST_FRAMES = 400, 2000


def activity(populations: dict[str, Any]) -> Figure:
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


def snapshots(spikes: Any, times: Any) -> Figure:
    figure, axes = panels(1, len(times), size=(2.4 * len(times), 2.7))
    for panel, time in zip(axes, times, strict=True):
        panel.imshow(spikes.snapshot(time), cmap="magma", vmin=0, vmax=1)
        panel.set_axis_off()
        label(panel, title=f"{time:g} ms")
    return figure


def animation(spikes: Any, path: PathLike, every: float) -> None:
    from PIL import Image

    if Path(path).suffix.lower() != ".gif" or not every > spikes.duration / _MOST_FRAMES:
        raise InputError(f"An animation is a .gif file of at most {_MOST_FRAMES} frames.")
    colours = matplotlib.colormaps["magma"]
    frames = [
        Image.fromarray(colours(spikes.snapshot(time), bytes=True)).resize(
            (384, 384), Image.Resampling.NEAREST
        )
        for time in np.arange(0, spikes.duration, every)
    ]
    with replacing(path) as scratch:
        frames[0].save(scratch, "GIF", save_all=True, append_images=frames[1:], duration=60, loop=0)


def netlet_rasters(result: Any) -> Figure:
    rows = result.scores["held_out"]
    figure, axes = panels(len(rows), 2, size=(8, 1.9 * len(rows)), sharex="row", sharey=True)
    for index, (row, waves) in enumerate(zip(rows, result.waves, strict=True)):
        for panel, wave, colour, name in zip(
            axes[2 * index :], waves, (REFERENCE, MODEL), ("reference", "model"), strict=False
        ):
            panel.plot(wave.times, wave.cells, ".", ms=1.5, color=colour)
            label(
                panel,
                "time (ms)" if row is rows[-1] else None,
                "cell",
                f"{name}, {row['weight_nS']:.3g} nS",
            )
        if waves[0].speed:
            axes[2 * index].set_xlim(0, 1.2 * result.scores["chain"]["cells"] / waves[0].speed + 60)
    return figure


def _speeds(scores: dict[str, Any]) -> Figure:
    figure, (axes,) = panels(size=(8, 3.2))
    rows = sorted(scores["fitted"] + scores["held_out"], key=lambda row: row["weight_nS"])
    for name, colour, line in (("reference", REFERENCE, "o-"), ("model", MODEL, "s--")):
        axes.plot(
            [r["weight_nS"] for r in rows],
            [r[f"{name}_speed"] for r in rows],
            line,
            color=colour,
            label=name,
        )
    for row in scores["fitted"]:
        axes.axvline(
            row["weight_nS"],
            color=COLOURS[-1],
            ls=":",
            label="fitted here" if row is scores["fitted"][0] else None,
        )
    label(axes, "the reference's weight (nS)", "wave speed (cells/ms)")
    legend(axes)
    return figure


def save_netlet(result: Any, directory: PathLike) -> None:
    directory = Path(directory)
    save(result.model, directory / "model.json")
    write_json(directory / "netlet.json", result.scores)
    figures = {
        "rasters": data_uri(netlet_rasters(result)),
        "speeds": data_uri(_speeds(result.scores)),
    }
    write_text(
        directory / "report.html", render("netlet.html", scores=result.scores, figures=figures)
    )
