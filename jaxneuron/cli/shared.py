"""What several commands do alike."""

import contextlib
import dataclasses
import os
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ..core.errors import InputError
from ..core.types import Document, Progress
from ..io.model_file import load
from ..io.ncs import read_ncs
from ..io.neuroml import read_neuroml
from ..neurons.base import AbstractNeuron
from ..neurons.catalogue import model
from ..recordings.readers.raw import Options
from ..recordings.readers.read import read_numbered
from ..recordings.recording import Recording

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Output = tuple[Document, str]
_NEUROML = (".nml", ".xml")


def names_a_model(text: str) -> bool:
    path = Path(text)
    if path.suffix.lower() in (".json", ".in", *_NEUROML):
        return True
    with contextlib.suppress(InputError):
        return bool(model(text))
    return not path.exists() and not path.suffix and len(path.parts) == 1


def check_temperature(options: Namespace) -> None:
    """Refuse a temperature that would change nothing."""
    given = [getattr(options, name, None) or [] for name in ("model", "to", "each")]
    names = [name for one in given for name in ([one] if isinstance(one, str) else one)]
    has_neuroml = any(Path(name).suffix.lower() in _NEUROML for name in names)
    if getattr(options, "temperature", None) is not None and not has_neuroml:
        raise InputError("--temperature is for a NeuroML cell, and none is named.")


def open_model(text: str, options: Namespace) -> AbstractNeuron:
    suffix = Path(text).suffix.lower()
    if suffix == ".json":
        return load(text)
    if suffix in _NEUROML:
        return read_neuroml(text, options.temperature, options.cell)
    if suffix != ".in":
        return model(text)
    file = read_ncs(text)
    if file.skipped:
        print(f"Passed over these blocks: {', '.join(file.skipped)}.", file=sys.stderr)
    return file.cell(options.cell)


def reading_options(options: Namespace) -> Options:
    return Options(
        **{field.name: getattr(options, field.name) for field in dataclasses.fields(Options)}
    )


def open_recording(files: Sequence[str], options: Options) -> Recording:
    return read_numbered(files, options).recording


def warning_lines(recording: Recording) -> list[str]:
    return [f"Warning: {text}" for text in recording.warnings]


def check_folder(folder: str) -> None:
    """Find out before a long run, not after it, that its results could not be written."""
    nearest = next(path for path in (Path(folder), *Path(folder).parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{folder}: results cannot be written there. Choose another --out.")


@contextlib.contextmanager
def progress() -> Iterator[Progress]:
    """A function of the stage and the share done, which draws a bar if stderr is a terminal."""
    if not sys.stderr.isatty():
        yield lambda stage, share: None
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
        yield lambda stage, share: display.update(task, description=stage, completed=share)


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
