"""Telling when two sweeps repeat one stimulus."""

from collections.abc import Callable, Sequence

import numpy as np

from ..core.types import Samples
from .recording import Sweep
from .stimulus import SMOOTHING_MS, STEADY_KINDS, smoothed

# Repeats of a noise differ by less than these shares of its spread, in shape and in mean.
_SAME_SHAPE, _SAME_MEAN = 0.15, 0.1
# Repeats of a step or ramp differ by less than this fraction of its size.
_SAME_LEVEL = 0.01
# Lengths that differ by less than this many ms are the same.
_SAME_LENGTH = 1.0
# Two noises whose changes correlate this well are one noise, perhaps shifted or scaled.
_SAME_NOISE = 0.8


def _scored_currents(a: Sweep, b: Sweep) -> tuple[Samples, Samples]:
    x, y = (smoothed(s.current[round(s.score_from / s.dt) :], s.dt, SMOOTHING_MS) for s in (a, b))
    return x[: len(y)], y[: len(x)]


def same_input(a: Sweep, b: Sweep) -> bool:
    """Whether two sweeps are repeats of one stimulus, allowing for the amplifier's noise."""
    if abs(a.scored_duration - b.scored_duration) > _SAME_LENGTH:
        return False
    # Only simulations have a conductance, and they repeat exactly.
    if not np.array_equal(np.asarray(a.conductance), np.asarray(b.conductance)):
        return False
    x, y = _scored_currents(a, b)
    if a.kind == "noise" and min(x.std(), y.std()) > 0:
        spread, difference = x.std(), x - y
        return bool(
            difference.std() < _SAME_SHAPE * spread and abs(difference.mean()) < _SAME_MEAN * spread
        )
    return bool(np.sqrt(np.mean((x - y) ** 2)) <= _SAME_LEVEL * np.abs(x).max())


def same_noise(a: Sweep, b: Sweep) -> bool:
    """Like `same_input`, but frozen noise is also itself when shifted, scaled or cut short."""
    if a.kind in STEADY_KINDS or b.kind in STEADY_KINDS:
        return same_input(a, b)
    x, y = map(np.diff, _scored_currents(a, b))
    return len(x) > 2 and bool(min(x.std(), y.std()) > 0 and np.corrcoef(x, y)[0, 1] > _SAME_NOISE)


def repeats(
    sweeps: Sequence[Sweep], same: Callable[[Sweep, Sweep], bool] = same_input
) -> list[list[int]]:
    """The sweeps' indices, grouped by stimulus."""
    groups: list[list[int]] = []
    for index, sweep in enumerate(sweeps):
        home = next((group for group in groups if same(sweeps[group[0]], sweep)), None)
        if home is None:
            groups.append([index])
        else:
            home.append(index)
    return groups
