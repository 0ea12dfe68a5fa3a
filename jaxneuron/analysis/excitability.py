"""What a cell does under steps and pulses: rheobase, f-I curve, refractoriness and rebound."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ..core.checks import positive
from ..core.currents import State
from ..core.errors import InputError
from ..core.numerics import as_floats
from ..core.types import SpikeTimes
from ..neurons.base import AbstractNeuron, single
from ..solve.batching import tuned_jit
from ..solve.simulate import simulate
from ..solve.trace import Trace
from ..stepping.choose import period_of
from ..stepping.ode import FINE_STEP
from ..stimuli.base import AbstractStimulus
from ..stimuli.formulas import Ramp, Step
from .figure import AbstractDrawable
from .probes import BATCH, END, ONSET, Probe, Pulse, least_step, probe_of, scale_of

if TYPE_CHECKING:
    from ..report.style import Panel

Numbers = Float[np.ndarray, " n"]

# Firing whose intervals span less than this fraction of their mean is regular.
_REGULAR = 0.2
# In ms: a glide holds the firing current until the first time and arrives by the second, and
# rates are measured from the third.
_GLIDE_FROM, _GLIDE_UNTIL, _SETTLED = 100.0, 400.0, 450.0
# The first of two pulses, and a typical step, are this many times their threshold.
_SURELY_FIRES = 1.5
# The second pulse's threshold is sought between these multiples of the first's, to under 1%.
_LEAST_RATIO, _MOST_RATIO, _BISECTIONS = 0.02, 20.0, 10
# The default intervals between them, and the wait for a late spike after the last, in ms.
_INTERVALS, _LONGEST_LATENCY = (2.0, 200.0), 200.0
# In ms: long enough to remove inactivation, and then to see the spikes that this allows.
_HYPERPOLARISED, _AFTER_RELEASE = 200.0, 300.0
REBOUND_END = ONSET + _HYPERPOLARISED + _AFTER_RELEASE


@tuned_jit
def _at_rest(model: AbstractNeuron, holding: Float[np.ndarray, ""]) -> State:
    state = model.initial_state(as_floats(holding))
    return state | {"voltage": model.voltage(state)}


def resting_state(model: AbstractNeuron, holding: float = 0.0) -> State:
    """Find the lowest stable rest of a cell.

    Args:
        model: The cell.
        holding: A steady current in pA.

    Returns:
        Every variable by name, and the potential in mV under `"voltage"`.
    """
    state = _at_rest(single(model), np.array(holding, float))
    return jax.tree.map(lambda x: np.asarray(x)[()], state)


def rheobase(model: AbstractNeuron, spikes: int = 1, length: float = 1000.0) -> float | None:
    """Find the weakest step of current that makes a cell fire.

    Args:
        model: The cell.
        spikes: How many spikes it must give.
        length: Of the step, in ms.

    Returns:
        The current in pA, or None if no step gives that many.

    Examples:
        >>> round(jn.analysis.rheobase(jn.LIF()))
        200
    """
    return least_step(probe_of(model), spikes, positive("length", length))


def current_scale(model: AbstractNeuron) -> float:
    """Return a current that matters to this cell."""
    return scale_of(probe_of(model))


def typical_response(
    model: AbstractNeuron, stimulus: AbstractStimulus | None = None, duration: float = 500.0
) -> Trace:
    """Simulate `model` for `duration` ms under `stimulus`, by default a step that fires it."""
    if stimulus is None:
        stimulus = Step(_SURELY_FIRES * current_scale(model), 0.1 * duration, 0.9 * duration)
    return simulate(model, stimulus, duration, dt=FINE_STEP if model.is_stochastic else None)


def steady_rate(spikes: SpikeTimes, start: float, stop: float) -> float:
    """Return the rate in Hz from `start` to `stop`, from the intervals where firing is regular."""
    inside = spikes[(spikes >= start) & (spikes <= stop)]
    gaps = np.diff(inside)
    if len(gaps) and np.ptp(gaps) < _REGULAR * gaps.mean() and stop - inside[-1] < 2 * gaps.max():
        return float(1000 / gaps.mean())
    return 1000 * len(inside) / (stop - start)


@dataclasses.dataclass(frozen=True)
class FICurve(AbstractDrawable):
    """Steady rates in Hz, coming `up` from rest and `down` from firing. A gap is bistability."""

    current: Numbers
    up: Numbers
    down: Numbers

    def panels(self) -> list[Panel]:
        from ..report.analyses import fi_curve

        return [fi_curve(self.current, self.up, self.down)]


def fi_curve(model: AbstractNeuron, currents: ArrayLike | None = None) -> FICurve:
    """Measure the steady firing rate against the current.

    Args:
        model: The cell.
        currents: In pA; by default from zero to three times the onset of firing.

    Returns:
        The rates in Hz from rest, and from firing. Where they differ the cell is bistable.
    """
    if currents is None:
        currents = np.linspace(0, 3 * current_scale(model), BATCH)
    levels = np.atleast_1d(np.asarray(currents, float))

    def rates(stimulus: AbstractStimulus | None, holding: Numbers | None) -> Numbers:
        trace = simulate(
            single(model).without_noise(),
            stimulus,
            END,
            dt=FINE_STEP,
            sample_every=END,
            holding=holding,
            throw=False,
        )
        return np.array([steady_rate(train, _SETTLED, END) for train in trace.spike_times()])

    # Upward, each cell starts at its rest under the current if that is stable.
    return FICurve(levels, rates(None, levels), rates(gliding(levels.max(), levels), None))


def gliding(firing: float, currents: Numbers) -> AbstractStimulus:
    """Glide from `firing` pA to each current, since a jump could knock the cell off its cycle."""
    glide = Ramp(currents, _GLIDE_FROM, _GLIDE_UNTIL, initial=firing)
    return Step(firing, 0.0, _GLIDE_FROM) + glide + Step(currents, _GLIDE_UNTIL)


@dataclasses.dataclass(frozen=True)
class RefractoryCurve(AbstractDrawable):
    """The second pulse's threshold over the first's, by interval in ms; infinite if over 20."""

    interval: Numbers
    threshold_ratio: Numbers
    pulse_threshold: float

    def panels(self) -> list[Panel]:
        from ..report.analyses import refractory_curve

        return [refractory_curve(self.interval, self.threshold_ratio)]


def refractory_curve(
    model: AbstractNeuron, intervals: ArrayLike | None = None, width: float = 1.0
) -> RefractoryCurve:
    """Measure the threshold of a second pulse against its time after a first.

    The first pulse is at 1.5 times its own threshold.

    Args:
        model: The cell.
        intervals: Between the pulses, in ms.
        width: Of each pulse, in ms. A map's pulses last a whole number of iterations, so that
            neither can fall between two.
    """
    return paired_pulses(probe_of(model), intervals, pulse_width(model, positive("width", width)))


def pulse_width(model: AbstractNeuron, wanted: float) -> float:
    period = period_of(model)
    return wanted if period is None else max(round(wanted / float(period)), 1) * float(period)


def paired_pulses(probe: Probe, intervals: ArrayLike | None, width: float) -> RefractoryCurve:
    threshold = least_step(probe, 1, width)
    if threshold is None:
        raise InputError(f"No pulse of {width:g} ms makes the model fire.")
    gaps = (
        np.geomspace(*_INTERVALS, BATCH)
        if intervals is None
        else np.atleast_1d(intervals).astype(float)
    )
    duration = max(END, ONSET + gaps.max() + width + _LONGEST_LATENCY)
    first = Pulse(_SURELY_FIRES * threshold, ONSET, ONSET + width)
    (alone,) = probe([first], duration)

    def fires_again(ratios: Numbers) -> np.ndarray:
        second = Pulse(ratios * threshold, ONSET + gaps, ONSET + gaps + width)
        return np.array([len(train) > len(alone) for train in probe([first, second], duration)])

    low, high = np.full(len(gaps), _LEAST_RATIO), np.full(len(gaps), _MOST_RATIO)
    reachable = fires_again(high)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        fires = fires_again(middle)
        low, high = np.where(fires, low, middle), np.where(fires, middle, high)
    return RefractoryCurve(gaps, np.where(reachable, high, np.inf), threshold)


@dataclasses.dataclass(frozen=True)
class Rebound(AbstractDrawable):
    """Spikes after release from each 200 ms hyperpolarising step, and the strongest's trace."""

    steps: Numbers
    spike_counts: Numbers
    trace: Trace

    @property
    def present(self) -> bool:
        return bool(self.spike_counts.any())

    def panels(self) -> list[Panel]:
        from ..report.traces import trace_panel

        return [trace_panel(self.trace, "Rebound" if self.present else "No rebound")]


def rebound_spikes(probe: Probe, levels: Numbers, duration: float = REBOUND_END) -> np.ndarray:
    """Return how many more spikes follow the release from each step than follow no step."""
    release = ONSET + _HYPERPOLARISED
    trains = probe([Pulse(np.append(levels, 0.0), ONSET, release)], duration)
    *counts, unprovoked = (np.sum((train > release) & (train < REBOUND_END)) for train in trains)
    return np.maximum(np.array(counts) - unprovoked, 0)


def rebound(model: AbstractNeuron, holding: float = 0.0, steps: ArrayLike | None = None) -> Rebound:
    """Look for spikes on release from 200 ms of hyperpolarisation.

    Args:
        model: The cell.
        holding: A current in pA that flows throughout.
        steps: The hyperpolarising currents in pA; by default up to four times the onset of firing.

    Returns:
        The steps, the spikes that each one's release adds, and the trace of one.
    """
    levels = (
        -current_scale(model) * np.array([0.5, 1, 2, 4]) if steps is None else np.atleast_1d(steps)
    )
    extra = rebound_spikes(probe_of(model, holding), levels, END)
    release, end = ONSET + _HYPERPOLARISED, REBOUND_END
    shown = Step(levels[np.argmax(extra) if extra.any() else -1], ONSET, release)
    return Rebound(
        levels,
        extra,
        simulate(model.without_noise(), shown, end, dt=FINE_STEP, holding=holding, throw=False),
    )
