"""A cell's f-I curve, refractory curve and firing class, as far as they can be known."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..analysis.classes import classify
from ..analysis.excitability import RefractoryCurve, paired_pulses, rebound_spikes
from ..analysis.probes import BATCH, END, LENGTH, ONSET, Probe, Pulse
from ..core.errors import InputError
from ..core.types import SpikeTimes
from ..recordings.recording import Sweep

# A recorded step is where the current is in the top quarter of its range, for at least 100 ms.
_TOP, _SHORTEST_STEP = 0.25, 100.0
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
        """From the spikes under the usual step."""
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


class _StepResponse(NamedTuple):
    current: float
    rate: float
    firing_class: str


def _step_response(sweep: Sweep) -> _StepResponse | None:
    high = sweep.current > sweep.current.max() - _TOP * np.ptp(sweep.current)
    if sweep.kind != "steps" or sweep.score_from or not high.any():
        return None
    first = int(np.argmax(high))
    last = first + int(np.argmin(np.append(high[first:], False)))
    start, stop = first * sweep.dt, last * sweep.dt
    if stop - start < _SHORTEST_STEP:
        return None
    inside = np.sum((sweep.spike_times >= start) & (sweep.spike_times <= stop))
    name, _ = classify(sweep.spike_times, start, stop)
    return _StepResponse(
        float(np.median(sweep.current[first:last])), float(1000 * inside / (stop - start)), name
    )


def recorded(sweeps: Sequence[Sweep], typical: float) -> Excitability:
    """What a recording's own steps show."""
    steps = sorted(step for step in map(_step_response, sweeps) if step)
    if not steps:
        return Excitability(2 * typical, 2 * typical)
    rates, top = Rates([step.current for step in steps], [step.rate for step in steps]), steps[-1]
    return Excitability(top.current, top.current, rates, top.firing_class)
