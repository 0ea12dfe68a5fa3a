"""Thresholds and curves of a cell that is slow to simulate, from a few short runs."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from ..analysis.classes import classify
from ..analysis.excitability import REBOUND_END, RefractoryCurve
from ..analysis.probes import END, ONSET, OUT_OF_REACH, NeverFiresError, Probe, Pulse
from .excitability import Excitability, Rates, Rebounds

Levels = Float[np.ndarray, " levels"]

# A search starts at a usual rheobase (pA), and widens by this factor up to these limits.
_FIRST_GUESS, _WIDENING, _WEAKEST, _STRONGEST = 100.0, 4.0, 1e-3, 1e6
# Two levels a round suit two cores. Three rounds narrow a factor of 4 to 5%.
_AT_ONCE, _ROUNDS = 2, 3
# In ms: a step long enough to show repetitive firing, and the wait for a spike after a pulse.
_STEP, _AFTER_PULSE = 500.0, 30.0
# In ms: where a refractory curve bends. Its ratios are sought within these, to a tenth.
_INTERVALS, _RATIOS, _BISECTIONS = (5.0, 10.0, 20.0, 50.0), (0.25, 8.0), 5
_FIRST_PULSE = 1.5
# Shares of the strongest step.
_LEVELS = (0.35, 0.5, 1.0)


def _least(fires: Callable[[Levels], Bool[np.ndarray, " levels"]], guess: float) -> float | None:
    """The least level that fires; 0 if even the weakest does."""
    low, high, levels = 0.0, np.inf, guess * np.array([1.0, _WIDENING])
    rounds = 0
    while True:
        firing = fires(levels)
        high = min([high, *levels[firing]])
        low = max([low, *levels[~firing & (levels < high)]])
        if low > _STRONGEST or high < _WEAKEST:
            return None if low else 0.0
        if rounds == _ROUNDS:
            return float(high)
        if low and high < np.inf:
            levels, rounds = np.geomspace(low, high, _AT_ONCE + 2)[1:-1], rounds + 1
        else:
            factors = _WIDENING ** np.arange(1, _AT_ONCE + 1)
            levels = low * factors if low else high / factors


def least_step(probe: Probe, spikes: int, length: float, guess: float) -> float | None:
    def fires(levels: Levels) -> np.ndarray:
        trains = probe([Pulse(levels, ONSET, ONSET + length)], ONSET + length + _AFTER_PULSE)
        return np.array([np.sum(train >= ONSET) >= spikes for train in trains])

    return _least(fires, guess)


def scale_of(probe: Probe) -> float:
    """The step that starts repetitive firing, or else gives one spike more than rest does."""
    (unprovoked,) = probe([Pulse(0.0, 0.0, 0.0)], ONSET + _STEP + _AFTER_PULSE)
    own = int(np.sum(unprovoked >= ONSET))
    # A strong step can block a cell after its first spike, so the search comes from below.
    if not (first := least_step(probe, 2 * own + 1, _STEP, _FIRST_GUESS)):
        raise NeverFiresError("The model never fires under a step of up to 1 uA.")
    (train,) = probe([Pulse(2 * first, ONSET, ONSET + _STEP)], ONSET + _STEP)
    if len(train) > 2 * own + 1:
        return first
    repetitive = least_step(probe, 2 * own + 2, _STEP, 2 * first)
    return repetitive if repetitive and repetitive < OUT_OF_REACH * first else first


def _refractory(probe: Probe, width: float, guess: float) -> RefractoryCurve | None:
    if not (threshold := least_step(probe, 1, width, guess)):
        return None
    gaps, first = np.array(_INTERVALS), Pulse(_FIRST_PULSE * threshold, ONSET, ONSET + width)
    duration = ONSET + gaps.max() + _AFTER_PULSE
    (alone,) = probe([first], duration)
    low, high = (np.full(len(gaps), ratio) for ratio in _RATIOS)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        trains = probe(
            [first, Pulse(middle * threshold, ONSET + gaps, ONSET + gaps + width)], duration
        )
        fires = np.array([len(train) > len(alone) for train in trains])
        low, high = np.where(fires, low, middle), np.where(fires, middle, high)
    return RefractoryCurve(gaps, np.where(high < max(_RATIOS), high, np.inf), threshold)


def probed(probe: Probe, strongest: float, class_at: float, pulse: float) -> Excitability:
    """`pulse` is near the threshold for 1 ms."""
    levels = np.sort([class_at, *(strongest * np.array(_LEVELS))])
    trains = probe([Pulse(levels, ONSET, END)], END)
    rates = Rates.of(levels, trains)
    name, _ = classify(trains[int(np.searchsorted(levels, class_at))], ONSET, END)
    refractory, rebounds = (
        _refractory(probe, 1.0, pulse / 2),
        Rebounds.of(probe, strongest, REBOUND_END),
    )
    return Excitability(strongest, class_at, rates, name, refractory, rebounds)
