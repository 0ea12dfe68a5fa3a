"""What a model costs, by the clock and in operations, and how it compares with its reference."""

import dataclasses
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..analysis.excitability import RefractoryCurve, pulse_width
from ..analysis.probes import probe_of
from ..core.clock import Clock
from ..core.numerics import as_array, as_floats
from ..core.types import Document
from ..neurons.base import AbstractNeuron, uncalibrated
from ..references.base import AbstractTarget, Cost
from ..references.excitability import Excitability, probed
from ..solve.failures import LongStepWarning
from ..solve.simulate import simulate
from ..stepping.cell import Cell, SpikeBin
from ..stepping.choose import lockstep_stepper, own_step, period_of
from ..stepping.inputs import Input
from ..stimuli.base import Drive
from ..stimuli.formulas import Step
from ..system.files import json_numbers

# Enough cells and time to hide the overhead of a call. The first run compiles, and the best of
# the others counts.
_CELLS, _TIMED_MS, _RUNS, _LONGEST_TIMING = 1024, 400.0, 8, 0.15
# An exponential or a logarithm takes about as long as this many additions.
_TRANSCENDENTAL = 12
# Over so many cells, the arithmetic on parameters alone rounds to nothing.
_COUNTED_CELLS = 4096


def cost(model: AbstractNeuron, current: float) -> Cost:
    """Measure the model at its own step, under steps of around `current` pA."""
    dt, drive, seconds = own_step(model), Step(np.linspace(0.5, 1.5, _CELLS) * current), []
    # A map keeps its own clock, and its period would only compile another program.
    step, model = dt if period_of(model) is None else None, uncalibrated(model)
    # Each process repeats the run as often as its own clock says, so none may wait for another.
    options = {"dt": step, "sample_every": 10.0, "throw": False, "devices": jax.local_devices()}
    while len(seconds) < _RUNS and sum(seconds[1:]) < _LONGEST_TIMING:
        began = time.perf_counter()
        # Whoever chose the step has measured what it does to the spikes.
        with warnings.catch_warnings(action="ignore", category=LongStepWarning):
            trace = simulate(model, drive, _TIMED_MS, **options)
        trace.spikes.block_until_ready()
        seconds.append(time.perf_counter() - began)
    return Cost(dt, min(seconds) * 1e9 / _TIMED_MS / _CELLS)


def _one_step(model: AbstractNeuron, cell: Cell, current: Array) -> tuple[Cell, SpikeBin]:
    inputs, clock = Input(coupling=Drive(current)), Clock(jnp.zeros((), int), 0.1)
    return lockstep_stepper(model).step(model, cell, inputs, clock, SpikeBin.empty(), 0.0)


def _at_rest(model: AbstractNeuron) -> Cell:
    return lockstep_stepper(model).start(model, model.initial_state(), {}, Drive())


def operations_per_step(model: AbstractNeuron) -> int:
    """Count the arithmetic in one step of one cell. Unlike a time, it is the same in every run."""
    with jax.enable_x64(False), jax.default_device(jax.local_devices(backend="cpu")[0]):
        model = jax.tree.map(as_array, jax.tree.map(np.array, uncalibrated(model).without_noise()))
        cells, currents = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct((_COUNTED_CELLS, *leaf.shape), leaf.dtype),
            jax.eval_shape(lambda model: (_at_rest(model), as_floats(0.0)), model),
        )
        step = jax.jit(jax.vmap(_one_step, (None, 0, 0)))
        counts = step.lower(model, cells, currents).cost_analysis()
    total = counts["flops"] + _TRANSCENDENTAL * counts.get("transcendentals", 0)  # pyright: ignore
    return round(total / _COUNTED_CELLS)


@dataclasses.dataclass(frozen=True)
class SideBySide:
    reference: Excitability
    model: Excitability
    reference_cost: Cost | None
    model_cost: Cost

    @classmethod
    def of(
        cls, model: AbstractNeuron, target: AbstractTarget, theirs: Excitability, typical: float
    ) -> "SideBySide":
        """Probe the model as the target was probed, and time both near `typical` pA."""
        ours = probed(
            probe_of(uncalibrated(model)),
            theirs.strongest,
            theirs.class_at,
            pulse_width(model, 1.0),
        )
        their_cost = target.cost if target.model is None else cost(target.model, typical)
        return cls(theirs, ours, their_cost, cost(model, typical))

    def as_json(self) -> Document:
        sides = {"reference": self.reference, "model": self.model}
        theirs, ours = self.reference_cost, self.model_cost
        return {
            "fi_curve": {k: side.rates and side.rates._asdict() for k, side in sides.items()},
            "refractory_curve": {
                k: side.refractory and refractory_json(side.refractory) for k, side in sides.items()
            },
            "firing_class": {k: side.firing_class for k, side in sides.items()},
            "rebound": {k: side.rebounds and side.rebounds._asdict() for k, side in sides.items()},
            "cost": {
                "reference": theirs and dataclasses.asdict(theirs),
                "model": dataclasses.asdict(ours),
            },
            "speed_up": theirs and theirs.us_per_cell_second / ours.us_per_cell_second,
        }


def refractory_json(curve: RefractoryCurve) -> Document:
    return {
        "interval_ms": json_numbers(curve.interval),
        "threshold_ratio": json_numbers(curve.threshold_ratio),
    }
