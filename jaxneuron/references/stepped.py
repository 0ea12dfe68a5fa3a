"""A model's response to sweeps at any fixed step, from one compiled program.

`simulate` compiles anew for each step and each length of sweep, and a fit tries many of both. So
the same stepper is here run on pieces of one size, with the step as an argument.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.checks import steps_to_cover
from ..core.clock import Clock
from ..core.component import Parameter, Scalar
from ..core.numerics import as_array, as_count
from ..core.types import Count
from ..neurons.base import AbstractNeuron, uncalibrated
from ..recordings.recording import Sweep
from ..solve.batching import tuned_jit
from ..stepping.base import seeded
from ..stepping.cell import Cell, SpikeBin
from ..stepping.choose import lockstep_stepper
from ..stepping.inputs import Input, after_arrival
from ..stepping.start import first_cell
from ..stimuli.base import Drive
from .inputs import arriving, as_drive, mean_inputs

# A piece is this many sweeps side by side, for this many steps.
_SWEEPS, _STEPS = 16, 1024


class _Given(NamedTuple):
    drive: Drive
    arrivals: Mapping[str, Parameter]


@tuned_jit
def _piece(
    model: AbstractNeuron, cells: Cell, given: _Given, first: Count, dt: Scalar
) -> tuple[Cell, tuple[Scalar, Scalar]]:
    """Return the cells at its end, and by step and sweep the first voltage and the spike's delay.

    The delay is infinite where there is no spike.
    """
    stepper = lockstep_stepper(model)

    def step(cell: Cell, now: _Given, number: Count) -> tuple[Cell, tuple[Scalar, Scalar]]:
        for site, weight in now.arrivals.items():
            cell = after_arrival(model, cell, site, weight, dt)
        inputs, clock = Input(coupling=now.drive), Clock(number, dt)
        after, spikes = stepper.step(model, cell, inputs, clock, SpikeBin.empty(), 0.0)
        return after, (model.recorded_voltage(cell.state, now.drive), spikes.first)

    each = jax.vmap(step, (0, 0, None))
    numbers = first + jnp.arange(_STEPS)
    return jax.lax.scan(lambda cells, row: each(cells, *row), cells, (given, numbers))


@tuned_jit
def _first_cells(model: AbstractNeuron, holding: Float[Array, " sweeps"] | None) -> Cell:
    def one(holding: Scalar | None, number: Count) -> Cell:
        cell = first_cell(model, lockstep_stepper(model), holding)
        return seeded(cell, jnp.zeros((), jnp.uint32), number) if model.is_stochastic else cell

    return jax.vmap(one)(holding, jnp.arange(_SWEEPS))


def _side_by_side(model: AbstractNeuron, sweeps: Sequence[Sweep], dt: float) -> list[Sweep]:
    steps = -(-(steps_to_cover(max(s.duration for s in sweeps), dt) + 1) // _STEPS) * _STEPS
    starts, rows = np.arange(steps) * dt, np.minimum(np.arange(_SWEEPS), len(sweeps) - 1)
    means = as_drive(mean_inputs(sweeps, [starts] * len(sweeps), dt))
    # Every piece has every input, so that all kinds of sweep share one compiled program.
    given = jax.tree.map(
        lambda x: as_array(np.broadcast_to(x, (len(sweeps), steps))[rows].T),
        _Given(means, arriving(model, sweeps, steps)),
    )
    holding = np.array([sweep.holding for sweep in sweeps])[rows]
    cells, pieces = _first_cells(model, as_array(holding) if holding.any() else None), []
    for first in range(0, steps, _STEPS):
        own = jax.tree.map(lambda x, first=first: x[first : first + _STEPS], given)
        cells, piece = _piece(model, cells, own, as_count(first), as_array(dt))
        pieces.append(piece)
    voltages, delays = (np.concatenate(parts).T for parts in zip(*pieces, strict=True))
    responses = []
    for sweep, voltage, delay in zip(sweeps, voltages, delays, strict=False):
        spikes = (starts + delay)[np.isfinite(delay)] + float(model.latency)
        voltage = np.interp(sweep.time, starts, voltage)
        responses.append(
            dataclasses.replace(sweep, voltage=voltage, spikes=spikes[spikes <= sweep.duration])
        )
    return responses


def respond_at(model: AbstractNeuron, sweeps: Sequence[Sweep], dt: float) -> list[Sweep]:
    """Return the sweeps with the model's best prediction in steps of `dt` ms, or a map's period.

    Between steps the voltage is a straight line. It is NaN if the run diverged.
    """
    model = jax.tree.map(as_array, uncalibrated(model).without_noise())
    return [
        response
        for first in range(0, len(sweeps), _SWEEPS)
        for response in _side_by_side(model, sweeps[first : first + _SWEEPS], dt)
    ]


def has_diverged(responses: Sequence[Sweep]) -> bool:
    return not all(sweep.is_finite for sweep in responses)
