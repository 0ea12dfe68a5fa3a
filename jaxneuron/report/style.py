"""The look of every figure."""

import base64
import io
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.errors import InputError
from ..system.files import PathLike, replacing

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
REFERENCE, MODEL, INPUT = "#222222", "#D55E00", "#0072B2"

# In inches: the width of a stack of panels, and its margins for the labels of the axes.
_STACK_WIDTH, _LEFT, _RIGHT, _BELOW = 8.0, 0.9, 0.25, 0.55

Panel: TypeAlias = Callable[[Axes], None]


class _NotebookFigure(Figure):
    """Shows itself in a notebook without pyplot and its global state."""

    def _repr_png_(self) -> bytes:
        return png(self)


def panels(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.4, 3.4), **options: Any
) -> tuple[Figure, list[Axes]]:
    """Return a figure and its axes as a flat list."""
    figure = _NotebookFigure(figsize=size, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    return figure, [_styled(panel) for panel in grid.flat]


def stacked_panels(rows: Sequence[tuple[float, float]]) -> tuple[Figure, list[Axes]]:
    """Return a column of panels, each given as the gap above it and its height in inches.

    An automatic layout measures every label twice, which takes seconds for so many panels.
    """
    top = total = sum(gap + height for gap, height in rows) + _BELOW
    figure, axes = _NotebookFigure(figsize=(_STACK_WIDTH, total)), []
    left, width = _LEFT / _STACK_WIDTH, 1 - (_LEFT + _RIGHT) / _STACK_WIDTH
    for gap, height in rows:
        top -= gap + height
        axes.append(_styled(figure.add_axes((left, top / total, width, height / total))))
    return figure, axes


def _styled(panel: Axes) -> Axes:
    panel.spines[["top", "right"]].set_visible(False)
    panel.set_prop_cycle(color=COLOURS)
    return panel


def label(axes: Axes, x: str | None = None, y: str | None = None, title: str | None = None) -> None:
    """Users' text may hold `$`, so none of it is read as mathematics."""
    axes.set_xlabel(x or "", parse_math=False)
    axes.set_ylabel(y or "", parse_math=False)
    if title:
        axes.set_title(title, loc="left", fontsize=10, parse_math=False)


def legend(axes: Axes, **options: Any) -> None:
    for text in axes.legend(**{"frameon": False, "fontsize": 8, **options}).get_texts():
        text.set_parse_math(False)


def shades(count: int) -> list[tuple[float, ...]]:
    return [matplotlib.colormaps["viridis"](0.85 * k / max(count - 1, 1)) for k in range(count)]


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return buffer.getvalue()


def data_uri(figure: Figure) -> str:
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()


def save_figure(figure: Figure, path: PathLike) -> None:
    with replacing(path) as scratch:
        if scratch.suffix.lower() not in (".png", ".pdf", ".svg", ".jpg"):
            raise InputError(f"{path}: figures are written as .png, .pdf, .svg or .jpg.")
        figure.savefig(scratch, dpi=130)
