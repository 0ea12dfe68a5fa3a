"""What can be read off a recording without a search: a passive membrane and the mean spike."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from ..core.component import Scalar
from ..core.errors import InputError
from ..core.types import Samples
from ..neurons.gif import GIF, MV_PER_MEGOHM_PICOAMPERE
from ..recordings.recording import Sweep
from ..recordings.signals import low_pass
from ..references.inputs import as_drive
from .regression import linear_regression, robust_regression
from .teacher_forced import Teacher, teacher_for

# In ms: before a spike's shape is known, this much before and after it is left out.
_BEFORE_SPIKE, _AFTER_SPIKE = 4.0, 10.0
# A membrane's time constant lies within these, in ms, whatever its active currents suggest.
_TAUS = (2.0, 100.0)
# The electrode is told from the cell's own fast currents by filters this slow, in ms.
_FILTERS = (3.0, 15.0)
# In mV. No amplifier is this quiet, so a smoother voltage was simulated.
_LEAST_NOISE = 0.02
# A dendrite draws a kink out over this many samples. So many samples, of so many sweeps, are enough
# to judge.
_LAGS, _SAMPLES_JUDGED, _SWEEPS_JUDGED = 10, 20_000, 12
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


class _MeanSpike(NamedTuple):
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
        voltage, drive = (
            sweep.voltage[places],
            as_drive({k: x[places] for k, x in sweep.inputs.items()}),
        )
        # The spike's own pull on a conductance is the same for every spike.
        current = drive.current - drive.conductance * voltage[:, :1]
        voltages.append(voltage)
        currents.append(current)
    return _Around(np.concatenate(voltages), np.concatenate(currents))


def _sensitivity(around: _Around, first: int, last: int) -> float:
    """Return how much further the voltage moves between two places for each pA."""
    rise = around.voltage[:, last] - around.voltage[:, first]
    current = around.current[:, first:last].mean(axis=1)
    columns = np.column_stack([current, around.voltage[:, first], np.ones(len(rise))])
    return float(linear_regression(columns, rise)[0])


def _longest_hold(sweeps: Sequence[Sweep]) -> float:
    intervals = np.concatenate([np.diff(sweep.spike_times) for sweep in sweeps])
    if not len(intervals):
        return _AFTER
    return _OF_INTERVAL * float(np.quantile(intervals, _SHORTEST_INTERVALS))


def _mean_spike(sweeps: Sequence[Sweep], dt: float, onset: float, response: float) -> _MeanSpike:
    """Measure the spike for a GIF with steps of `dt` ms, in which 1 pA gives `response` mV.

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
    resistance = max(float(linear_regression(columns, around.voltage[:, end])[0]), 0.0)
    return _MeanSpike(
        latency=(spike - threshold) * _STEP,
        refractory=round((end - threshold) / tick) * dt,
        v_reset=float(mean[end] - resistance * recent.mean()),
        reset_resistance=resistance / MV_PER_MEGOHM_PICOAMPERE,
        spike_shape=np.interp(
            np.linspace(times[threshold], times[end], _SHAPE_SAMPLES), times, mean
        ),
    )


class Rises(NamedTuple):
    """Each iteration's change of voltage, and the input that made it."""

    rise: Float[np.ndarray, "sweeps bins"]
    current: Float[np.ndarray, "sweeps bins"]
    is_usable: Bool[np.ndarray, "sweeps bins"]

    @classmethod
    def of(cls, teacher: Teacher, electrode: Scalar | None) -> "Rises":
        v, drive = teacher.membrane_voltage(electrode), as_drive(teacher.inputs)
        rise, goes_on = np.diff(v, append=0.0), np.diff(teacher.is_scored, append=0.0) == 0
        current = np.asarray(drive.current - drive.conductance * (v + rise / 2))
        return cls(rise, current, teacher.counts & ~teacher.fires & goes_on)


def regress(columns: Sequence[np.ndarray], rise: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the weight of each column and then of a constant, from a robust fit to these rows."""
    table = np.column_stack([*(column[rows] for column in columns), np.ones(rows.sum())])
    return robust_regression(table, rise[rows])


def membrane(response: float, leak: float, dt: float) -> dict[str, float]:
    """Return the parameters with which 1 pA moves the voltage `response` mV in `dt` ms."""
    if not response > 0:
        raise InputError(
            "The voltage does not rise with the current, so no membrane fits it. Check the "
            "channels and their units with inspect."
        )
    kept = np.clip(1 - response * leak, *np.exp(-dt / np.array(_TAUS)))
    g_leak = float((1 - kept) / response)
    return {"g_leak": g_leak, "capacitance": float(-dt * g_leak / np.log(kept))}


def _passive(training: Sequence[Sweep], dt: float, has_electrode: bool) -> dict[str, float]:
    blind = GIF(dt=dt, latency=_BEFORE_SPIKE, refractory=_BEFORE_SPIKE + _AFTER_SPIKE)
    teacher, found = teacher_for(blind, training, smooth=True), {}
    rises, is_scored = Rises.of(teacher, None), teacher.is_scored > 0
    # A cell that never pauses for that long must be measured nearer its spikes.
    rows = rises.is_usable if rises.is_usable[is_scored].mean() > 0.1 else is_scored
    if has_electrode:
        # The electrode passes each change of the current on at once.
        filters = [np.apply_along_axis(low_pass, 1, teacher.voltage, tau, dt) for tau in _FILTERS]
        columns = [np.diff(teacher.injected, append=0.0), rises.current, teacher.voltage, *filters]
        found["electrode"] = float(regress(columns, rises.rise, rows)[0] / MV_PER_MEGOHM_PICOAMPERE)
    voltage = teacher.membrane_voltage(found.get("electrode"))
    rise = Rises.of(teacher, found.get("electrode")).rise
    response, slope, _ = regress([rises.current, voltage], rise, rows)
    return found | membrane(response, -slope / response if response else 0.0, dt)


def outlined(
    model: GIF,
    training: Sequence[Sweep],
    onset: float,
    has_electrode: bool,
    frozen: Collection[str] = (),
) -> GIF:
    """Return `model` with the cell's membrane and mean spike, except for what is `frozen`."""
    dt = float(model.dt)
    found = _passive(training, dt, has_electrode)
    response = float(dataclasses.replace(model, **found).response)
    found |= _mean_spike(training, dt, onset, response)._asdict()
    if has_electrode:
        found["reset_resistance"] = max(found["reset_resistance"] - found["electrode"], 0.0)
    return model.with_parameters({k: value for k, value in found.items() if k not in frozen})


def _roughness(sweeps: Sequence[Sweep]) -> float:
    """Return the voltage's typical roughness in mV, less the kinks that the current puts in it."""
    errors = []
    for sweep in sweeps:
        assert sweep.voltage is not None
        rough = np.diff(sweep.voltage[:_SAMPLES_JUDGED], 3)[_LAGS:-1]
        if len(rough) > 10 * _LAGS:
            kinks = sliding_window_view(np.diff(sweep.current[:_SAMPLES_JUDGED]), _LAGS + 4)
            errors.append(np.median(np.abs(rough - kinks @ robust_regression(kinks, rough))))
    return float(np.median(errors or [0.0]))


def _resolution(sweeps: Sequence[Sweep]) -> float:
    """Return the voltage's smallest change in mV, which in a recording is the digitiser's step."""
    changes = [np.abs(np.diff(s.voltage)) for s in sweeps if s.voltage is not None]
    return min((float(own[own > 0].min()) for own in changes if own.any()), default=0.0)


def is_noisy(sweeps: Sequence[Sweep]) -> bool:
    """Return whether the voltage has a recording's noise in it."""
    if not sweeps or any(sweep.voltage is None for sweep in sweeps):
        return False
    # A filtered recording of a quiet cell can hide its noise within one step of the digitiser.
    return (
        max(_roughness(sweeps[:: len(sweeps) // _SWEEPS_JUDGED + 1]), _resolution(sweeps))
        >= _LEAST_NOISE
    )
