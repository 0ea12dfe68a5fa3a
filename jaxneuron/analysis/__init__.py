"""Tools to understand a cell. They work on any model, and every result has a `plot`."""

from .bifurcations import bifurcations, rulkov_regions
from .clamp import gate_curves, voltage_clamp
from .excitability import fi_curve, rebound, refractory_curve, resting_state, rheobase
from .firing_class import classify, firing_class
from .phase_plane import phase_plane

__all__ = [
    "bifurcations",
    "classify",
    "fi_curve",
    "firing_class",
    "gate_curves",
    "phase_plane",
    "rebound",
    "refractory_curve",
    "resting_state",
    "rheobase",
    "rulkov_regions",
    "voltage_clamp",
]
