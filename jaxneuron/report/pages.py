"""Self-contained HTML pages, and the tables that notebooks show."""

import json
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ..calibrate.result import FitResult
from ..core.component import slots
from ..io.files import PathLike, write_text
from ..io.model_file import save
from . import traces
from .style import data_uri


def _number(value: Any, pattern: str = ".2f") -> str:
    return "\N{EN DASH}" if value is None else format(value, pattern)


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("jaxneuron.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["number"] = _number


def render(template: str, **values: Any) -> str:
    return _TEMPLATES.get_template(template).render(**values)


def write_json(path: PathLike, document: Any) -> None:
    write_text(path, json.dumps(document, indent=2, allow_nan=False) + "\n")


def save_fit(result: FitResult, directory: PathLike) -> None:
    directory = Path(directory)
    # The model goes first: it is what took the time, and drawing could still fail.
    save(result.model, directory / "model.json")
    write_json(directory / "scores.json", result.scores)
    figures = {
        draw.__name__: data_uri(draw(result))
        for draw in (traces.overlay, traces.rasters, traces.curves)
    }
    units = {slot.name: slot.metadata.get("unit", "") for slot in slots(result.model)}
    page = render("fit.html", scores=result.scores, figures=figures, units=units)
    write_text(directory / "report.html", page)


def fit_summary(result: FitResult) -> str:
    return render("fit_summary.html", scores=result.scores)


def model_table(model: Any) -> str:
    rows = [
        (
            name,
            np.array2string(np.asarray(value), precision=5, threshold=6)
            + " "
            + about.get("unit", ""),
        )
        for name, value, about in slots(model)
    ]
    return render("table.html", title=type(model).__name__, rows=rows)


def trace_table(trace: Any) -> str:
    rows = [
        ("cells", " x ".join(map(str, trace.status.shape)) or "1"),
        ("samples", f"{len(trace.time)} over {float(trace.time[-1]):g} ms"),
        ("voltage", f"{float(trace.voltage.min()):.1f} to {float(trace.voltage.max()):.1f} mV"),
        ("spikes", int(trace.spike_count.sum())),
    ]
    return render("table.html", title="Trace", rows=rows)
