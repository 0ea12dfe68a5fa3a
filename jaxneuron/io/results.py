"""The folder that holds the results of a fit or a netlet."""

import itertools
import shutil
from collections.abc import Callable
from pathlib import Path

import jax

from ..core.files import PathLike, json_text, write_together
from ..core.types import Document
from ..neurons.base import AbstractNeuron
from .model_file import model_text

RESULT_FILES = ("model.json", "scores.json", "netlet.json", "report.html")
_NO_REPORT = "<!doctype html><title>No report</title><p>The report could not be drawn.</p>\n"


def save_results(
    folder: PathLike,
    model: AbstractNeuron,
    scores: tuple[str, Document],
    draw_report: Callable[[], str],
) -> None:
    """Write the model, the named file of scores and the report. Of several processes, one does."""
    if jax.process_index() != 0:
        return
    name, document = scores
    texts = {"model.json": model_text(model), name: json_text(document), "report.html": _NO_REPORT}
    try:
        texts["report.html"] = draw_report()
    finally:
        # The model is what took the time, so it is kept even if drawing fails.
        write_together(folder, texts)


def keep_earlier(folder: PathLike) -> Path | None:
    """Copy any results in `folder` to a new folder such as `earlier/1`, and return that."""
    files = [file for name in RESULT_FILES if (file := Path(folder, name)).is_file()]
    if not files:
        return None
    places = (Path(folder, "earlier", str(number)) for number in itertools.count(1))
    kept = next(place for place in places if not place.exists())
    kept.mkdir(parents=True)
    for file in files:
        shutil.copy2(file, kept)
    return kept
