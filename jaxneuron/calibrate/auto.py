"""The cheap models that `auto` tries."""

from collections.abc import Sequence
from typing import NamedTuple

from ..recordings.recording import Sweep
from ..recordings.stimulus import STEADY_KINDS
from .gif.ticks import is_simulated
from .methods.choose import are_real_steps

AUTO = "auto"
GOOD_ENOUGH = 0.9
"""Once a model reaches this coincidence on validation data, no dearer one is worth fitting."""
# A learned model has many weights, and needs this many spikes under fluctuating input.
_ENOUGH_TO_LEARN = 100


class Shortlist(NamedTuple):
    """Names from the catalogue. A simple model is always among the first."""

    first: Sequence[str]
    dearer: Sequence[str] = ()
    """Fitted only if none of the first is good enough, or if accuracy is preferred."""


def suited_to(training: Sequence[Sweep], wants_cheapest: bool) -> Shortlist:
    """With `wants_cheapest`, models are added that are seldom the most accurate."""
    cheapest = ["izhikevich"] if wants_cheapest else []
    if any(sweep.voltage is None for sweep in training):
        return Shortlist(["adex", "mat", *cheapest])
    spikes = sum(len(s.scored_spikes) for s in training if s.kind not in STEADY_KINDS)
    if are_real_steps(training):
        return Shortlist(["cortical", "adex", *cheapest])
    if spikes < _ENOUGH_TO_LEARN:
        return Shortlist(["adex", "gif:learned", *cheapest])
    if is_simulated(training):
        return Shortlist(["learned-map", "adex", *cheapest], ["gif:learned"])
    return Shortlist(["gif:learned", "gif:classic", "adex", *(cheapest and ["learned-map"])])
