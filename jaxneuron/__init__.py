"""Differentiable point neurons, and calibration of cheap ones against detailed or real cells."""

from typing import TYPE_CHECKING

import lazy_loader

from .core import hooks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .neurons.base import AbstractNeuron
    from .stimuli.base import AbstractStimulus

__version__ = "0.1.0"

# The public names are those in __init__.pyi. Each loads on first use, so that the command line
# can start before JAX does.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _plot_response(
    model: "AbstractNeuron", stimulus: "AbstractStimulus | None", duration: float
) -> "Figure":
    from .analysis.excitability import typical_response

    return typical_response(model, stimulus, duration).plot()


hooks.plot_response = _plot_response
