"""The cheap models that `auto` tries."""

from collections.abc import Sequence

from ..neurons import catalogue
from ..neurons.base import AbstractNeuron
from ..recordings.recording import Sweep

AUTO = "auto"
# A learned current has hundreds of weights, and needs this many spikes under fluctuating input.
_ENOUGH_TO_LEARN = 100


def suited_to(training: Sequence[Sweep]) -> dict[str, AbstractNeuron]:
    if any(sweep.voltage is None for sweep in training):
        names = ["adex", "mat"]
    elif (
        sum(len(s.scored_spikes) for s in training if s.kind not in ("steps", "ramps"))
        >= _ENOUGH_TO_LEARN
    ):
        names = ["gif:learned", "gif:classic"]
    else:
        names = ["adex", "gif:learned"]
    return {name: catalogue.model(name) for name in names}
