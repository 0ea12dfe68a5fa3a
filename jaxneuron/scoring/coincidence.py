"""The coincidence factor of Kistler, Gerstner and van Hemmen (1997)."""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from ..core.checks import positive
from ..core.types import SpikeTimes

# Spikes a whole window apart coincide, whatever rounding did to them.
_WINDOW_ROUNDING = 1 + 1e-9


def matched(data: SpikeTimes, model: SpikeTimes, window: float) -> SpikeTimes:
    """Return the most of `data` that have a partner within `window`, each used once."""
    found, position, reach = [], 0, window * _WINDOW_ROUNDING
    # Taking the earliest partner achieves the most.
    for time in data:
        while position < len(model) and model[position] < time - reach:
            position += 1
        if position < len(model) and model[position] <= time + reach:
            found.append(time)
            position += 1
    return np.array(found)


def neighbours(times: SpikeTimes, train: SpikeTimes, window: float) -> Int[np.ndarray, " times"]:
    """Return how many spikes of the sorted `train` lie within `window` of each of `times`."""
    reach = window * _WINDOW_ROUNDING
    return np.searchsorted(train, times + reach, "right") - np.searchsorted(train, times - reach)


def chance_of_match(spikes: int, duration: float, window: float) -> float:
    """Return the chance that a given time lies within `window` of one of so many random spikes."""
    return min(2 * window * spikes / duration, 1.0)


def from_counts(
    matches: ArrayLike, data: ArrayLike, model: ArrayLike, by_chance: ArrayLike
) -> Float[np.ndarray, "..."]:
    """Return the coincidence factor from counts that may be summed over sweeps.

    `by_chance` is the number of matches that chance would give. It must be worked out sweep by
    sweep, or a model would be credited with timing for knowing in which sweeps the cell fires.
    """
    matches, data, model = (np.asarray(count, float) for count in (matches, data, model))
    with np.errstate(divide="ignore", invalid="ignore"):
        chance = np.where(data > 0, by_chance / data, 0.0)
        factor = (matches - by_chance) / (0.5 * (data + model) * (1 - chance))
    return np.where(data + model == 0, 1.0, np.where(chance >= 1, 0.0, factor))


def coincidence_factor(
    data: ArrayLike, model: ArrayLike, duration: float, window: float = 2.0
) -> float:
    """Return the coincidence factor of two spike trains: 1 if they match, about 0 by chance.

    Two empty trains give 1 and one empty train gives 0, as does a model so fast that everything
    coincides by chance.

    Args:
        data: The reference's spike times in ms. Infinite padding is ignored.
        model: The predicted spike times.
        duration: Of both trains, in ms.
        window: Two spikes coincide if they are at most this many ms apart.

    Examples:
        >>> round(jn.coincidence_factor([10.0, 50.0], [11.0, 49.0], duration=100.0), 2)
        1.0
    """
    trains = [np.sort(np.asarray(train, float).ravel()) for train in (data, model)]
    first, second = (train[np.isfinite(train)] for train in trains)
    duration, window = positive("duration", duration), positive("window", window)
    matches = len(matched(first, second, window))
    by_chance = len(first) * chance_of_match(len(second), duration, window)
    return float(from_counts(matches, len(first), len(second), by_chance))
