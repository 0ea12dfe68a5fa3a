"""The standard table of a cell's features under current steps, as eFEL defines them."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..analysis.excitability import current_scale, rheobase
from ..core.errors import InputError
from ..core.types import Document, Samples
from ..neurons.base import AbstractNeuron, single
from ..recordings.plateaus import SquareStep, square_steps
from ..recordings.recording import Recording, Sweep
from ..references.stepped import has_diverged, respond_at
from ..stepping.choose import own_step

# The baseline is this last share of the time before a step, and the steady state that of the step.
_LAST_FRACTION = 0.1
# A step counts if it lasts this many ms, and this fraction of the longest of those like it.
_SHORTEST_STEP, _OF_LONGEST = 40.0, 0.4
# In mV. A smaller response is mostly noise and drift.
_LEAST_RESPONSE = 1.0
# In ms: the electrode settles within the first, and the lowest voltage is a mean over the second.
_ELECTRODE_MS, _SMOOTHED_MS = 4.0, 2.0
# A time constant is fitted from this fraction of the response up to its peak, within these ms.
_FIT_FROM, _TAUS = 0.1, np.geomspace(0.5, 500.0, 400)
# The electrode's transient can begin this many ms before the edge that a filtered current shows.
_EDGE_MS = 0.5
# Spikes are measured under the weakest step that gives this many.
_ENOUGH_SPIKES = 5
# A spike begins where it rises at this many mV per ms, and peaks within this many ms of its date.
_UPSTROKE, _TO_PEAK = 10.0, 3.0
# A model is given steps from the first of these ms to the second, in sweeps that last the third.
_START, _STOP, _END, _DT = 300.0, 1300.0, 1400.0, 0.025
# They are these multiples of its rheobase, and those that hyperpolarise it by about these mV.
_FIRING_LEVELS, _DEFLECTIONS = (1.0, 1.25, 1.5, 2.0, 2.5, 3.0), (-5.0, -10.0, -15.0)


@dataclasses.dataclass(frozen=True)
class Features:
    """The field names are the keys of the table. What the steps do not show is `None`."""

    rest_mV: float | None = None
    input_resistance_MOhm: float | None = None
    time_constant_ms: float | None = None
    sag_ratio: float | None = None
    rheobase_pA: float | None = None
    fi_slope_hz_per_pA: float | None = None
    step_pA: float | None = None
    """The step under which the features that follow were measured."""
    latency_ms: float | None = None
    adaptation_index: float | None = None
    spike_threshold_mV: float | None = None
    spike_height_mV: float | None = None
    spike_width_ms: float | None = None
    ahp_depth_mV: float | None = None


def _between(step: SquareStep, start: float, stop: float) -> Samples:
    assert step.sweep.voltage is not None
    first = round(start / step.sweep.dt)
    return step.sweep.voltage[first : max(round(stop / step.sweep.dt), first + 1)]


def _baseline(step: SquareStep) -> float:
    lead = _LAST_FRACTION * (step.start - step.quiet_from)
    stop = step.start - min(lead, max(_EDGE_MS, step.sweep.dt))
    return float(_between(step, stop - lead, stop).mean())


def _steady_state(step: SquareStep) -> float:
    first = step.stop - _LAST_FRACTION * step.length
    return float(_between(step, first, step.stop - step.sweep.dt).mean())


def _deflection(step: SquareStep) -> Samples:
    """Return the response from the end of the electrode's transient, as a positive quantity."""
    response = _between(step, step.start + _ELECTRODE_MS, step.stop - step.sweep.dt)
    return np.sign(step.amplitude) * (response - _baseline(step))


def _peak(deflection: Samples, dt: float) -> tuple[int, float]:
    width = max(1, round(_SMOOTHED_MS / dt))
    means = np.convolve(deflection, np.full(width, 1 / width), "valid")
    return int(np.argmax(means)) + width // 2, float(means.max())


def _time_constant(step: SquareStep) -> float | None:
    """Fit one exponential to the response on its way to its peak."""
    deflection, dt = _deflection(step), step.sweep.dt
    last, peak = _peak(deflection, dt)
    # Without a sag the peak lies wherever noise puts it, so the fit ends well within the rise.
    last = min(last, 4 * int(np.argmax(deflection > (1 - 1 / np.e) * peak) + _ELECTRODE_MS / dt))
    rise = deflection[int(np.argmax(deflection > _FIT_FROM * peak)) : last + 1]
    if len(rise) < 5:
        return None
    places = np.unique(np.linspace(0, len(rise) - 1, 200).astype(int))
    decays = np.exp(-places * dt / _TAUS[:, None])
    decays -= decays.mean(axis=1, keepdims=True)
    explained = (decays @ rise[places]) ** 2 / np.sum(decays**2, axis=1)
    # A response that rings, as the squid axon's does, is no exponential at all.
    best = int(np.argmax(explained))
    return float(_TAUS[best]) if 0 < best < len(_TAUS) - 1 else None


def _median(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.median(known)) if known else None


def _longer(steps: Sequence[SquareStep]) -> list[SquareStep]:
    least = max(_SHORTEST_STEP, _OF_LONGEST * max((step.length for step in steps), default=0.0))
    return [step for step in steps if step.length >= least]


def subthreshold(steps: Sequence[SquareStep]) -> list[SquareStep]:
    """Return the long steps that show a voltage and no spike, in order of amplitude."""
    silent = [s for s in steps if s.sweep.voltage is not None and not len(s.spikes)]
    return sorted(_longer(silent), key=lambda step: step.amplitude)


def _passive(steps: Sequence[SquareStep]) -> Document:
    clear = [s for s in steps if abs(_steady_state(s) - _baseline(s)) >= _LEAST_RESPONSE]
    used = [step for step in clear if step.amplitude < 0] or clear
    found = {
        "input_resistance_MOhm": _median(
            [1000 * (_steady_state(step) - _baseline(step)) / step.amplitude for step in used]
        ),
        "time_constant_ms": _median([_time_constant(step) for step in used]),
    }
    if used and (deepest := used[0]).amplitude < 0:
        _, peak = _peak(_deflection(deepest), deepest.sweep.dt)
        found["sag_ratio"] = 1 - (_baseline(deepest) - _steady_state(deepest)) / peak
    return found


class _Shape(NamedTuple):
    threshold: float
    height: float
    width: float
    ahp_depth: float


def _shape(sweep: Sweep, date: float, until: float) -> _Shape | None:
    """Measure the spike at `date`, whose after-hyperpolarisation lasts `until` ms at most."""
    assert sweep.voltage is not None
    at, reach, dt = round(date / sweep.dt), round(_TO_PEAK / sweep.dt), sweep.dt
    voltage = sweep.voltage[max(at - reach, 0) : round(until / dt)]
    if len(voltage) < 2 * reach + 2:
        return None
    top = int(np.argmax(voltage[: 2 * reach]))
    slope = np.gradient(voltage, dt)
    slow = np.flatnonzero(slope[: np.argmax(slope[: top + 1]) + 1] < _UPSTROKE)
    if not len(slow) or slow[-1] >= top:
        return None
    threshold = voltage[slow[-1] + 1]
    half = (threshold + voltage[top]) / 2
    falls = top + np.flatnonzero(voltage[top:] < half)
    if not len(falls) or voltage[top] <= threshold:
        return None
    up = np.interp(half, voltage[slow[-1] : top + 1], np.arange(slow[-1], top + 1))
    down = np.interp(half, voltage[[falls[0], falls[0] - 1]], [falls[0], falls[0] - 1])
    height, depth = voltage[top] - threshold, threshold - voltage[top:].min()
    return _Shape(float(threshold), height, (down - up) * dt, depth)


def _train(step: SquareStep, has_shape: bool) -> Document:
    spikes, found = step.spikes, {"step_pA": step.amplitude}
    if len(spikes):
        found["latency_ms"] = spikes[0] - step.start
    # The first interval is often a burst, and no part of the adaptation.
    if len(intervals := np.diff(spikes[1:])) > 1:
        found["adaptation_index"] = np.mean(np.diff(intervals) / (intervals[1:] + intervals[:-1]))
    if has_shape and step.sweep.voltage is not None:
        pairs = zip(spikes, [*spikes[1:], step.stop], strict=False)
        if shapes := [shape for pair in pairs if (shape := _shape(step.sweep, *pair))]:
            names = ("spike_threshold_mV", "spike_height_mV", "spike_width_ms", "ahp_depth_mV")
            found |= zip(names, np.median(shapes, axis=0), strict=True)
    return found


def _typical_step(steps: Sequence[SquareStep]) -> int | None:
    """Return the number of the weakest long step with enough spikes, or else with the most."""
    firing = _longer([step for step in steps if len(step.spikes) and step.amplitude > 0])
    best = min(
        firing, key=lambda s: (-min(len(s.spikes), _ENOUGH_SPIKES), s.amplitude), default=None
    )
    return next((k for k, step in enumerate(steps) if step is best), None)


def _measured(steps: Sequence[SquareStep], typical: int | None, has_shape: bool) -> Features:
    found = _passive(subthreshold(steps))
    resting = [s for s in steps if s.sweep.voltage is not None and not s.quiet_from]
    found["rest_mV"] = _median([_baseline(step) for step in resting])
    if firing := _longer([step for step in steps if len(step.spikes) and step.amplitude > 0]):
        amplitudes = np.array([step.amplitude for step in firing])
        found["rheobase_pA"] = amplitudes.min()
        if np.ptp(amplitudes) > 0.05 * amplitudes.max():
            found["fi_slope_hz_per_pA"] = np.polyfit(amplitudes, [s.rate for s in firing], 1)[0]
    if typical is not None:
        found |= _train(steps[typical], has_shape)
    return Features(**{name: None if x is None else float(x) for name, x in found.items()})


def steps_in(sweeps: Sequence[Sweep]) -> list[SquareStep]:
    return [step for sweep in sweeps if sweep.spikes is not None for step in square_steps(sweep)]


class StepResponses(NamedTuple):
    """A reference and a model under the same steps."""

    reference: list[SquareStep]
    model: list[SquareStep]
    model_has_shape: bool

    @classmethod
    def of(cls, model: AbstractNeuron, sweeps: Sequence[Sweep]) -> StepResponses:
        steps = steps_in(sweeps)
        played = list(dict.fromkeys(step.sweep for step in steps))
        answers = dict(zip(played, respond_at(model, played, own_step(model)), strict=True))
        pairs = [
            (step, step._replace(sweep=answers[step.sweep]))
            for step in steps
            if not has_diverged([answers[step.sweep]])
        ]
        return cls([a for a, _ in pairs], [b for _, b in pairs], model.physiological)

    def features(self) -> tuple[Features, Features]:
        typical = _typical_step(self.reference)
        return (
            _measured(self.reference, typical, has_shape=True),
            _measured(self.model, typical, self.model_has_shape),
        )

    def subthreshold(self) -> list[tuple[SquareStep, SquareStep]]:
        """Return both responses to each step that the reference answers without a spike."""
        partners = dict(zip(map(id, self.reference), self.model, strict=True))
        return [(step, partners[id(step)]) for step in subthreshold(self.reference)]

    def as_json(self) -> Document:
        pairs, sides = self.subthreshold(), ("reference", "model")
        tables = map(dataclasses.asdict, self.features())
        curves = {
            name: [None if len(pair[k].spikes) else _steady_state(pair[k]) for pair in pairs]
            for k, name in enumerate(sides)
        }
        return {
            "features": dict(zip(sides, tables, strict=True)),
            "iv_curve": {"current_pA": [step.amplitude for step, _ in pairs], **curves},
        }


def _answers(model: AbstractNeuron, levels: Float[np.ndarray, " steps"]) -> list[SquareStep]:
    time = np.arange(round(_END / _DT)) * _DT
    stimuli = [Sweep(_DT, x * ((time >= _START) & (time < _STOP)), kind="steps") for x in levels]
    if has_diverged(sweeps := respond_at(model, stimuli, own_step(model))):
        raise InputError("The model diverges under steps around its rheobase.")
    return [SquareStep(s, 0.0, _START, _STOP, x) for s, x in zip(sweeps, levels, strict=True)]


def _standard_steps(model: AbstractNeuron) -> list[SquareStep]:
    scale = current_scale(model)
    (trial,) = _answers(model, np.array([-scale / 10]))
    per_mv = trial.amplitude / min(_steady_state(trial) - _baseline(trial), -1e-3)
    # A little over the threshold, which was found at another step size.
    onset = 1.002 * (rheobase(model) or scale)
    levels = [per_mv * np.array(_DEFLECTIONS), max(onset, scale / 100) * np.array(_FIRING_LEVELS)]
    return _answers(model, np.concatenate(levels))


def features(cell: Recording | AbstractNeuron) -> dict[str, float | None]:
    """Measure the features that papers report of a cell under current steps.

    Args:
        cell: A recording with square steps, or a model. A model is given steps of 1 s that
            hyperpolarise it by about 5 to 15 mV, and others from 1 to 3 times its rheobase.

    Returns:
        `rest_mV` (under any holding current), `input_resistance_MOhm`, `time_constant_ms`,
        `sag_ratio`, `rheobase_pA` and `fi_slope_hz_per_pA`; then `step_pA`, the weakest step that
        gives five spikes, and under it `latency_ms`, `adaptation_index`, `spike_threshold_mV`,
        `spike_height_mV`, `spike_width_ms` and `ahp_depth_mV`. What the steps do not show is
        `None`, as is the shape of a spike that a model does not make itself.

    Examples:
        ```python
        table = jn.features(jn.LIF(capacitance=200.0, g_leak=10.0))
        assert round(table["input_resistance_MOhm"]) == 100
        ```
    """
    if isinstance(cell, Recording):
        steps, has_shape = steps_in(cell.current_clamp()), True
        if not any(step.length >= _SHORTEST_STEP for step in steps):
            raise InputError(
                f"{cell.name} holds no square step of {_SHORTEST_STEP:g} ms or more that follows a "
                "baseline, and features are measured under such steps."
            )
    elif isinstance(cell, AbstractNeuron):
        steps, has_shape = _standard_steps(single(cell)), cell.shapes_own_spike
    else:
        raise InputError(f"Expected a recording or a model, not {cell!r:.60}.")
    return dataclasses.asdict(_measured(steps, _typical_step(steps), has_shape))
