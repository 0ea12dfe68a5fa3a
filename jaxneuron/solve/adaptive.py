"""Running one cell with any Diffrax solver, in steps that end on every jump and reset.

Time is counted from the start of a short chunk, so that float32 still resolves a step after
minutes. Step sizes carry no gradient; the times of jumps and resets do.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..core.component import Scalar
from ..core.currents import State
from ..core.numerics import as_floats, select, value_and_slope
from ..neurons.base import AbstractODENeuron
from ..stimuli.base import Drive
from .inputs import Arrivals, total_drive
from .loops import any_cell, bounded_while, long_scan
from .methods import Method
from .plan import Plan
from .solvers import NeuronField
from .stepping import Cell, resting_cell
from .trace import Status

_CHUNK_MS = 6.4
_MOST_SAMPLES_PER_CHUNK = 64


class _Problem(eqx.Module):
    neuron: AbstractODENeuron
    waveforms: Any
    arrivals: dict[tuple[str, int], Arrivals]
    method: Method
    origin: Array
    sample_times: Array
    length: float = eqx.field(static=True)
    plan: Plan = eqx.field(static=True)


class _Progress(NamedTuple):
    t: Array
    cell: Cell
    pieces: tuple[Array, ...]
    """The current piece of each waveform, then the next arrival of each spike train."""
    step_size: Array
    controller_state: Any
    status: Array
    samples: Any = None
    spikes: Any = None
    count: Any = None
    steps: Any = None


class _PieceDrive(eqx.Module):
    waveforms: Any
    pieces: tuple[Array, ...]
    start: Array

    def __call__(self, t: Scalar) -> Drive:
        return total_drive(self.waveforms, lambda w, k: w.value(k, self.start + t), self.pieces)


def _going(problem: _Problem, now: _Progress) -> Array:
    return (now.t < problem.length) & (now.status == Status.OK)


def _next_stop(problem: _Problem, now: _Progress) -> tuple[Array, Array]:
    """The nearest time a step must end on, and its index among `pieces`, release, chunk end."""
    trains = list(problem.arrivals.values())
    stops = [w.edge(k) for w, k in zip(problem.waveforms, now.pieces, strict=False)]
    stops += [t.times[k] for t, k in zip(trains, now.pieces[len(stops) :], strict=True)]
    stops = [stop - problem.origin for stop in stops]
    stops += [jnp.where(now.cell.quiet > 0, now.t + now.cell.quiet, jnp.inf), problem.length]
    # Coinciding stops are taken one by one, in steps of length 0, so each keeps its gradient.
    stacked = jnp.stack(as_floats(stops))
    which = jnp.argmin(stacked)
    return stacked[which], which


def _locate(condition: Any, h: Array) -> Array:
    """The time in the step at which `condition` reaches zero, with its implicit gradient."""

    def halve(_: Any, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        above = jax.lax.stop_gradient(condition(middle)) >= 0
        return jnp.where(above, low, middle), jnp.where(above, middle, high)

    h = jax.lax.stop_gradient(h)
    time = jax.lax.fori_loop(0, 30, halve, (jnp.zeros_like(h), h))[1]
    value, slope = value_and_slope(condition, time)
    slope = jax.lax.stop_gradient(jnp.where(slope > 0, slope, jnp.inf))
    located = time - (value - jax.lax.stop_gradient(value)) / slope
    return jnp.where(condition(jnp.zeros_like(h)) >= 0, 0.0, located)


def _step(problem: _Problem, now: _Progress, differentiating: bool) -> _Progress:
    neuron, method, cell = problem.neuron, problem.method, now.cell
    stop, which = _next_stop(problem, now)
    reaches = now.t + now.step_size >= stop
    h = jnp.where(reaches, jnp.where(stop >= now.t, stop - now.t, 0.0), now.step_size)
    held = cell.quiet > 0
    drive = _PieceDrive(problem.waveforms, now.pieces, problem.origin + now.t)
    field = NeuronField(neuron, drive, jnp.where(held, 0.0, 1.0) if neuron.resets else None)

    trial = jax.lax.stop_gradient((field, cell.state, h, problem.origin + now.t))
    state, path, keep, proposal, memory = method.attempt(*trial, now.controller_state)
    if differentiating:
        # A rejected step may hold NaN, which would poison the gradient even though unused.
        state, path = method.repeat(field, cell.state, jnp.where(keep, h, 0.0))

    def condition(t: Scalar) -> Scalar:
        return neuron.spike_condition(path.evaluate(t), drive(t))

    after = neuron.spike_condition(state, drive(h))
    fired = keep & ~held & (after >= 0)
    if not neuron.resets:
        fired &= cell.condition < 0

    def fire() -> tuple[Array, State]:
        when = _locate(condition, h)
        if not neuron.resets:
            return when, state
        at_spike = path.evaluate(when)
        return when, as_floats(select(fired, at_spike | neuron.reset(at_spike), state))

    when, state = jax.lax.cond(any_cell(fired), fire, lambda: (jnp.zeros_like(h), state))
    cut = fired & neuron.resets
    taken = jnp.where(cut, when, h)
    arrived = reaches & ~cut
    t = jnp.where(arrived & (stop >= now.t), stop, now.t + taken)
    released = arrived & (which == len(now.pieces))
    quiet = jnp.where(held & ~released, cell.quiet - taken, 0.0)
    quiet = jnp.where(fired, neuron.refractory - (taken - when), quiet)

    passed = [arrived & (which == index) for index in range(len(now.pieces))]
    for index, ((name, _), train) in enumerate(problem.arrivals.items(), len(problem.waveforms)):
        weight = jnp.where(passed[index], train.weights[now.pieces[index]], 0.0)
        state = neuron.receive(state, name, weight)

    def fill(new: Array, old: Array) -> Array:
        inside = problem.sample_times >= now.t
        return jnp.where(inside.reshape(-1, *[1] * (new.ndim - 1)), new, old)

    # Samples past this step get a passing value, which the steps that reach them overwrite.
    within = problem.sample_times - now.t
    within = jnp.where((within >= 0) & (within <= h), within, 0.0)
    sampled = jax.vmap(lambda t: problem.plan.observe(neuron, path.evaluate(t)))(within)
    slot = jnp.arange(len(now.spikes)) == now.count
    moved = now._replace(
        t=t,
        cell=Cell(state, quiet, None if neuron.resets else after),
        pieces=tuple(k + jnp.where(p, 1, 0) for k, p in zip(now.pieces, passed, strict=True)),
        samples=jax.tree.map(fill, sampled, now.samples),
        spikes=jnp.where(slot & fired, problem.origin + (now.t + when), now.spikes),
        count=now.count + jnp.where(fired, 1, 0),
    )
    moved = select(keep, moved, now)
    # A step cut short by a stop says little about how long the next may be.
    step_size = jnp.where(keep & reaches, jnp.maximum(proposal, now.step_size), proposal)
    status = jnp.where(now.steps + 1 >= problem.plan.max_steps, Status.TOO_MANY_STEPS, Status.OK)
    status = jnp.where(moved.count > len(now.spikes), Status.TOO_MANY_SPIKES, status)
    status = jnp.where(jnp.isfinite(moved.cell.state["v"]), status, Status.DIVERGED)
    return moved._replace(
        step_size=jnp.minimum(step_size, problem.length),
        controller_state=memory,
        status=status.astype(now.status.dtype),
        steps=now.steps + 1,
    )


def run_adaptive(
    neuron: AbstractODENeuron,
    state: State,
    waveforms: Any,
    arrivals: dict[tuple[str, int], Arrivals],
    plan: Plan,
    method: Method,
) -> tuple[Any, Array, Array]:
    """The samples, the spike times among infinities, and a status."""
    thinning = math.ceil(plan.sample_every / _CHUNK_MS - 1e-6)
    spacing = plan.sample_every / thinning
    per_chunk = min(_MOST_SAMPLES_PER_CHUNK, math.floor(_CHUNK_MS / spacing + 1e-6))
    length = per_chunk * spacing
    chunks = math.floor(plan.duration / length + 1e-6) + 1
    room = 4 + math.ceil(2 * length / plan.frame_limit)
    sample_times = jnp.arange(per_chunk, dtype=float) * spacing
    arrivals = dict(sorted(arrivals.items()))

    def run_chunk(now: _Progress, index: Array) -> Any:
        origin = index.astype(float) * length
        problem = _Problem(neuron, waveforms, arrivals, method, origin, sample_times, length, plan)
        blank = jax.tree.map(
            lambda x: jnp.broadcast_to(x, (per_chunk, *x.shape)),
            plan.observe(neuron, now.cell.state),
        )
        zero = jnp.zeros((), int)
        now = now._replace(samples=blank, spikes=jnp.full(room, jnp.inf), count=zero, steps=zero)
        now = bounded_while(_going, _step, problem, now, plan.max_steps)
        outputs = (now.samples, now.spikes, now.status)
        return now._replace(
            t=now.t - length, samples=None, spikes=None, count=None, steps=None
        ), outputs

    pieces = (jnp.zeros((), int),) * (len(waveforms) + len(arrivals))
    step_size, memory = method.begin(NeuronField(neuron, Drive()), state, plan.duration)
    cell = resting_cell(neuron, state)
    start = _Progress(jnp.zeros(()), cell, pieces, step_size, memory, jnp.zeros((), int))
    samples, spikes, status = long_scan(run_chunk, start, chunks, 64)[1]
    samples = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[::thinning], samples)
    return samples, spikes.ravel(), status[-1]
