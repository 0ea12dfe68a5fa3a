"""Naming a step response. The rules look only at spike times."""

import dataclasses
from collections import Counter
from typing import Any

import numpy as np

from ..neurons.base import AbstractNeuron
from ..solve.simulate import simulate
from ..stimuli.formulas import Step
from .excitability import ONSET, current_scale, probe
from .figure import Drawable


def _opening_burst(gaps: np.ndarray) -> int:
    """How many gaps belong to a first burst: a run of short ones that ends abruptly."""
    abrupt = np.flatnonzero(gaps[1:] > 2.8 * np.maximum.accumulate(gaps)[:-1])
    return int(abrupt[0]) + 1 if len(abrupt) else 0


def _grouped(gaps: np.ndarray, opening: int, settled: bool) -> str:
    """The class of a train whose first `opening` gaps form a burst."""
    pauses = gaps > min(1.6 * gaps[:opening].max() + 0.2 * gaps[opening], 0.7 * gaps[opening])
    sizes = np.diff(np.flatnonzero(np.r_[True, pauses, True]))
    if settled:
        more = (gaps[opening:] < 1.5 * gaps[:opening].max()).any()
        return "intrinsic bursting 2" if more else "intrinsic bursting 1"
    later = sizes[1:-1]
    if len(later) >= 2 and np.all(np.diff(later) <= 0) and later[0] > later[-1]:
        return "intrinsic bursting 2"
    if len(later) < 2 or (np.ptp(later[len(later) // 2 :]) <= 1 and later.min() > 1):
        return "continuous bursting"
    return "stuttering" if later.max() > 2 else "irregular"


def classify(spikes: Any, start: float, stop: float) -> tuple[str, str | None]:
    """The firing class and the onset of a response to a step from `start` to `stop` ms.

    Classes: silent, transient (stops within the first third), regular (adapting), fast (not
    adapting), intrinsic bursting 1 and 2, continuous bursting, stuttering, irregular. Onsets:
    constant, burst, delayed.
    """
    spikes = np.asarray(spikes, float)
    spikes = spikes[(spikes >= start) & (spikes <= stop)]
    if len(spikes) == 0:
        return "silent", None
    gaps = np.diff(spikes)
    if len(gaps) < 2 or spikes[-1] < start + (stop - start) / 3:
        return "transient", "burst" if len(gaps) > 1 else "constant"
    late = gaps[min(len(gaps) - 2, int(np.sum(spikes[1:] < (start + stop) / 2))) :]
    settled = bool(np.ptp(late) < 0.3 * np.median(late))
    opening = _opening_burst(gaps)
    # Adaptation lengthens gaps towards their final value; the pause after a burst overshoots it.
    if opening and (not settled or gaps.max() > 1.08 * late.max()):
        return _grouped(gaps, opening, settled), "burst"
    onset = "delayed" if spikes[0] - start > 2 * np.median(gaps) else "constant"
    if settled or np.all(gaps[1:] > 0.95 * gaps[:-1]):
        adapts = np.median(late) > max(1.05 * gaps[0], gaps[0] + 5.0)
        return "regular" if adapts else "fast", onset
    return "irregular", onset


@dataclasses.dataclass(frozen=True)
class FiringClass(Drawable):
    """A cell's class and onset, with the step that shows them."""

    name: str
    onset: str | None
    current: float
    trace: Any


def firing_class(model: AbstractNeuron, current: float | None = None) -> FiringClass:
    """The class under a 1 s step of `current` pA.

    By default steps from 1.5 to 5.5 times the onset of firing are tried. An intrinsic burst shows
    only in part of that range, so the weakest step that gives one decides; else the commonest
    class does.
    """
    levels = (
        np.array([current])
        if current is not None
        else current_scale(model) * np.linspace(1.5, 5.5, 17)
    )
    stop = ONSET + 1000
    verdicts = [classify(train, ONSET, stop) for train in probe(model, (levels, ONSET, stop))]
    names = [name for name, _ in verdicts]
    firing = [name for name in names if name not in ("silent", "transient")]
    intrinsic = [name for name in names if name.startswith("intrinsic")]
    name = intrinsic[0] if len(intrinsic) > 1 else Counter(firing or names).most_common(1)[0][0]
    showing = [k for k, other in enumerate(names) if other == name]
    chosen = showing[len(showing) // 2]
    trace = simulate(model, Step(levels[chosen], ONSET, stop), stop, dt=0.025, throw=False)
    return FiringClass(name, verdicts[chosen][1], float(levels[chosen]), trace)
