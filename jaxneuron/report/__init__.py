"""Figures and HTML pages. Results reach these by name through `core.display`."""

from .analyses import analysis, overview
from .networks import activity, animation, netlet_rasters, save_netlet, snapshots
from .pages import fit_summary, model_table, save_fit, trace_table
from .style import save_figure
from .traces import model, overlay, recording, trace

__all__ = [
    "activity",
    "analysis",
    "animation",
    "fit_summary",
    "model",
    "model_table",
    "netlet_rasters",
    "overlay",
    "overview",
    "recording",
    "save_figure",
    "save_fit",
    "save_netlet",
    "snapshots",
    "trace",
    "trace_table",
]
