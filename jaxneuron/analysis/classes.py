"""Naming a step response. The rules look only at spike times."""

from __future__ import annotations

import dataclasses
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..neurons.base import AbstractNeuron
from ..solve.simulate import simulate
from ..solve.trace import Trace
from ..stepping.ode import FINE_STEP
from ..stimuli.formulas import Step
from .excitability import current_scale
from .figure import AbstractDrawable
from .probes import END, ONSET, Pulse, probe_of

if TYPE_CHECKING:
    from ..report.style import Panel

# A burst ends with a gap this many times any before it; adaptation is never so abrupt.
_ABRUPT = 2.8
# A pause exceeds this mix of the burst's longest gap and the first pause, or this fraction of that.
_OVER_BURST, _OF_FIRST_PAUSE, _NEAR_FIRST_PAUSE = 1.6, 0.2, 0.7
# A later gap within this factor of the first burst's belongs to a burst too.
_BURST_LIKE = 1.5
# Firing has settled once late gaps span less than this fraction of their median.
_SETTLED = 0.3
# A real cell jitters, and is regular while they scatter by less than this fraction of their mean.
_REGULAR = 0.2
# The pause after a burst overshoots the settled gap by at least this factor.
_OVERSHOOT = 1.08
# Gaps must change by more than this share, and this many ms, to count as having changed.
_CHANGE, _LEAST_ADAPTATION = 0.05, 5.0
# The default steps, as multiples of the onset of firing.
_LEVELS = np.linspace(1.5, 5.5, 17)


def _opening_burst(gaps: np.ndarray) -> int:
    """Return how many gaps belong to a first burst: a run of short ones that ends abruptly."""
    abrupt = np.flatnonzero(gaps[1:] > _ABRUPT * np.maximum.accumulate(gaps)[:-1])
    return int(abrupt[0]) + 1 if len(abrupt) else 0


def _grouped(gaps: np.ndarray, opening: int, settled: bool) -> str:
    """Return the class of a train whose first `opening` gaps form a burst."""
    pauses = gaps > min(
        _OVER_BURST * gaps[:opening].max() + _OF_FIRST_PAUSE * gaps[opening],
        _NEAR_FIRST_PAUSE * gaps[opening],
    )
    sizes = np.diff(np.flatnonzero(np.r_[True, pauses, True]))
    if settled:
        more = (gaps[opening:] < _BURST_LIKE * gaps[:opening].max()).any()
        return "intrinsic bursting 2" if more else "intrinsic bursting 1"
    later = sizes[1:-1]
    if len(later) >= 2 and np.all(np.diff(later) <= 0) and later[0] > later[-1]:
        return "intrinsic bursting 2"
    if len(later) < 2 or (np.ptp(later[len(later) // 2 :]) <= 1 and later.min() > 1):
        return "continuous bursting"
    return "stuttering" if later.max() > 2 else "irregular"


def classify(spikes: ArrayLike, start: float, stop: float) -> tuple[str, str | None]:
    """Return the firing class and the onset of a response to a step from `start` to `stop` ms.

    Classes: silent, transient (stops within the first third), regular (adapting), fast (not
    adapting), intrinsic bursting 1 and 2, continuous bursting, stuttering, irregular. Onsets:
    constant, burst, delayed.

    Args:
        spikes: The spike times in ms.
        start: When the step began.
        stop: When it ended.
    """
    spikes = np.asarray(spikes, float)
    spikes = spikes[(spikes >= start) & (spikes <= stop)]
    if len(spikes) == 0:
        return "silent", None
    gaps = np.diff(spikes)
    if len(gaps) < 2 or spikes[-1] < start + (stop - start) / 3:
        return "transient", "burst" if len(gaps) > 1 else "constant"
    late = gaps[min(len(gaps) - 2, int(np.sum(spikes[1:] < (start + stop) / 2))) :]
    settled = bool(np.ptp(late) < _SETTLED * np.median(late))
    opening = _opening_burst(gaps)
    # Adaptation lengthens gaps towards their final value; the pause after a burst overshoots it.
    if opening and (not settled or gaps.max() > _OVERSHOOT * late.max()):
        return _grouped(gaps, opening, settled), "burst"
    onset = "delayed" if spikes[0] - start > 2 * np.median(gaps) else "constant"
    if np.std(late) < _REGULAR * np.mean(late) or np.all(gaps[1:] > (1 - _CHANGE) * gaps[:-1]):
        adapts = np.median(late) > max((1 + _CHANGE) * gaps[0], gaps[0] + _LEAST_ADAPTATION)
        return "regular" if adapts else "fast", onset
    return "irregular", onset


@dataclasses.dataclass(frozen=True)
class FiringClass(AbstractDrawable):
    """A cell's class and onset, with the step that shows them."""

    name: str
    onset: str | None
    current: float
    trace: Trace

    def panels(self) -> list[Panel]:
        from ..report.traces import trace_panel

        return [trace_panel(self.trace, f"{self.name.capitalize()} at {self.current:.4g} pA")]


def firing_class(model: AbstractNeuron, current: float | None = None) -> FiringClass:
    """Return the class under a 1 s step of `current` pA.

    By default steps from 1.5 to 5.5 times the onset of firing are tried. An intrinsic burst shows
    only in part of that range, so the weakest step that gives one decides; else the commonest
    class does.

    Args:
        model: The cell.
        current: The one step to try, in pA.

    Returns:
        The class and onset as `classify` names them, with the current and the trace that show them.
    """
    levels = current_scale(model) * _LEVELS if current is None else np.array([current])
    trains = probe_of(model)([Pulse(levels, ONSET, END)], END)
    verdicts = [classify(train, ONSET, END) for train in trains]
    names = [name for name, _ in verdicts]
    firing = [name for name in names if name not in ("silent", "transient")]
    intrinsic = [name for name in names if name.startswith("intrinsic")]
    ((commonest, _),) = Counter(firing or names).most_common(1)
    name = intrinsic[0] if len(intrinsic) > 1 else commonest
    showing = [k for k, other in enumerate(names) if other == name]
    chosen = showing[len(showing) // 2]
    trace = simulate(
        model.without_noise(), Step(levels[chosen], ONSET, END), END, dt=FINE_STEP, throw=False
    )
    _, onset = verdicts[chosen]
    return FiringClass(name, onset, float(levels[chosen]), trace)
