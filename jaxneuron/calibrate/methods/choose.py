"""Which method a model gets."""

from ...channels.learned import LearnedCurrent
from ...neurons.base import AbstractNeuron
from ...neurons.gif import GIF
from ...neurons.learned_map import LearnedMap
from .base import AbstractMethod, Settings
from .learning import Learning
from .likelihood import Likelihood
from .searching import Searching
from .shaping import Shaping


def method_for(model: AbstractNeuron, settings: Settings) -> AbstractMethod:
    if isinstance(model, LearnedMap) and settings.loss is None:
        return Shaping(model, settings)
    if not isinstance(model, GIF) or settings.loss is not None:
        # A loss on spike times sees no noise, so the cell that it fits must have none.
        return Searching(model.without_noise(), settings)
    if any(isinstance(part, LearnedCurrent) for part in model.currents.values()):
        return Learning(model, settings)
    return Likelihood(model, settings) if model.is_stochastic else Searching(model, settings)
