"""Running one cell on a fixed grid."""

import math
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.currents import State
from ..neurons.base import AbstractODENeuron
from .inputs import Arrivals, total_drive
from .loops import long_scan
from .plan import Plan, whole_steps
from .spike_log import Frame
from .stepping import resting_cell, spiking_step
from .trace import Status


def run_fixed(
    neuron: AbstractODENeuron,
    state: State,
    waveforms: Any,
    arrivals: dict[tuple[str, int], Arrivals],
    plan: Plan,
    solver: diffrax.AbstractSolver,
) -> tuple[Any, Array, Array]:
    """The samples, the spike times among infinities, and a status."""
    dt = plan.dt
    assert dt is not None
    per_sample = whole_steps("sample_every", plan.sample_every, dt)
    longest = max(1, min(per_sample, math.floor(plan.frame_limit / dt + 1e-6)))
    per_frame = max(n for n in range(1, longest + 1) if per_sample % n == 0)
    frames = per_sample // per_frame
    intervals = math.ceil(plan.duration / plan.sample_every - 1e-6)
    arriving = {key: train.on_grid(dt, intervals * per_sample) for key, train in arrivals.items()}

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def step(carry: Any, unused: None) -> Any:
        n, cell, frame = carry
        t0, t1 = n.astype(float) * dt, (n + 1).astype(float) * dt
        for (name, _), weights in arriving.items():
            cell = cell._replace(state=neuron.receive(cell.state, name, weights[n]))
        drive = total_drive(waveforms, lambda waveform: waveform.average(t0, t1))
        cell, fired, when = spiking_step(neuron, solver, cell, drive, dt)
        return (n + 1, cell, frame.add(fired, t0 + when * dt)), None

    def run_frame(cell: Any, index: Array) -> Any:
        start = (index * per_frame, cell, Frame.empty())
        _, cell, frame = jax.lax.scan(step, start, length=per_frame)[0]
        return cell, frame

    def run_interval(cell: Any, index: Array) -> Any:
        cell, spikes = jax.lax.scan(run_frame, cell, index * frames + jnp.arange(frames))
        return cell, (plan.observe(neuron, cell.state), spikes)

    start = resting_cell(neuron, state)
    later, spikes = long_scan(run_interval, start, intervals, per_sample)[1]
    samples = jax.tree.map(
        lambda first, rest: jnp.concatenate([first[None], rest]), plan.observe(neuron, state), later
    )
    times, lost = spikes.spikes()
    return samples, times, jnp.where(lost, Status.TOO_MANY_SPIKES, Status.OK)
