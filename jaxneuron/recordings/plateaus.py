"""The levels of a current that is made of steps, even where it was recorded with noise.

Edges and levels are read from the current alone, so nothing that the cell does can move a step.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ..core.types import Samples
from .recording import Sweep
from .signals import noise_of, robust_spread, running_median
from .stimulus import smoothed

# In ms: the shortest plateau. Anything briefer is a pulse, or the trace of a spike in the current.
_SHORTEST = 4.0
# Two levels differ by at least this many pA, and this share of the distance between the extremes.
_LEAST_CHANGE, _LEAST_FRACTION = 2.0, 0.04
# And by this many times what the noise would leave in their means.
_OVER_NOISE = 4.0
# A sharp edge is complete within this many ms on either side. It needs only this share, if it is
# this many times the usual change over that time.
_EDGE_MS, _EDGE_FRACTION, _EDGE_OVER_NOISE = 1.0, 0.01, 6.0
# A current with more levels than this is a train, a ramp or noise.
_MOST_LEVELS = 10
RECOVERY = 500.0
"""In ms. For this long after a step, a cell may still be answering it."""
# A pulse has fired a spike if it comes at most this many ms before it, and stands this many pA and
# this many times the noise above the current.
_PULSE_MS, _LEAST_PULSE, _PULSE_OVER_NOISE = 12.0, 100.0, 8.0
# A sweep that opens within a step charges by this many mV, for most of its first so many ms.
_CHARGING_MV, _CHARGING_MS = 1.0, 80.0
# A step is long if it lasts this fraction of the longest, as a test pulse does not.
OF_LONGEST = 0.4
# Two levels are the same if they differ by less than this fraction of the steps beside them.
_SAME_FRACTION = 0.2
# A ramp or a noise has not begun while the current stays within this share of its range. That has
# to last this many ms, or it is a part of the stimulus.
_FLAT_FRACTIONS, _FLAT_MS = (0.002, 0.03), 50.0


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
    baseline: tuple[float, float]
    """From when to when the holding current flowed before it, which may be no time at all."""
    start: float
    stop: float
    amplitude: float
    """In pA, above the holding current."""
    is_conditioned: bool = False
    """Whether it follows straight on another step, such as a test pulse."""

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


def _sharp_edges(current: Samples, values: Samples, dt: float) -> list[int]:
    """Return where `values`, which is the current without its transients, jumps."""
    reach, shortest = (max(1, round(ms / dt)) for ms in (_EDGE_MS, _SHORTEST))
    padded = np.pad(values, reach, "edge")
    change = padded[2 * reach :] - padded[: -2 * reach]
    noise = robust_spread(current[2 * reach :] - current[: -2 * reach])
    least = max(_LEAST_CHANGE, _EDGE_FRACTION * np.ptp(values), _EDGE_OVER_NOISE * noise)
    runs = np.flatnonzero(np.diff(np.r_[False, np.abs(change) > least, False])).reshape(-1, 2)
    edges: list[int] = []
    # The larger of two edges that lie close together is the step, and the other its settling.
    for first, last in sorted(
        runs[:100].tolist(), key=lambda run: -np.abs(change[slice(*run)]).max()
    ):
        edge = first + _best_split(values[first : last + 1], 1)
        is_apart = all(abs(edge - other) >= shortest for other in edges)
        if is_apart and reach // 2 <= edge <= len(values) - shortest:
            edges.append(edge)
    return sorted(edges)


def plateaus(sweep: Sweep) -> list[Plateau]:
    """Return the levels of the sweep's current in order, or none if it is not made of a few."""
    if sweep.kind != "steps":
        return []
    current, shortest = sweep.current, max(1, round(_SHORTEST / sweep.dt))
    values = running_median(current, sweep.dt, _SHORTEST)
    least = max(_LEAST_CHANGE, _LEAST_FRACTION * np.ptp(values))
    edges = [0, *_sharp_edges(current, values, sweep.dt), len(values)]
    # A step that is small beside the noise shows only in the means on either side of it.
    pending = list(itertools.pairwise(edges))
    while pending and len(edges) <= _MOST_LEVELS + 1:
        first, last = pending.pop()
        if last - first < 2 * shortest:
            continue
        split = first + _best_split(values[first:last], shortest)
        sides = values[first:split], values[split:last]
        # Successive samples share their noise, so it is judged from means over a short plateau.
        changes = np.diff(smoothed(current[first:last], sweep.dt, _SHORTEST))
        scatter = _OVER_NOISE * robust_spread(changes) * np.sqrt(shortest / min(map(len, sides)))
        if abs(np.median(sides[0]) - np.median(sides[1])) > max(least, scatter):
            edges.append(split)
            pending += [(first, split), (split, last)]
    if pending:
        return []
    edges.sort()
    levels = [float(np.median(values[first:last])) for first, last in itertools.pairwise(edges)]
    inner = zip(edges[1:-1], itertools.pairwise(levels), strict=True)
    times = [0.0, *(_edge_time(sweep, edge, sides) for edge, sides in inner), sweep.duration]
    return [Plateau(*row) for row in zip(times, times[1:], levels, strict=False)]


def _edge_time(sweep: Sweep, near: int, sides: tuple[float, float]) -> float:
    """Return when the unsmoothed current passes from one level to the next, in ms."""
    reach = max(1, round(_EDGE_MS / sweep.dt))
    first = max(near - reach, 0)
    values = np.clip(sweep.current[first : near + reach], min(sides), max(sides))
    return (first + _best_split(values, 1)) * sweep.dt


def follow_pulses(sweep: Sweep, spikes: Samples) -> Bool[np.ndarray, " spikes"]:
    """Return which of the spikes come just after a pulse that is too brief to be a plateau."""
    least = max(_LEAST_PULSE, _PULSE_OVER_NOISE * noise_of(sweep.current, sweep.dt))
    ends = np.ceil(spikes / sweep.dt).astype(int) + 1
    before = [sweep.current[max(end - round(_PULSE_MS / sweep.dt), 0) : end] for end in ends]
    return np.array([part.max() - np.median(part) > least for part in before], bool)


def _opens_in_a_step(sweep: Sweep, first: Plateau, last: Plateau) -> bool:
    """Return whether the voltage sets out as if the current had come from its last level."""
    if sweep.voltage is None:
        return False
    opening = sweep.voltage[: max(2, round(min(first.stop, _CHARGING_MS) / sweep.dt))]
    moved = np.median(opening) - opening[: max(1, round(_EDGE_MS / 2 / sweep.dt))].mean()
    return bool(moved * np.sign(first.level - last.level) > _CHARGING_MV)


def held_plateaus(sweep: Sweep, found: list[Plateau]) -> list[Plateau]:
    """Return those of a sweep's plateaus in which only the holding current flows."""
    if len(found) < 2:
        return found
    same = _SAME_FRACTION * np.abs(np.diff([plateau.level for plateau in found])).min()
    holding = found[-1 if _opens_in_a_step(sweep, found[0], found[-1]) else 0].level
    return [plateau for plateau in found if abs(plateau.level - holding) < max(same, _LEAST_CHANGE)]


def square_steps(sweep: Sweep) -> list[SquareStep]:
    """Return each step of injected current, with the time at rest that came before it."""
    if sweep.score_from or sweep.conductance is not None:
        return []
    found, steps = plateaus(sweep), []
    held = held_plateaus(sweep, found)
    for before, step in zip([None, *found], found, strict=False):
        if step not in held:
            rests = [plateau for plateau in held if plateau.stop <= step.start]
            settled = [rest for rest in rests if not rest.start or rest.length >= RECOVERY]
            rest = settled[-1] if settled else None
            baseline, level = (rest[:2], rest.level) if rest else ((0.0, 0.0), held[0].level)
            is_conditioned = before is not None and before not in held
            steps.append(SquareStep(sweep, baseline, *step[:2], step.level - level, is_conditioned))
    return steps


def plain_steps(steps: list[SquareStep]) -> list[SquareStep]:
    """Leave out the steps that follow another, if those that do not can stand for them."""
    plain = [step for step in steps if not step.is_conditioned]
    least = OF_LONGEST * max((step.length for step in steps if step.amplitude > 0), default=0.0)
    has_fired = any(len(s.spikes) and s.amplitude > 0 and s.length >= least for s in plain)
    return plain if has_fired else steps


def _flat_ends(sweep: Sweep) -> tuple[float, float]:
    """Return the times in ms at which a ramp or a noise begins and ends."""
    means = smoothed(sweep.current, sweep.dt, 1.0)
    least, most = np.ptp(means) * np.array(_FLAT_FRACTIONS)
    flat = np.clip(_OVER_NOISE * noise_of(sweep.current, sweep.dt), least, most)
    step = sweep.duration / len(means)
    ends = [step * np.argmax(np.abs(side - side[0]) > flat) for side in (means, means[::-1])]
    before, after = (float(ms) if ms >= _FLAT_MS else 0.0 for ms in ends)
    return (
        (before, sweep.duration - after)
        if before + after < sweep.duration
        else (0.0, sweep.duration)
    )


def stimulus_times(sweep: Sweep) -> list[tuple[float, float]]:
    """Return the stretches over which a rate is taken, in ms from when the sweep is scored.

    Under steps these are the strongest ones and any long one that fires the cell, without test
    pulses or pauses. A ramp or a noise counts without the flat current on either side, and a sweep
    of brief pulses counts whole.
    """
    spans = [(0.0, sweep.duration)]
    if sweep.arrivals is not None:
        return [(0.0, sweep.scored_duration)]
    held = held_plateaus(sweep, found := plateaus(sweep))
    at_rest = [within(sweep.spike_times, [(start + _PULSE_MS, stop)]) for start, stop, _ in held]
    is_pulsed = any(follow_pulses(sweep, spikes).mean() > 0.5 for spikes in at_rest if len(spikes))
    if not is_pulsed and (steps := [plateau for plateau in found if plateau not in held]):
        holding = held[0].level
        rises = [step for step in steps if step.level > holding]
        largest = max(abs(step.level - holding) for step in rises or steps)
        least = OF_LONGEST * max(step.length for step in rises or steps)
        spans = [
            (start, stop)
            for start, stop, level in rises or steps
            if abs(level - holding) >= (1 - _SAME_FRACTION) * largest
            or (stop - start >= least and len(within(sweep.spike_times, [(start, stop)])))
        ]
    elif sweep.kind in ("noise", "ramps") and sweep.conductance is None:
        spans = [_flat_ends(sweep)]
    origin = sweep.score_from
    scored = [(max(start - origin, 0.0), stop - origin) for start, stop in spans if stop > origin]
    return scored or [(0.0, sweep.scored_duration)]


def within(times: Samples, spans: list[tuple[float, float]]) -> Samples:
    """Return those of the times that lie in any of the spans."""
    return times[np.any([(times >= start) & (times <= stop) for start, stop in spans], axis=0)]
