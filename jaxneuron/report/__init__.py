"""Figures and HTML pages. Results reach these by name through `core.display`."""

from .analyses import analysis, overview
from .pages import fit_summary, model_table, save_fit, trace_table
from .style import save_figure
from .traces import model, overlay, recording, trace

__all__ = [
    "analysis",
    "fit_summary",
    "model",
    "model_table",
    "overlay",
    "overview",
    "recording",
    "save_figure",
    "save_fit",
    "trace",
    "trace_table",
]
