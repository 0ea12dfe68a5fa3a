"""A cell's f-I curve, refractory curve and firing class, from few runs if it is slow."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..analysis.classes import classify
from ..analysis.excitability import REBOUND_END, RefractoryCurve, paired_pulses, rebound_spikes
from ..analysis.probes import BATCH, END, LENGTH, ONSET, OUT_OF_REACH, NeverFiresError, Probe, Pulse
from ..core.errors import InputError
from ..core.types import SpikeTimes
from ..recordings.plateaus import OF_LONGEST, plain_steps, square_steps
from ..recordings.recording import Sweep

# A recorded step gives a rate if it lasts this many ms, and is long beside those that fire.
_SHORTEST_STEP = 100.0
# Rebound is sought after steps down by these shares of the strongest step up.
_REBOUND_STEPS = (0.5, 1.0)


class Rebounds(NamedTuple):
    step_pA: list[float]
    spikes: list[int]

    @classmethod
    def of(cls, probe: Probe, strongest: float, duration: float) -> "Rebounds":
        levels = -strongest * np.array(_REBOUND_STEPS)
        return cls(levels.tolist(), rebound_spikes(probe, levels, duration).tolist())


class Rates(NamedTuple):
    current_pA: list[float]
    rate_hz: list[float]

    @classmethod
    def of(cls, levels: Float[np.ndarray, " levels"], trains: Sequence[SpikeTimes]) -> "Rates":
        """Count the rates from the spikes under the usual step."""
        return cls(levels.tolist(), [round(len(train) * 1000 / LENGTH) for train in trains])


@dataclasses.dataclass(frozen=True)
class Excitability:
    strongest: float
    """The step, in pA, up to which another cell should be probed to compare with this."""
    class_at: float
    """The step at which to compare firing classes."""
    rates: Rates | None = None
    firing_class: str | None = None
    refractory: RefractoryCurve | None = None
    rebounds: Rebounds | None = None


def probed(probe: Probe, strongest: float, class_at: float, pulse_width: float) -> Excitability:
    levels: Float[np.ndarray, " levels"] = np.linspace(0, strongest, BATCH)
    trains = probe([Pulse(levels, ONSET, END)], END)
    rates = Rates.of(levels, trains)
    (train,) = probe([Pulse(class_at, ONSET, END)], END)
    name, _ = classify(train, ONSET, END)
    try:
        refractory = paired_pulses(probe, None, pulse_width)
    except InputError:  # no pulse makes it fire
        refractory = None
    return Excitability(
        strongest, class_at, rates, name, refractory, Rebounds.of(probe, strongest, END)
    )


def recorded(sweeps: Sequence[Sweep], typical: float) -> Excitability:
    """Return what a recording's own steps show."""
    steps = plain_steps([step for sweep in sweeps for step in square_steps(sweep)])
    longest = max((step.length for step in steps if len(step.spikes)), default=0.0)
    steps = [step for step in steps if step.length >= max(_SHORTEST_STEP, OF_LONGEST * longest)]
    if not steps:
        return Excitability(2 * typical, 2 * typical)
    levels = [step.sweep.holding + step.amplitude for step in steps]
    order = np.argsort(levels, kind="stable")
    rates = Rates([levels[k] for k in order], [steps[k].rate for k in order])
    top, strongest = steps[order[-1]], max(levels)
    name, _ = classify(top.sweep.spike_times, top.start, top.stop)
    return Excitability(strongest, strongest, rates, name)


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
    """Return the least level that fires; 0 if even the weakest does."""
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
    """Return the step that starts repetitive firing, or else gives one spike more than rest
    does."""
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


def probed_sparsely(probe: Probe, strongest: float, class_at: float, pulse: float) -> Excitability:
    """Probe a cell with few runs, given a `pulse` that is near its threshold for 1 ms."""
    levels = np.sort([class_at, *(strongest * np.array(_LEVELS))])
    trains = probe([Pulse(levels, ONSET, END)], END)
    rates = Rates.of(levels, trains)
    name, _ = classify(trains[int(np.searchsorted(levels, class_at))], ONSET, END)
    refractory, rebounds = (
        _refractory(probe, 1.0, pulse / 2),
        Rebounds.of(probe, strongest, REBOUND_END),
    )
    return Excitability(strongest, class_at, rates, name, refractory, rebounds)
