"""What a report says about a fitted model besides its scores."""

import time
from typing import Any

import numpy as np

from ..analysis.classes import classify
from ..analysis.excitability import ONSET, current_scale, probe, refractory_curve
from ..core.errors import InputError
from ..neurons.base import AbstractMapNeuron, AbstractNeuron
from ..solve.simulate import simulate
from ..solve.solvers import usual_step
from ..stimuli.formulas import Step
from .recording import Sweep
from .space import Space

_CELLS, _TIMED_MS = 512, 100.0


def cost(model: AbstractNeuron, current: float) -> dict[str, float]:
    """Measured microseconds per cell and simulated second, at the step usual for its kind."""
    dt = usual_step(model)
    drive = Step(np.linspace(0.5, 1.5, _CELLS) * current)
    times = []
    for _ in range(4):
        began = time.perf_counter()
        simulate(
            model, drive, _TIMED_MS, dt=dt, sample_every=10.0, throw=False
        ).spikes.block_until_ready()
        times.append(time.perf_counter() - began)
    step = float(model.period) if isinstance(model, AbstractMapNeuron) else dt
    return {"dt_ms": step, "us_per_cell_second": min(times) * 1e9 / _TIMED_MS / _CELLS}


def json_numbers(values: Any) -> list[float | None]:
    """JSON has no infinity, so that becomes null."""
    return [float(value) if np.isfinite(value) else None for value in values]


def _curves(model: AbstractNeuron, levels: np.ndarray, class_at: float) -> dict[str, Any]:
    rates = [len(train) for train in probe(model, (levels, ONSET, ONSET + 1000))]
    curves: dict[str, Any] = {"fi": {"current_pA": levels.tolist(), "rate_hz": rates}}
    curves["class"] = classify(
        probe(model, (class_at, ONSET, ONSET + 1000))[0], ONSET, ONSET + 1000
    )[0]
    try:
        paired = refractory_curve(model)
        curves["refractory"] = {
            "interval_ms": paired.interval.tolist(),
            "threshold_ratio": json_numbers(paired.threshold_ratio),
        }
    except InputError:
        curves["refractory"] = None
    return curves


def _recorded_curves(sweeps: list[Sweep]) -> dict[str, Any]:
    """The f-I points and the class that a recording's own steps give."""
    points = []
    for sweep in sweeps:
        high = sweep.current > sweep.current.max() - 0.25 * np.ptp(sweep.current)
        if sweep.kind != "steps" or sweep.score_from or not high.any():
            continue
        first = int(np.argmax(high))
        last = first + int(np.argmin(np.append(high[first:], False)))
        start, stop = first * sweep.dt, last * sweep.dt
        if stop - start >= 100:
            inside = np.sum((sweep.spike_times >= start) & (sweep.spike_times <= stop))
            name = classify(sweep.spike_times, start, stop)[0]
            points.append(
                (float(np.median(sweep.current[first:last])), 1000 * inside / (stop - start), name)
            )
    if not points:
        return {"fi": None, "class": None, "refractory": None}
    currents, rates, names = zip(*sorted(points), strict=True)
    fi = {"current_pA": list(currents), "rate_hz": [float(rate) for rate in rates]}
    return {"fi": fi, "class": names[-1], "refractory": None}


def side_by_side(
    model: AbstractNeuron, reference: AbstractNeuron | list[Sweep], typical: float
) -> dict[str, Any]:
    """f-I and refractory curves, firing class and cost, of the model and of its reference."""
    own_cost, their_cost = cost(model, typical), None
    if isinstance(reference, list):
        theirs = _recorded_curves(reference)
        top = max(theirs["fi"]["current_pA"]) if theirs["fi"] else 2 * typical
        ours = _curves(model, np.linspace(0, top, 32), top)
    else:
        scale = current_scale(reference)
        levels, class_at = np.linspace(0, 3.5 * scale, 32), 2.5 * scale
        theirs, ours = (_curves(cell, levels, class_at) for cell in (reference, model))
        their_cost = cost(reference, typical)
    return {
        "fi_curve": {"reference": theirs["fi"], "model": ours["fi"]},
        "refractory_curve": {"reference": theirs["refractory"], "model": ours["refractory"]},
        "firing_class": {"reference": theirs["class"], "model": ours["class"]},
        "cost": {"reference": their_cost, "model": own_cost},
        "speed_up": their_cost
        and their_cost["us_per_cell_second"] / own_cost["us_per_cell_second"],
    }


def parameter_table(space: Space, point: np.ndarray, spread: np.ndarray) -> dict[str, Any]:
    """Each fitted value, its bounds with the others held, and what to be wary of."""
    fitted = space.model_at(point).parameters()
    table = {}
    for index, name in enumerate(space.names):
        moved = [np.where(np.arange(len(point)) == index, end, point) for end in (0.0, 1.0)]
        table[name] = {
            "value": float(fitted[name]),
            "bounds": sorted(float(space.model_at(x).parameters()[name]) for x in moved),
            "on_bound": bool(min(point[index], 1 - point[index]) < 0.01),
            "poorly_determined": bool(spread[index] > 0.25),
        }
    return table
