"""What commands print and write."""

import contextlib
import os
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.errors import InputError
from ..core.types import Document, Progress
from ..io.model_file import keep_earlier
from ..recordings.recording import Recording
from ..system.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Output = tuple[Document, str]


def warning_lines(recording: Recording) -> list[str]:
    return [f"Warning: {text}" for text in recording.warnings]


def check_folder(folder: str) -> None:
    """Find out before a long run, not after it, that its results could not be written."""
    nearest = next(path for path in (Path(folder), *Path(folder).parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{folder}: results cannot be written there. Choose another --out.")


def make_room(folder: PathLike, options: Namespace) -> list[str]:
    """Keep the earlier results in a folder that the user did not name, and say where."""
    kept = None if options.may_replace else keep_earlier(folder)
    return [f"The results that were there before are in {kept}"] if kept else []


@contextlib.contextmanager
def progress() -> Iterator[Progress]:
    """Yield a function of the stage and the fraction done, which draws a bar if stderr is a
    terminal."""
    if not sys.stderr.isatty():
        yield lambda stage, fraction: None
        return
    from rich import console
    from rich import progress as bars

    columns = (
        bars.SpinnerColumn(),
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TimeElapsedColumn(),
    )
    with bars.Progress(*columns, console=console.Console(stderr=True), transient=True) as display:
        task = display.add_task("working", total=1.0)
        yield lambda stage, fraction: display.update(task, description=stage, completed=fraction)


def save_plot(figure: "Figure", path: str) -> str:
    from ..report.style import save_figure

    save_figure(figure, path)
    return f"Wrote {path}"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.3g}" if abs(value) < 999 else f"{value:.0f}"
    return "-" if value is None else str(value)


def table(rows: Sequence[Sequence[object]]) -> str:
    cells = [list(map(_cell, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def score_table(scores: Document) -> str:
    keys = (
        "coincidence",
        "reliability",
        "md_star",
        "reference_rate_hz",
        "model_rate_hz",
        "subthreshold_error_mV",
    )
    header = ("input", "coincidence", "cell's own", "Md*", "reference Hz", "model Hz", "error mV")
    return table(
        [header, *([kind, *(row[k] for k in keys)] for kind, row in scores["kinds"].items())]
    )
