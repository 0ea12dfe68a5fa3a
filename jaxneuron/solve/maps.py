"""Running one map on its own clock."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.component import Scalar
from ..core.currents import State
from ..neurons.base import AbstractMapNeuron
from .inputs import Arrivals, total_drive
from .loops import bounded_while, long_scan
from .plan import Plan
from .spike_log import Frame
from .trace import Status

_MOST_ITERATIONS_PER_FRAME = 1024


def ticks_until(time: Scalar, period: Scalar) -> Array:
    """How many iterations have ended by `time`, forgiving rounding."""
    ratio = jax.lax.stop_gradient(jnp.asarray(time / period))
    return jnp.floor(ratio * (1 + 4 * jnp.finfo(ratio.dtype).eps) + 1e-6).astype(int)


def _due(constants: Any, carry: Any) -> Array:
    return carry[0] < constants[-1]


def _iterate(constants: Any, carry: Any, differentiating: bool) -> Any:
    neuron, waveforms, arrivals, _ = constants
    n, state, frame = carry
    t0, t1 = n.astype(float) * neuron.period, (n + 1).astype(float) * neuron.period
    for (name, _), (ticks, running) in arrivals.items():
        # A spike during one iteration is felt from the next.
        first, last = jnp.searchsorted(ticks, jnp.stack([n - 1, n]))
        state = neuron.receive(state, name, running[last] - running[first])
    drive = total_drive(waveforms, lambda waveform: waveform.seen_by_map(t0, t1))
    state, fired = neuron.iterate(state, drive)
    return n + 1, state, frame.add(fired, t0)


def run_map(
    neuron: AbstractMapNeuron,
    state: State,
    waveforms: Any,
    arrivals: dict[tuple[str, int], Arrivals],
    plan: Plan,
) -> tuple[Any, Array, Array]:
    """The samples, the spike times among infinities, and a status."""
    frames = math.ceil(plan.sample_every / min(plan.frame_limit, 1.0) - 1e-6)
    length = plan.sample_every / frames
    by_tick = {
        key: (
            ticks_until(jnp.minimum(train.times, 2 * plan.duration + 10), neuron.period),
            jnp.append(0.0, jnp.cumsum(train.weights)),
        )
        for key, train in arrivals.items()
    }

    def run_until(carry: Any, ticks: Array) -> Any:
        n, state = carry
        constants = (neuron, waveforms, by_tick, jnp.minimum(ticks, n + _MOST_ITERATIONS_PER_FRAME))
        n, state, frame = bounded_while(
            _due, _iterate, constants, (n, state, Frame.empty()), _MOST_ITERATIONS_PER_FRAME
        )
        return (n, state), frame

    def run_frame(carry: Any, index: Array) -> Any:
        return run_until(carry, ticks_until((index + 1).astype(float) * length, neuron.period))

    def run_interval(carry: Any, index: Array) -> Any:
        sample = plan.observe(neuron, carry[1])
        carry, spikes = jax.lax.scan(run_frame, carry, index * frames + jnp.arange(frames))
        return carry, (sample, spikes)

    start = (jnp.zeros((), int), state)
    end, (samples, spikes) = long_scan(run_interval, start, plan.samples, frames)
    times, lost = spikes.spikes()
    # A spike is dated to the start of its iteration, so the unfinished one may hold a last spike.
    times = jnp.append(
        times, _iterate((neuron, waveforms, by_tick, None), (*end, Frame.empty()), False)[2].first
    )
    status = jnp.where(lost, Status.TOO_MANY_SPIKES, Status.OK)
    too_fast = length > _MOST_ITERATIONS_PER_FRAME * neuron.period
    return samples, times, jnp.where(too_fast, Status.TOO_MANY_STEPS, status)
