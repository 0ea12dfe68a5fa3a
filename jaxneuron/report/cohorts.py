"""The overview of many cells' fits."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..core.types import Document
from .pages import render
from .style import MODEL, REFERENCE, data_uri, label, legend, panels


def _figure(rows: Sequence[Document]) -> Figure:
    def column(name: str) -> np.ndarray:
        return np.array([row[name] for row in rows], float)

    figure, (timing, rates) = panels(1, 2, size=(8, 3.2), width_ratios=[2, 1])
    order = np.argsort(-column("coincidence"))
    places = np.arange(1, len(rows) + 1)
    low, high = (column(f"coincidence_{end}")[order] for end in ("low", "high"))
    timing.vlines(places, low, high, color=MODEL, lw=1)
    timing.plot(places, column("coincidence")[order], "o", ms=4, color=MODEL, label="model")
    if np.isfinite(own := column("reliability")).any():
        timing.plot(places, own[order], "_", ms=10, color=REFERENCE, label="cell against itself")
    timing.set(ylim=(min(0, column("coincidence").min()) - 0.03, 1.03), xticks=[])
    label(timing, "cells, best first", "coincidence factor", "Held-out spike times")
    legend(timing)
    rates.axline((0, 0), slope=1, color=REFERENCE, lw=0.6)
    rates.plot(column("reference_rate_hz"), column("model_rate_hz"), "o", ms=4, color=MODEL)
    label(rates, "cell (Hz)", "model (Hz)", "Held-out rates")
    return figure


def cohort_page(rows: Sequence[Document], is_timed: bool) -> str:
    fitted = [row for row in rows if row["status"] == "fitted"]
    median = float(np.median([row["coincidence"] for row in fitted])) if fitted else None
    figure = data_uri(_figure(fitted)) if fitted else None
    counted = None if is_timed or not fitted else np.median([r["rate_error"] for r in fitted])
    return render(
        "cohort.html", counted=counted, rows=rows, fitted=fitted, median=median, figure=figure
    )
