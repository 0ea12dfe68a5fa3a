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


def recorded(sweeps: Sequence[Sweep], typical: float) -> Excitability:
    """What a recording's own steps show."""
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
