"""Probing a cell with square pulses. Only spike times come back, so any simulator can answer."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Float

from ..core.errors import InputError
from ..core.types import SpikeTimes
from ..neurons.base import AbstractNeuron, single
from ..solve.simulate import simulate
from ..stepping.ode import FINE_STEP
from ..stimuli.formulas import Step

# The usual step, in ms. Every probe of a model has this many cells, so that it compiles once.
ONSET, LENGTH, BATCH = 50.0, 1000.0, 32
END = ONSET + LENGTH
# Models' units differ so much that a threshold can lie anywhere between these, in pA.
_WEAKEST, _STRONGEST = 1e-5, 1e6
# Each round narrows a threshold by the size of a batch: to about one part in 30,000.
_ROUNDS = 4
# This many spikes in a step are repetitive firing, unless that needs this many times rheobase.
_REPETITIVE, OUT_OF_REACH = 4, 30


class NeverFiresError(InputError):
    """No step makes the cell fire."""


class Pulse(NamedTuple):
    """A square pulse, in pA and ms. An array holds a value for each trial."""

    amplitude: float | Float[np.ndarray, " trials"]
    start: float | Float[np.ndarray, " trials"]
    stop: float | Float[np.ndarray, " trials"]


Probe: TypeAlias = Callable[[Sequence[Pulse], float], list[SpikeTimes]]
"""From one or two pulses and a duration, the spike times of each trial, which starts at rest."""


def by_trial(pulses: Sequence[Pulse]) -> Float[np.ndarray, "pulses 3 trials"]:
    columns = np.broadcast_arrays(*(np.atleast_1d(field) for pulse in pulses for field in pulse))
    return np.reshape(columns, (len(pulses), len(Pulse._fields), -1))


def probe_of(model: AbstractNeuron, holding: float = 0.0) -> Probe:
    """A cell that diverges under an extreme probe counts as firing at once."""
    model = single(model).without_noise()
    # Only a stated start differs from the rest under no current, whose test is slow to compile.
    is_held = holding != 0 or jax.eval_shape(type(model).stated_start, model) is not None

    def probe(pulses: Sequence[Pulse], duration: float) -> list[SpikeTimes]:
        table = by_trial([*pulses, Pulse(0.0, 0.0, 0.0)][:2])
        trials, trains = table.shape[-1], []
        duration = np.ceil(duration)
        for begin in range(0, trials, BATCH):
            block = table.take(np.arange(begin, begin + BATCH), axis=-1, mode="clip")
            first, second = (Step(*pulse) for pulse in block)
            trace = simulate(
                model,
                first + second,
                duration,
                dt=FINE_STEP,
                sample_every=duration,
                holding=holding if is_held else None,
                throw=False,
            )
            outcomes = zip(trace.spike_times(), np.asarray(trace.status), first.start, strict=True)
            for spikes, status, start in outcomes:
                trains.append(np.array([start]) if status and not len(spikes) else spikes)
        return trains[:trials]

    return probe


def least_step(probe: Probe, spikes: int = 1, length: float = LENGTH) -> float | None:
    """Return the least step of `length` ms that gives this many spikes, whatever the scale of
    current."""
    levels, low = np.geomspace(_WEAKEST, _STRONGEST, BATCH), 0.0
    for _ in range(_ROUNDS):
        trains = probe([Pulse(levels, ONSET, ONSET + length)], max(END, ONSET + length))
        firing = np.array([len(train) >= spikes for train in trains])
        if not firing.any():
            return None
        first = int(np.argmax(firing))
        low, high = levels[first - 1] if first else low, levels[first]
        levels = np.linspace(low, high, BATCH + 1)[1:]
    return float(levels[-1])


def scale_of(probe: Probe) -> float:
    """Return a current that matters to a cell: that for repetitive firing, or else for one
    spike."""
    repetitive, first = least_step(probe, _REPETITIVE), least_step(probe)
    if first is None:
        raise NeverFiresError(
            "The model never fires under a step of up to 1 uA. Check its parameters."
        )
    scale = first if repetitive is None or repetitive > OUT_OF_REACH * first else repetitive
    if scale > _WEAKEST:
        return scale
    # A cell that fires on its own has no threshold, so take the current that doubles its rate.
    (unprovoked,) = probe([Pulse(0.0, 0.0, 0.0)], END)
    return least_step(probe, 2 * len(unprovoked) + _REPETITIVE) or 1.0
