"""What a cell does under steps and pulses: rheobase, f-I curve, refractoriness and rebound."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..core.component import batch_shape
from ..core.currents import State
from ..core.errors import InputError
from ..neurons.base import AbstractMapNeuron, AbstractNeuron
from ..solve.simulate import simulate
from ..stimuli.base import AbstractStimulus
from ..stimuli.formulas import Ramp, Step
from .figure import Drawable

ONSET, _LENGTH, _END, _BATCH = 50.0, 1000.0, 1050.0, 32
Numbers = Float[np.ndarray, " n"]


def single(model: AbstractNeuron) -> AbstractNeuron:
    if not isinstance(model, AbstractNeuron) or batch_shape(model):
        raise InputError("This needs one neuron, such as jn.model('wilson'), not a batch.")
    return model


def probe(
    model: AbstractNeuron, first: Any, second: Any = (0.0, 0.0, 0.0), holding: float = 0.0
) -> list[np.ndarray]:
    """Spike times from rest under two steps, each (amplitude, start, stop) of numbers or arrays.

    Every probe has the same shape, so a whole analysis compiles once. A cell that diverges under
    an extreme probe counts as firing at once.
    """
    columns = np.broadcast_arrays(*map(np.atleast_1d, (*first, *second)))
    trains = []
    for begin in range(0, len(columns[0]), _BATCH):
        block = [np.resize(column[begin : begin + _BATCH], _BATCH) for column in columns]
        trace = simulate(
            single(model),
            Step(*block[:3]) + Step(*block[3:]),
            _END,
            dt=0.025,
            sample_every=_END,
            holding=holding,
            throw=False,
        )
        for spikes, status, start in zip(
            trace.spike_times(), np.asarray(trace.status), block[1], strict=True
        ):
            trains.append(np.array([start]) if status and not len(spikes) else spikes)
    return trains[: len(columns[0])]


def resting_state(model: AbstractNeuron, holding: float = 0.0) -> State:
    """Every variable at rest under `holding` pA, with the potential in mV under `"voltage"`."""
    state = eqx.filter_jit(lambda cell, current: cell.initial_state(current))(
        single(model), np.array(holding, float)
    )
    return jax.tree.map(lambda x: np.asarray(x)[()], state | {"voltage": model.voltage(state)})


def _least(fires: Callable[[np.ndarray], np.ndarray]) -> float | None:
    """The least positive amplitude that `fires`, whatever the model's scale of current."""
    levels, low = np.geomspace(1e-5, 1e6, _BATCH), 0.0
    for _ in range(4):
        firing = fires(levels)
        if not firing.any():
            return None
        first = int(np.argmax(firing))
        low, high = levels[first - 1] if first else low, levels[first]
        levels = np.linspace(low, high, _BATCH + 1)[1:]
    return float(levels[-1])


def rheobase(model: AbstractNeuron, spikes: int = 1, length: float = _LENGTH) -> float | None:
    """The least step of `length` ms, in pA, that gives this many spikes; None if none does."""

    def fires(levels: np.ndarray) -> np.ndarray:
        return np.array([len(t) >= spikes for t in probe(model, (levels, ONSET, ONSET + length))])

    return _least(fires)


def current_scale(model: AbstractNeuron) -> float:
    """A current that matters to this cell: that for repetitive firing, or else for one spike."""
    scale = rheobase(model, spikes=4)
    first = rheobase(model)
    if first is None:
        raise InputError("The model never fires under a step of up to 1 uA. Check its parameters.")
    scale = first if scale is None or scale > 30 * first else scale
    # A cell that fires on its own has no threshold to go by.
    return scale if scale > 1e-5 else _doubling_current(model)


def _doubling_current(model: AbstractNeuron) -> float:
    own = len(probe(model, (0.0, 0.0, 0.0))[0])
    return rheobase(model, spikes=2 * own + 4) or 1.0


def steady_rate(spikes: np.ndarray, start: float, stop: float) -> float:
    """The rate in Hz from `start` to `stop`, from the intervals where firing is regular."""
    inside = spikes[(spikes >= start) & (spikes <= stop)]
    gaps = np.diff(inside)
    if len(gaps) and np.ptp(gaps) < 0.2 * gaps.mean() and stop - inside[-1] < 2 * gaps.max():
        return float(1000 / gaps.mean())
    return 1000 * len(inside) / (stop - start)


@dataclasses.dataclass(frozen=True)
class FICurve(Drawable):
    """Steady rates in Hz, coming `up` from rest and `down` from firing. A gap is bistability."""

    current: Numbers
    up: Numbers
    down: Numbers


def fi_curve(model: AbstractNeuron, currents: Any = None) -> FICurve:
    """Rates at `currents` pA, by default from zero to three times the onset of firing."""
    if currents is None:
        currents = np.linspace(0, 3 * current_scale(model), _BATCH)
    currents = np.asarray(currents, float)
    options: Any = {"dt": 0.025, "sample_every": _END, "throw": False}
    # Upward, each cell starts at its rest under the current if that is stable.
    rising = simulate(single(model), None, _END, holding=currents, **options).spike_times()
    falling = simulate(model, gliding(currents.max(), currents), _END, **options).spike_times()
    up, down = ([steady_rate(t, 450.0, _END) for t in trains] for trains in (rising, falling))
    return FICurve(currents, np.array(up), np.array(down))


def gliding(firing: float, currents: np.ndarray) -> AbstractStimulus:
    """From `firing` pA to each current by 400 ms. A jump could knock the cell off its cycle."""
    return Step(firing, 0.0, 100.0) + Ramp(currents, 100.0, 400.0, firing) + Step(currents, 400.0)


@dataclasses.dataclass(frozen=True)
class RefractoryCurve(Drawable):
    """The second pulse's threshold over the first's, by interval in ms; infinite if over 20."""

    interval: Numbers
    threshold_ratio: Numbers
    pulse_threshold: float


def refractory_curve(
    model: AbstractNeuron, intervals: Any = None, width: float = 1.0
) -> RefractoryCurve:
    """Paired pulses of `width` ms, the first at 1.5 times its threshold.

    A map's pulses last a whole number of iterations, so that neither can fall between two.
    """
    model = single(model)
    if isinstance(model, AbstractMapNeuron) and width > 0:
        period = float(model.period)
        width = max(round(width / period), 1) * period
    threshold = rheobase(model, length=width)
    if threshold is None:
        raise InputError(f"No pulse of {width:g} ms makes the model fire.")
    intervals = np.geomspace(2, 200, _BATCH) if intervals is None else np.asarray(intervals, float)
    first = (1.5 * threshold, ONSET, ONSET + width)
    alone = len(probe(model, first)[0])

    def fires_again(ratios: np.ndarray) -> np.ndarray:
        second = (ratios * threshold, ONSET + intervals, ONSET + intervals + width)
        return np.array([len(train) > alone for train in probe(model, first, second)])

    low, high = np.full(len(intervals), 0.02), np.full(len(intervals), 20.0)
    reachable = fires_again(high)
    for _ in range(10):
        middle = np.sqrt(low * high)
        fires = fires_again(middle)
        low, high = np.where(fires, low, middle), np.where(fires, middle, high)
    return RefractoryCurve(intervals, np.where(reachable, high, np.inf), threshold)


@dataclasses.dataclass(frozen=True)
class Rebound(Drawable):
    """Spikes after release from each 200 ms hyperpolarising step, and the strongest's trace."""

    steps: Numbers
    spike_counts: Numbers
    trace: Any

    @property
    def present(self) -> bool:
        return bool(self.spike_counts.any())


def rebound(model: AbstractNeuron, holding: float = 0.0, steps: Any = None) -> Rebound:
    """Look for spikes on release from `steps` pA, by default up to four times rheobase."""
    steps = (
        -current_scale(model) * np.array([0.5, 1, 2, 4]) if steps is None else np.atleast_1d(steps)
    )
    release = ONSET + 200
    trains = probe(model, (np.append(steps, 0.0), ONSET, release), holding=holding)
    counts = np.array([np.sum((t > release) & (t < release + 300)) for t in trains])
    counts = np.maximum(counts[:-1] - counts[-1], 0)
    shown = Step(steps[np.argmax(counts) if counts.any() else -1], ONSET, release)
    return Rebound(
        steps, counts, simulate(model, shown, release + 300, dt=0.025, holding=holding, throw=False)
    )
