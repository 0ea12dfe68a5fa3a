"""Tools to understand a cell. Every result has a `plot`."""

from .bifurcation_diagram import bifurcations
from .clamp import gate_curves, voltage_clamp
from .classes import classify, firing_class
from .excitability import (
    fi_curve,
    rebound,
    refractory_curve,
    resting_state,
    rheobase,
    typical_response,
)
from .phase import phase_response
from .plane import phase_plane
from .regimes import rulkov_regions

__all__ = [
    "bifurcations",
    "classify",
    "fi_curve",
    "firing_class",
    "gate_curves",
    "phase_plane",
    "phase_response",
    "rebound",
    "refractory_curve",
    "resting_state",
    "rheobase",
    "rulkov_regions",
    "typical_response",
    "voltage_clamp",
]
