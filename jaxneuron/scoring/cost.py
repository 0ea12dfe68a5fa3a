"""What a model costs to simulate."""

import time

import numpy as np

from ..core.ahead import await_rehearsals
from ..neurons.base import AbstractNeuron
from ..references.base import Cost
from ..solve.simulate import simulate
from ..stepping.choose import period_of, usual_step
from ..stimuli.formulas import Step

# Enough cells and time to hide the overhead of a call; the first run compiles.
_CELLS, _TIMED_MS, _RUNS = 512, 100.0, 4


def cost(model: AbstractNeuron, current: float) -> Cost:
    """Measured at the model's usual step, under steps around `current` pA."""
    dt, drive, seconds = usual_step(model), Step(np.linspace(0.5, 1.5, _CELLS) * current), []
    # A map keeps its own clock, and its period would only compile another program.
    step = dt if period_of(model) is None else None
    await_rehearsals()
    for _ in range(_RUNS):
        began = time.perf_counter()
        trace = simulate(model, drive, _TIMED_MS, dt=step, sample_every=10.0, throw=False)
        trace.spikes.block_until_ready()
        seconds.append(time.perf_counter() - began)
    return Cost(dt, min(seconds) * 1e9 / _TIMED_MS / _CELLS)
