"""The figures and the page of a netlet."""

from collections.abc import Sequence
from typing import TypeAlias

from matplotlib.figure import Figure

from ..core.types import Document
from .pages import render
from .shapes import WaveLike
from .style import COLOURS, MODEL, REFERENCE, data_uri, label, legend, panels

Waves: TypeAlias = Sequence[tuple[WaveLike, WaveLike]]


def rasters(scores: Document, pairs: Waves) -> Figure:
    rows = scores["held_out"]
    figure, axes = panels(len(rows), 2, size=(8, 1.9 * len(rows)), sharex="row", sharey=True)
    for index, (row, waves) in enumerate(zip(rows, pairs, strict=True)):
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
        reference, _ = waves
        if reference.speed:
            axes[2 * index].set_xlim(0, 1.2 * scores["chain"]["cells"] / reference.speed + 60)
    return figure


def _speeds(scores: Document) -> Figure:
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


def netlet_page(scores: Document, pairs: Waves) -> str:
    figures = {"rasters": data_uri(rasters(scores, pairs)), "speeds": data_uri(_speeds(scores))}
    return render("netlet.html", scores=scores, figures=figures)
