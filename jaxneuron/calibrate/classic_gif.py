"""The stages of a classic GIF: two regressions to start from, and the placing of its threshold."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import ClassVar

import jax
import numpy as np

from ..channels.adaptation import SpikeTriggered
from ..core.errors import InputError
from ..core.numerics import private_copy
from ..neurons.base import AbstractNeuron
from ..neurons.gif import GIF, HAZARD_AT_THRESHOLD
from ..recordings.recording import Sweep
from ..references.model import trials_of
from ..scoring.accuracy import Accuracy
from .outline import Rises, is_noisy, membrane, outlined, regress
from .regression import logistic_regression
from .search import AbstractStage, Search
from .space import Choices, Space, scales_of
from .teacher_forced import Teacher, forced_states, teacher_for

# In mV per ms: the foot of the upstroke, from where a spike no longer depends on its input.
_ONSET = 20.0
# In mV: the threshold is no softer than this, however little the voltage says about the spikes.
_SOFTEST = 20.0
# Keeps the weight of a trace finite when the cell never fired while that trace was high.
_RIDGE = 1e-2
# These are read off the mean spike, and fix which iterations count.
_NOT_SEARCHED = ("dt", "latency", "refractory", "time_scale")
# The hazard of one iteration at which a prediction may fire: from a small chance to near certainty.
_HAZARDS = np.geomspace(0.004, 4.0, 16)
# Added up over iterations, it lies around ln 2, by which half of all trials have fired.
_SUMMED_HAZARDS = np.geomspace(0.06, 4.0, 16)
# Neighbours are averaged, since one spike more or less moves a score by chance.
_SMOOTHING = np.array([1, 2, 3, 2, 1]) / 9


def check_neutral(model: AbstractNeuron) -> None:
    """Refuse a GIF that is scaled, since the regressions are in the recording's own units."""
    if not isinstance(model, GIF):
        raise InputError(f"The methods of a GIF are not for a {type(model).__name__}.")
    neutral = {"gain": 1, "offset": 0, "time_scale": 1, "voltage_scale": 1, "voltage_offset": 0}
    for name, value in neutral.items():
        if getattr(model, name) != value:
            raise InputError(f"A GIF is fitted in mV, ms and pA, so its {name} must be {value}.")


def electrode_notes(model: GIF) -> list[str]:
    if model.electrode is None:
        return []
    return [
        f"{float(model.electrode):.2g} MOhm of the response follows the current at once, as an "
        "electrode's does. It is added to the model's traces, and is no part of the cell."
    ]


def _traced(model: GIF, field: str) -> list[str]:
    """Return the names of the spike-triggered currents that have this term."""
    return [
        name
        for name, part in model.currents.items()
        if isinstance(part, SpikeTriggered) and getattr(part, field) is not None
    ]


def _by_regression(model: GIF, teacher: Teacher, free: Collection[str]) -> GIF:
    """Regress the voltage's steps and then the spikes, as Pozzorini et al. (2015) do."""

    def changed(model: GIF, values: dict[str, float]) -> GIF:
        return model.with_parameters({name: x for name, x in values.items() if name in free})

    dt, names, rows = float(model.dt), _traced(model, "amplitude"), teacher.counts
    states, rises = forced_states(model, teacher, pull=1.0), Rises.of(teacher, model.electrode)
    columns = [rises.current, states["v"], *(states[name]["trace"] for name in names)]
    response, slope, *pulls, constant = regress(columns, rises.rise, rises.is_usable)
    values = membrane(response, -slope / response, dt)
    # The leak may have been limited, so its reversal is set to balance at the usual voltage.
    usual = float(np.median(states["v"][rows]))
    values["v_rest"] = usual + (constant + slope * usual) / response / values["g_leak"]
    values |= {f"{name}.amplitude": x / response for name, x in zip(names, pulls, strict=True)}
    model = changed(model, values)

    states, names = forced_states(model, teacher, pull=0.0), _traced(model, "threshold")
    columns = [states["v"] - usual, *(states[name]["trace"] for name in names), rows]
    table = np.stack(columns, axis=-1, dtype=float)[rows]
    steepness, *weights, constant = logistic_regression(table, teacher.fires[rows], _RIDGE)
    delta_v = 1 / max(steepness, 1 / _SOFTEST)
    values = {f"{name}.threshold": -delta_v * x for name, x in zip(names, weights, strict=True)}
    values["v_threshold"] = usual - delta_v * (constant - np.log(HAZARD_AT_THRESHOLD * dt))
    return changed(model, values | {"delta_v": delta_v})


@dataclasses.dataclass(frozen=True)
class StartByRegression(AbstractStage):
    """Start a classic GIF from its mean spike and two regressions, near the likelihood's peak."""

    fits_noise: ClassVar[bool] = True

    def check(self, model: AbstractNeuron, choices: Choices, training: Sequence[Sweep]) -> None:
        check_neutral(model)
        if not model.is_stochastic:
            raise InputError("The likelihood of a GIF needs its escape noise. Give it a delta_v.")
        ranges = choices.ranges(model, model.search_space(scales_of(training)))
        if fixed := [name for name in _NOT_SEARCHED if name in ranges]:
            raise InputError(
                f"The {fixed[0]} of a GIF cannot be searched. Give it a value, and freeze it."
            )

    def run(self, search: Search) -> None:
        search.report("regressing", 0.0)
        model, training = private_copy(search.model), search.training
        assert isinstance(model, GIF)
        # NEST's cell has no reset that follows the input.
        frozen = search.choices.frozen([*model.parameters(), "electrode"]) | {"reset_resistance"}
        has_electrode = is_noisy(training) and "electrode" not in frozen
        model = outlined(model, training, _ONSET, has_electrode, frozen)
        ranges = search.choices.ranges(model, model.search_space(scales_of(training)))
        with jax.enable_x64(False):
            model = _by_regression(private_copy(model), teacher_for(model, training), ranges)
        space = Space.of(private_copy(model), ranges)
        search.move_to(space, space.present()[None])


def best_prediction(model: GIF, sweeps: Sequence[Sweep], window: float) -> tuple[float, float]:
    """Return the `prediction_rate` at which the noise-free GIF scores best, and that score."""
    hazards = _HAZARDS if model.prediction_memory is None else _SUMMED_HAZARDS
    rates = 1000 * hazards / float(model.dt)
    with jax.enable_x64(False):
        tried = private_copy(model).with_parameters(prediction_rate=rates[:, None]).without_noise()
        by_rate = zip(*trials_of(tried, sweeps, len(rates)), strict=True)
    scores = [Accuracy.of(sweeps, trains, window).selection_score for trains in by_rate]
    scores = np.convolve(np.pad(scores, len(_SMOOTHING) // 2, "edge"), _SMOOTHING, "valid")
    return float(rates[np.argmax(scores)]), float(scores.max())


@dataclasses.dataclass(frozen=True)
class PlaceThreshold(AbstractStage):
    """Set the rate at which a GIF without its noise fires, to give the best single prediction."""

    finishes: ClassVar[bool] = True

    def run(self, search: Search) -> None:
        search.report("placing the threshold", 0.0)
        model, space = search.best_model, search.space
        assert isinstance(model, GIF)
        search.notes = electrode_notes(model)
        if not search.choices.frozen(["prediction_rate"]):
            rate, _ = best_prediction(model, search.training, search.window)
            placed = space.model.with_parameters(prediction_rate=rate)
            search.space = dataclasses.replace(space, model=placed)
