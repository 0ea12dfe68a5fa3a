"""The levels of a current that is made of steps, even where it was recorded with noise."""

import itertools
from typing import NamedTuple

import numpy as np

from ..core.types import Samples
from .recording import Sweep
from .signals import is_clear, robust_spread
from .stimulus import smoothed

# In ms: the shortest plateau, and the time before and after a spike in which it may have left a
# trace in the current.
_SHORTEST, _BEFORE_SPIKE, _AFTER_SPIKE = 4.0, 2.0, 6.0
# Two levels differ by at least this many pA, and this share of the distance between the extremes.
_LEAST_CHANGE, _LEAST_FRACTION = 2.0, 0.04
# And by this many times what the noise would leave in their means.
_OVER_NOISE = 4.0
# A current with more levels than this is a train, a ramp or noise.
_MOST_LEVELS = 8
# A level is the holding current again if it is within this fraction of the step that follows it.
_SAME_FRACTION = 0.2


class Plateau(NamedTuple):
    start: float
    stop: float
    level: float
    """In pA."""

    @property
    def length(self) -> float:
        return self.stop - self.start


class SquareStep(NamedTuple):
    """A step away from a sweep's holding current."""

    sweep: Sweep
    quiet_from: float
    """When the baseline before it began."""
    start: float
    stop: float
    amplitude: float
    """In pA, above the holding current."""

    @property
    def length(self) -> float:
        return self.stop - self.start

    @property
    def spikes(self) -> Samples:
        times = self.sweep.spike_times
        return times[(times >= self.start) & (times <= self.stop)]

    @property
    def rate(self) -> float:
        return 1000 * len(self.spikes) / self.length


def _best_split(values: Samples, shortest: int) -> int:
    """Return the place at which two means, one on either side, fit the values best."""
    places = np.arange(shortest, len(values) - shortest + 1)
    sums = np.cumsum(values - values.mean())[places - 1]
    return int(places[np.argmax(sums**2 / (places * (len(values) - places)))])


def plateaus(sweep: Sweep) -> list[Plateau]:
    """Return the levels of the sweep's current in order, or none if it is not made of a few."""
    if sweep.kind != "steps":
        return []
    spikes = np.zeros(0) if sweep.spikes is None else sweep.spikes
    kept = np.flatnonzero(is_clear(sweep.time, spikes, _BEFORE_SPIKE, _AFTER_SPIKE))
    # A cell that fires too fast to leave anything clear has its artefacts averaged out instead.
    kept = kept if 2 * len(kept) > len(sweep.current) else np.arange(len(sweep.current))
    values, shortest = sweep.current[kept], max(1, round(_SHORTEST / sweep.dt))
    least = max(_LEAST_CHANGE, _LEAST_FRACTION * np.ptp(np.quantile(values, [0.01, 0.99])))
    edges, pending = [0, len(values)], [(0, len(values))]
    while pending and len(edges) <= _MOST_LEVELS + 1:
        first, last = pending.pop()
        if last - first < 2 * shortest:
            continue
        split = first + _best_split(values[first:last], shortest)
        sides = values[first:split], values[split:last]
        # Successive samples share their noise, so it is judged from means over a short plateau.
        changes = np.diff(smoothed(values[first:last], sweep.dt, _SHORTEST))
        scatter = (
            _OVER_NOISE * robust_spread(changes[:-1]) * np.sqrt(shortest / min(map(len, sides)))
        )
        if abs(sides[0].mean() - sides[1].mean()) > max(least, scatter):
            edges.append(split)
            pending += [(first, split), (split, last)]
    if pending:
        return []
    edges.sort()
    times = np.append(kept, len(sweep.current))[edges] * sweep.dt
    levels = [float(part.mean()) for part in np.split(values, edges[1:-1])]
    return [Plateau(*row) for row in zip([0.0, *times[1:-1]], times[1:], levels, strict=True)]


def square_steps(sweep: Sweep) -> list[SquareStep]:
    """Return each step of injected current that sets out from the sweep's first level."""
    found = [] if sweep.score_from or sweep.conductance is not None else plateaus(sweep)
    return [
        SquareStep(sweep, before.start, step.start, step.stop, step.level - before.level)
        for before, step in itertools.pairwise(found)
        if abs(before.level - found[0].level) < _SAME_FRACTION * abs(step.level - before.level)
    ]
