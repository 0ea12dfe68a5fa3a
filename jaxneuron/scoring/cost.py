"""What a model costs, by the clock and in operations, and how it compares with its reference."""

import dataclasses
import time
from collections.abc import Callable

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
from ..neurons.calibration import Calibration
from ..references.base import Cost
from ..references.excitability import Excitability, probed
from ..solve.simulate import simulate
from ..stepping.cell import Cell, SpikeBin
from ..stepping.choose import lockstep_stepper, own_step, period_of
from ..stepping.inputs import Input
from ..stimuli.base import Drive
from ..stimuli.formulas import Step
from ..system.files import json_numbers

# The best of a few runs of so many cells counts.
_CELLS, _RUNS, _LONGEST_TIMING = 1024, 7, 0.15
# An exponential or a logarithm takes about as long as this many additions.
_TRANSCENDENTAL = 12
# Over so many cells, the arithmetic on parameters alone rounds to nothing.
_COUNTED_CELLS = 4096


def stopwatch(model: AbstractNeuron, current: float, duration: float = 400.0) -> Callable[[], Cost]:
    """Compile a run under steps of around `current` pA, and return the call that times it.

    The model takes its own step. Other work may go on while it compiles, but not while it is timed.
    The default `duration` keeps a fit short, but the call's own overhead is then half a map's time.
    """
    dt, drive = own_step(model), Step(np.linspace(0.5, 1.5, _CELLS) * current)
    # A map keeps its own clock, and its period would only compile another program.
    step = dt if period_of(model) is None else None
    model = dataclasses.replace(model, calibration=Calibration(step))

    def seconds_of_run() -> float:
        began = time.perf_counter()
        # Each process repeats the run as often as its own clock says, so none may wait for another.
        trace = simulate(
            model,
            drive,
            duration,
            dt=step,
            sample_every=10.0,
            throw=False,
            devices=jax.local_devices(),
        )
        trace.spikes.block_until_ready()
        return time.perf_counter() - began

    def timed() -> Cost:
        seconds = []
        while len(seconds) < _RUNS and sum(seconds) < _LONGEST_TIMING:
            seconds.append(seconds_of_run())
        return Cost(dt, min(seconds) * 1e9 / duration / _CELLS)

    seconds_of_run()
    return timed


def probed_like(model: AbstractNeuron, reference: Excitability) -> Excitability:
    """Probe the model with the currents that its reference was given."""
    probe, width = probe_of(uncalibrated(model)), pulse_width(model, 1.0)
    return probed(probe, reference.strongest, reference.class_at, width)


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
