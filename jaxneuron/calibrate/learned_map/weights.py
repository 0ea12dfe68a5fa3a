"""A learned map's weights as a point of the unit box, and the weights that training starts from."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.search import Range
from ...neurons.gif import GIF, MV_PER_MEGOHM_PICOAMPERE
from ...neurons.learned_map import LearnedMap
from ...recordings.recording import Sweep
from ..gif.outline import outlined

Point: TypeAlias = Float[Array, " weights"]

# The map's own voltage is in tens of mV, from the foot of the spike. That is where the mean spike
# rises at this many mV per ms.
_MV_PER_UNIT, _ONSET = 10.0, 10.0
# The map is linear below this quantile of the voltage, and surely fires this far above the foot.
_LOWEST, _HIGHEST = 0.02, 1.5
# It never fires further than this below the same quantile of the spikes' feet.
_FLOOR_MARGIN = 0.2
# The hinges start between these quantiles of the voltage, but for one just below the foot.
_HINGES, _LAST_HINGE, _KNEES = (0.25, 0.9), -0.3, (0.3, 0.95)
# In ms: the slow variables' time constants start evenly spread between these, in the logarithm.
_TAUS = (2.0, 150.0)
# Wide enough for any cell, in the map's own units. They also set how far one step moves each.
_RANGES = {
    "gain": Range(0.05, 20.0, log=True),
    "leak": Range(0.005, 2.0, log=True),
    "linear": Range(-2.0, 2.0),
    "products": Range(-2.0, 2.0),
    "hinge_inputs": Range(-6.0, 6.0),
    "hinge_outputs": Range(-3.0, 3.0),
    "taus": Range(0.3, 1500.0, log=True),
    "knees": Range(-5.0, 1.0),
    "targets": Range(-6.0, 6.0),
    "thresholds": Range(-2.0, 2.0),
    "v_reset": Range(-6.0, 2.0),
    "reset_gain": Range(0.0, 5.0),
    "kept": Range(-1.0, 1.0),
    "jumps": Range(-15.0, 15.0),
}


def _ends(limits: Range) -> tuple[float, float]:
    ends = limits.low, limits.high
    return (math.log(ends[0]), math.log(ends[1])) if limits.log else ends


def model_at(blank: LearnedMap, point: Point | np.ndarray) -> LearnedMap:
    """Return `blank` with the weights at `point`. Its gain there is a multiple of the blank's."""
    values, first = {}, 0
    xp = np if isinstance(point, np.ndarray) else jnp
    for name, limits in _RANGES.items():
        (low, high), shape = _ends(limits), np.shape(getattr(blank, name))
        own = low + (high - low) * point[..., first : (first := first + math.prod(shape))]
        values[name] = (xp.exp(own) if limits.log else own).reshape(point.shape[:-1] + shape)
    return blank.with_parameters(values, gain=blank.gain * values["gain"])


def _point_of(model: LearnedMap) -> Float[np.ndarray, " weights"]:
    parts = []
    for name, limits in _RANGES.items():
        (low, high), own = _ends(limits), np.ravel(1.0 if name == "gain" else getattr(model, name))
        parts.append(((np.log(own) if limits.log else own) - low) / (high - low))
    return np.clip(np.concatenate(parts), 0.0, 1.0)


def _subthreshold(model: LearnedMap, sweeps: Sequence[Sweep]) -> Float[np.ndarray, " samples"]:
    """Return the voltage away from spikes, in the model's own units."""
    voltages = [
        sweep.voltage[sweep.away_from_spikes(sweep.spike_times, sweep.time)]
        for sweep in sweeps
        if sweep.voltage is not None
    ]
    return (np.concatenate(voltages) - model.voltage_offset) / model.voltage_scale


def blank_for(model: LearnedMap, training: Sequence[Sweep]) -> LearnedMap:
    """Return a passive cell with the mean spike's timing and reset, shaped as `model` is."""
    outline = outlined(GIF(dt=model.dt), training, _ONSET, has_electrode=False)
    feet = np.concatenate(
        [
            np.interp(sweep.scored_spikes - outline.latency, sweep.time, sweep.voltage)
            for sweep in training
            if sweep.voltage is not None
        ]
    )
    foot, leak = np.median(feet), outline.g_leak / outline.capacitance
    blank = model.with_parameters(
        {name: 0 * getattr(model, name) for name in ("products", "hinge_outputs", "thresholds")},
        voltage_scale=_MV_PER_UNIT,
        voltage_offset=foot,
        gain=1 / (outline.capacitance * _MV_PER_UNIT),
        offset=0.0,
        time_scale=1.0,
        latency=outline.latency,
        refractory=outline.refractory,
        leak=leak,
        v_reset=(outline.v_reset - foot) / _MV_PER_UNIT,
        reset_gain=outline.reset_resistance * MV_PER_MEGOHM_PICOAMPERE * outline.capacitance,
    )
    voltage = _subthreshold(blank, training)
    bias = leak * np.median(voltage) - blank.gain * _mean_input(training)
    return blank.with_parameters(
        v_low=np.quantile(voltage, _LOWEST),
        # Under input that it never saw, its threshold could fall to the reset, and then each spike
        # would cause the next.
        v_floor=(np.quantile(feet, _LOWEST) - foot) / _MV_PER_UNIT - _FLOOR_MARGIN,
        v_peak=_HIGHEST,
        linear=np.append(bias, 0 * model.linear[1:]),
    )


def _mean_input(sweeps: Sequence[Sweep]) -> float:
    inputs = [
        s.current if s.conductance is None else s.current - s.conductance * s.voltage
        for s in sweeps
    ]
    return float(np.concatenate(inputs).mean())


def random_starts(
    blank: LearnedMap, training: Sequence[Sweep], count: int, rng: np.random.Generator
) -> list[Float[np.ndarray, " weights"]]:
    """Return points whose hinges and slow variables differ, but do not yet move the voltage."""
    voltage = _subthreshold(blank, training)
    slow, hinges, knees = len(blank.taus), len(blank.hinge_outputs), len(blank.knees)
    bends = np.append(np.quantile(voltage, np.linspace(*_HINGES, hinges - 1)), _LAST_HINGE)

    def start() -> LearnedMap:
        return blank.with_parameters(
            hinge_inputs=np.column_stack(
                [-bends, np.ones(hinges), 0.05 * rng.standard_normal((hinges, slow))]
            ),
            taus=np.geomspace(*_TAUS, slow) * np.exp(0.3 * rng.standard_normal(slow)),
            knees=np.quantile(voltage, np.linspace(*_KNEES, knees)),
            targets=np.column_stack([np.full(slow, 0.5), 0.1 * rng.standard_normal((slow, knees))]),
            kept=np.linspace(0.3, 0.95, slow),
            jumps=np.full(slow, 0.5),
        )

    return [_point_of(start()) for _ in range(count)]
