"""Which method a model gets."""

from collections.abc import Sequence

from ...channels.learned import LearnedCurrent
from ...neurons.base import AbstractNeuron
from ...neurons.gif import GIF
from ...neurons.learned_map import LearnedMap
from ...recordings.recording import Sweep
from ...recordings.stimulus import STEADY_KINDS
from ..gif.ticks import is_simulated
from .base import AbstractMethod, Settings
from .evolving import Evolving
from .learning import Learning
from .likelihood import Likelihood
from .searching import Searching
from .shaping import Shaping


def are_real_steps(sweeps: Sequence[Sweep]) -> bool:
    """Whether a real cell's voltage was recorded, and only steps and ramps made it fire."""
    if not sweeps or any(sweep.voltage is None for sweep in sweeps):
        return False
    every = sum(len(sweep.scored_spikes) for sweep in sweeps)
    steady = sum(len(sweep.scored_spikes) for sweep in sweeps if sweep.kind in STEADY_KINDS)
    # A stray sweep may be taken for noise where its current was recorded with interference.
    return steady >= 0.9 * every and not is_simulated(sweeps)


def method_for(
    model: AbstractNeuron, settings: Settings, training: Sequence[Sweep] = ()
) -> AbstractMethod:
    if settings.loss is None:
        if isinstance(model, LearnedMap):
            return Shaping(model, settings)
        if isinstance(model, GIF):
            if any(isinstance(part, LearnedCurrent) for part in model.currents.values()):
                return Learning(model, settings)
            if model.is_stochastic:
                return Likelihood(model, settings)
    is_default = settings.loss is None and settings.optimiser is None
    by_features = settings.loss == "features" or (is_default and are_real_steps(training))
    # A loss on spikes sees no noise, so the cell that it fits must have none.
    return (Evolving if by_features else Searching)(model.without_noise(), settings)
