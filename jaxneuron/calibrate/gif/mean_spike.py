"""What the mean spike says about a cell's latency, refractory time and reset."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...core.errors import InputError
from ...core.types import Samples
from ...neurons.gif import MV_PER_MEGOHM_PICOAMPERE
from ...recordings.recording import Sweep
from ..regression import ridge_regression

# In ms: the mean is taken on this grid, from this long before a spike to this long after.
_STEP, _BEFORE, _AFTER = 0.05, 6.0, 30.0
# Slopes are taken over this many ms, which quietens noise and still resolves an upstroke.
_SLOPE_SPAN = 0.2
# A spike is over once it falls at less than this fraction of its steepest.
_REPOLARISED = 0.06
# The hold ends before this fraction of all but the shortest hundredth of the intervals.
_OF_INTERVAL, _SHORTEST_INTERVALS = 0.9, 0.01
# A voltage that moves with the input at under this fraction of its usual rate is still held.
_UNRESPONSIVE = 0.3
# The reset follows the mean input of this many ms before it.
_RECENT = 1.0
_SHAPE_SAMPLES = 32


class MeanSpike(NamedTuple):
    """The field names are those of `GIF`."""

    latency: float
    refractory: float
    v_reset: float
    reset_resistance: float
    spike_shape: Samples


class _Around(NamedTuple):
    voltage: Float[np.ndarray, "spikes times"]
    current: Float[np.ndarray, "spikes times"]


def _around(sweeps: Sequence[Sweep], times: Samples) -> _Around:
    voltages, currents = [], []
    for sweep in sweeps:
        assert sweep.voltage is not None
        # The sample that holds, so that a reset is not smeared into the time before it.
        places = (np.add.outer(sweep.scored_spikes, times) / sweep.dt + 0.5).astype(int)
        places = places[(places[:, 0] >= 0) & (places[:, -1] < len(sweep.current))]
        voltage, current = sweep.voltage[places], sweep.current[places]
        if sweep.conductance is not None:
            # The spike's own pull on the conductance is the same for every spike.
            current = current - sweep.conductance[places] * voltage[:, :1]
        voltages.append(voltage)
        currents.append(current)
    return _Around(np.concatenate(voltages), np.concatenate(currents))


def _sensitivity(around: _Around, first: int, last: int) -> float:
    """How much further the voltage moves between two places for each pA."""
    rise = around.voltage[:, last] - around.voltage[:, first]
    current = around.current[:, first:last].mean(axis=1)
    columns = np.column_stack([current, around.voltage[:, first], np.ones(len(rise))])
    return float(ridge_regression(columns, rise)[0])


def _longest_hold(sweeps: Sequence[Sweep]) -> float:
    intervals = np.concatenate([np.diff(sweep.spike_times) for sweep in sweeps])
    if not len(intervals):
        return _AFTER
    return _OF_INTERVAL * float(np.quantile(intervals, _SHORTEST_INTERVALS))


def mean_spike(sweeps: Sequence[Sweep], dt: float, onset: float, response: float) -> MeanSpike:
    """For a GIF with steps of `dt` ms, in which 1 pA moves the voltage by `response` mV.

    Its threshold is where the mean spike rises at `onset` mV per ms.
    """
    times = np.arange(-_BEFORE, _AFTER, _STEP)
    around, spike, span = _around(sweeps, times), round(_BEFORE / _STEP), round(_SLOPE_SPAN / _STEP)
    if not len(around.voltage):
        raise InputError("Every spike lies too near the end of its sweep to show its shape.")
    mean = around.voltage.mean(axis=0)
    slope = np.append(np.zeros(span), (mean[span:] - mean[:-span]) / _SLOPE_SPAN)
    slow = np.flatnonzero(slope[: spike + 1] < onset)
    threshold = spike if slow[-1] == spike else int(slow[-1]) - span // 2
    threshold = max(threshold, 0)

    tick = max(1, round(dt / _STEP))
    last = min(threshold + int(_longest_hold(sweeps) / _STEP), len(times) - tick - 1)
    steepest = spike + int(np.argmin(slope[spike : max(last, spike + 1)]))
    is_over = slope[steepest:] > _REPOLARISED * slope[steepest]
    over = steepest + int(np.argmax(is_over)) - span if is_over.any() else last
    ends = range(threshold + tick, max(last, threshold + tick) + 1, tick)
    possible = [end for end in ends if end >= over] or [ends[-1]]
    # An integrate-and-fire cell is held for a time that its mean spike does not show.
    free = (e for e in possible if _sensitivity(around, e, e + tick) > _UNRESPONSIVE * response)
    end = next(free, possible[0])

    recent = around.current[:, max(end - round(_RECENT / _STEP), 0) : end].mean(axis=1)
    columns = np.column_stack([recent, np.ones(len(recent))])
    resistance = max(float(ridge_regression(columns, around.voltage[:, end])[0]), 0.0)
    return MeanSpike(
        latency=(spike - threshold) * _STEP,
        refractory=round((end - threshold) / tick) * dt,
        v_reset=float(mean[end] - resistance * recent.mean()),
        reset_resistance=resistance / MV_PER_MEGOHM_PICOAMPERE,
        spike_shape=np.interp(
            np.linspace(times[threshold], times[end], _SHAPE_SAMPLES), times, mean
        ),
    )
