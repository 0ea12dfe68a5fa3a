"""The shape of a run: everything that must be known before it is compiled."""

import dataclasses

from ..core.checks import steps_within
from ..stepping.recorder import Recorder

MOST_STEPS = 2**31 - 1
SHORTEST_ALLOWANCE = 16.0
"""A run has room for a spike per ms, and even the shortest for a burst of this many."""


@dataclasses.dataclass(frozen=True)
class Plan:
    duration: float
    dt: float | None
    sample_every: float
    max_spikes: int
    max_steps: int
    recorder: Recorder
    cells: int
    until: float
    """A time at or after the run's end, to which noise is drawn."""

    @property
    def samples(self) -> int:
        return steps_within(self.duration, self.sample_every) + 1

    @property
    def longest_bin(self) -> float:
        """The longest stretch, in ms, for which room for two spikes is enough."""
        return max(self.duration, SHORTEST_ALLOWANCE) / self.max_spikes
