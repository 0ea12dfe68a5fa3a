"""The shape of a run: everything that must be known before it is compiled."""

import dataclasses

from ..core.checks import steps_to_cover, steps_within
from ..stepping.recorder import Recorder
from ..stepping.surrogate import Surrogate

SHORTEST_ALLOWANCE = 16.0
"""A run has room for a spike per ms, and even the shortest for a burst of this many."""
# In ms. It bounds the iterations that a map takes in one step.
_LONGEST_STEP = 1.0


@dataclasses.dataclass(frozen=True)
class Plan:
    duration: float
    dt: float | None
    sample_every: float
    max_spikes: int
    max_steps: int
    recorder: Recorder
    cells: int
    surrogate: Surrogate | None = None
    most_iterations: int | None = None
    """Of a map in one step, where that is known and an accelerator would wait for a loop."""
    run_iterations: int | None = None
    """More than a map takes in the whole run, where that is known and spikes arrive."""

    @property
    def samples(self) -> int:
        return steps_within(self.duration, self.sample_every) + 1

    @property
    def longest_bin(self) -> float:
        """The longest stretch, in ms, for which room for two spikes is enough."""
        return max(self.duration, SHORTEST_ALLOWANCE) / self.max_spikes

    @property
    def longest_step(self) -> float:
        """The longest step, in ms, that fits into a bin and evenly between the samples."""
        longest = min(self.longest_bin, _LONGEST_STEP)
        return self.sample_every / steps_to_cover(self.sample_every, longest)
