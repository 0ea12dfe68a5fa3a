"""Running one cell in adaptive steps, and reading evenly spaced samples off them.

Time is counted from the start of a short chunk, so that float32 still resolves a step after
minutes. Step sizes carry no gradient; the times of jumps and resets do.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..core.checks import ROUNDING, is_multiple, steps_to_cover, steps_within
from ..core.clock import Clock
from ..core.component import Scalar
from ..core.currents import State
from ..core.loops import any_cell, bounded_while, long_scan
from ..core.numerics import as_floats, select, value_and_slope
from ..core.types import Count, Flag
from ..neurons.base import REFRACTORY_LEFT
from ..neurons.differential import AbstractODENeuron, VectorField
from ..stepping.cell import Cell
from ..stepping.inputs import Input, Train
from ..stepping.ode import spike_rule
from ..stepping.recorder import Sample
from ..stimuli.base import AbstractPieces, Drive, total
from .failures import Status
from .methods import Integration
from .plan import Plan

SampleReading: TypeAlias = Callable[[Array], Sample]
"""The sample at a time from the start of a step."""


class SampleBuffer(eqx.Module):
    """A buffer of evenly spaced samples, of which `taken` are filled."""

    values: Sample
    taken: Count
    spacing: float = eqx.field(static=True)

    @classmethod
    def blank(cls, first: Sample, count: int, spacing: float) -> "SampleBuffer":
        values = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), first)
        return cls(values, jnp.zeros((), int), spacing)

    @property
    def _numbers(self) -> Array:
        return jnp.arange(len(self.values.voltage))

    def _is_due(self, number: Count, stop: Scalar) -> Flag:
        is_left = (number >= self.taken) & (number < len(self.values.voltage))
        return is_left & (number.astype(float) * self.spacing < stop)

    def _filled(self, where: Bool[Array, " samples"], new: Sample) -> Sample:
        def fill(new: Array, old: Array) -> Array:
            return jnp.where(where.reshape(-1, *[1] * (old.ndim - 1)), new, old)

        return jax.tree.map(fill, new, self.values)

    def each_within(self, read: SampleReading, start: Scalar, stop: Scalar) -> "SampleBuffer":
        """Take a step's samples from `start` to `stop` one by one, since most hold one or none."""

        def take_next(now: SampleBuffer) -> SampleBuffer:
            is_due = now._is_due(now.taken, stop)
            new = read(now.taken.astype(float) * self.spacing - start)
            values = now._filled(is_due & (self._numbers == now.taken), new)
            return SampleBuffer(values, now.taken + jnp.where(is_due, 1, 0), self.spacing)

        return jax.lax.while_loop(
            lambda now: any_cell(now._is_due(now.taken, stop)), take_next, self
        )

    def all_within(self, read: SampleReading, start: Scalar, stop: Scalar) -> "SampleBuffer":
        """Take a step's samples in one go, which has a reverse pass but reads at every time."""
        is_due = self._is_due(self._numbers, stop)
        times = jnp.where(is_due, self._numbers.astype(float) * self.spacing - start, 0.0)
        values = self._filled(is_due, jax.vmap(read)(times))
        return SampleBuffer(values, self.taken + jnp.sum(is_due, dtype=int), self.spacing)


# Every step passes over all of its chunk's samples, so chunks hold few.
_CHUNK_MS, _MOST_SAMPLES_PER_CHUNK = 6.4, 64
# A chunk has room for a burst of this many spikes beyond its fraction of `max_spikes`.
_SPARE_SPIKES = 4
# Halving a step this often places a spike to a billionth of it.
_BISECTIONS = 30
# About the states that a reverse pass stores for one chunk.
_STATES_PER_CHUNK = 64


class Chunks(NamedTuple):
    """How a run is cut up. Of the `samples` in a chunk, every `thinning`-th is kept."""

    samples: int
    spacing: float
    thinning: int

    @classmethod
    def of(cls, plan: Plan) -> "Chunks":
        thinning = steps_to_cover(plan.sample_every, _CHUNK_MS)
        spacing = plan.sample_every / thinning
        return cls(
            min(_MOST_SAMPLES_PER_CHUNK, steps_within(_CHUNK_MS, spacing)), spacing, thinning
        )

    @property
    def length(self) -> float:
        return self.samples * self.spacing


class _Chunk(eqx.Module):
    neuron: AbstractODENeuron
    waveforms: tuple[AbstractPieces, ...]
    trains: tuple[Train, ...]
    method: Integration
    clock: Clock
    length: Scalar
    plan: Plan = eqx.field(static=True)


class _Position(NamedTuple):
    """What one chunk hands to the next."""

    cell: Cell
    pieces: tuple[Count, ...]
    """The present piece of each waveform."""
    arrivals: tuple[Count, ...]
    """The next spike of each train."""
    step_size: Array
    controller_state: PyTree
    status: Count
    overshoot: Array
    """Zero, but with the gradient of any jump that fell just on the last chunk's end."""


class _Progress(NamedTuple):
    t: Array
    position: _Position
    samples: SampleBuffer
    spikes: Float[Array, " room"]
    spike_count: Count
    steps: Count


class AdaptiveRun(NamedTuple):
    cell: Cell
    samples: Sample
    spikes: Float[Array, " slots"]
    """In order, among infinities."""
    status: Count


class _PieceDrive(eqx.Module):
    waveforms: tuple[AbstractPieces, ...]
    pieces: tuple[Count, ...]
    chunk: Count
    origin: Scalar
    length: float = eqx.field(static=True)
    """A chunk's. As an array it would be rounded to float32, which adds up to a ms in a day."""
    start: Array

    def __call__(self, t: Scalar) -> Drive:
        clock = Clock(self.chunk, self.length, self.origin)
        pairs = zip(self.waveforms, self.pieces, strict=True)
        return total(w.drive(w.value(piece, clock, self.start + t)) for w, piece in pairs)


class _Stop(NamedTuple):
    """The nearest time that a step must end on, and what happens there."""

    time: Array
    ends_piece: tuple[Flag, ...]
    brings_spike: tuple[Flag, ...]
    ends_refractory: Flag


def _next_stop(chunk: _Chunk, now: _Progress) -> _Stop:
    at, left = now.position, now.position.cell.refractory_left
    assert left is not None
    edges = [
        w.edge(piece, chunk.clock) for w, piece in zip(chunk.waveforms, at.pieces, strict=True)
    ]
    spikes = [train.times[k] for train, k in zip(chunk.trains, at.arrivals, strict=True)]
    times = edges + [-chunk.clock.since(time) for time in spikes]
    times += [jnp.where(left > 0, now.t + left, jnp.inf), chunk.length]
    # Coinciding stops are taken one by one, in steps of length 0, so each keeps its gradient.
    stacked = jnp.stack(as_floats(times))
    which = jnp.argmin(stacked)
    *inputs, ends_refractory, _ = (which == index for index in range(len(times)))
    return _Stop(
        stacked[which], tuple(inputs[: len(edges)]), tuple(inputs[len(edges) :]), ends_refractory
    )


def _locate(condition: Callable[[Array], Scalar], h: Array) -> Array:
    """Return the time in the step at which `condition` reaches zero, with its implicit gradient."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        above = jax.lax.stop_gradient(condition(middle)) >= 0
        return jnp.where(above, low, middle), jnp.where(above, middle, high)

    h = jax.lax.stop_gradient(h)
    _, time = jax.lax.fori_loop(0, _BISECTIONS, halve, (jnp.zeros_like(h), h))
    value, slope = value_and_slope(condition, time)
    slope = jax.lax.stop_gradient(jnp.where(slope > 0, slope, jnp.inf))
    located = time - (value - jax.lax.stop_gradient(value)) / slope
    return jnp.where(condition(jnp.zeros_like(h)) >= 0, 0.0, located)


def _going(chunk: _Chunk, now: _Progress) -> Flag:
    return (now.t < chunk.length) & (now.position.status == Status.OK)


def _step(chunk: _Chunk, now: _Progress, differentiating: bool) -> _Progress:
    neuron, method, at, cell = chunk.neuron, chunk.method, now.position, now.position.cell
    was_left = jnp.asarray(cell.refractory_left)
    stop = _next_stop(chunk, now)
    reaches = now.t + at.step_size >= stop.time
    h = jnp.where(reaches, jnp.where(stop.time >= now.t, stop.time - now.t, 0.0), at.step_size)
    held = was_left > 0
    number, length, origin = chunk.clock
    drive = _PieceDrive(chunk.waveforms, at.pieces, number, origin, float(length), now.t)
    field = VectorField(neuron, drive, jnp.where(held, 0.0, 1.0) if neuron.resets else None)

    trial = jax.lax.stop_gradient((field, cell.state, h, chunk.clock.start + now.t))
    state, path, keep, proposal, memory = method.attempt(*trial, at.controller_state)
    if differentiating:
        # A rejected step may hold NaN, which would poison the gradient even though unused.
        state, path = method.repeat(field, cell.state, jnp.where(keep, h, 0.0))

    _, after, is_met = spike_rule(neuron, cell, state, (drive(jnp.zeros_like(h)), drive(h)))
    fired = keep & ~held & is_met

    jumps = neuron.resets or bool(neuron.spike_followers)

    def fire() -> tuple[Array, State]:
        when = _locate(lambda t: neuron.spike_condition(path.evaluate(t), drive(t)), h)
        if not jumps:
            return when, state
        at_spike = path.evaluate(when)
        changed = neuron.reset(at_spike) | neuron.triggered(at_spike)
        return when, as_floats(select(fired, at_spike | changed, state))

    when, state = jax.lax.cond(any_cell(fired), fire, lambda: (jnp.zeros_like(h), state))
    cut = fired & jumps
    taken = jnp.where(cut, when, h)
    arrived = reaches & ~cut
    left = jnp.where(held & ~(arrived & stop.ends_refractory), was_left - taken, 0.0)
    left = jnp.where(fired, neuron.refractory - (taken - when), left)
    for train, k, brings in zip(chunk.trains, at.arrivals, stop.brings_spike, strict=True):
        weight = jnp.where(arrived & brings, train.weights[k], 0.0)
        state = neuron.receive(state, train.site, weight, left > 0)

    def sample(t: Array) -> Sample:
        ends = jnp.where(fired & (t >= when), when + neuron.refractory, was_left)
        whole = path.evaluate(t) | {REFRACTORY_LEFT: jnp.maximum(ends - t, 0.0)}
        return chunk.plan.recorder(neuron, whole, drive(t))

    def passed(numbers: tuple[Count, ...], flags: tuple[Flag, ...]) -> tuple[Count, ...]:
        pairs = zip(numbers, flags, strict=True)
        return tuple(number + jnp.where(arrived & flag, 1, 0) for number, flag in pairs)

    slot = jnp.arange(len(now.spikes)) == now.spike_count
    moved = now._replace(
        t=jnp.where(arrived & (stop.time >= now.t), stop.time, now.t + taken),
        position=at._replace(
            cell=Cell(state, left, None if neuron.resets else after),
            pieces=passed(at.pieces, stop.ends_piece),
            arrivals=passed(at.arrivals, stop.brings_spike),
        ),
        spikes=jnp.where(slot & fired, chunk.clock.start + (now.t + when), now.spikes),
        spike_count=now.spike_count + jnp.where(fired, 1, 0),
    )
    moved = select(keep, moved, now)
    take = now.samples.all_within if differentiating else now.samples.each_within
    samples = take(sample, now.t, moved.t)
    # A step cut short by a stop says little about how long the next may be.
    step_size = jnp.where(keep & reaches, jnp.maximum(proposal, at.step_size), proposal)
    status = jnp.where(now.steps + 1 >= chunk.plan.max_steps, Status.TOO_MANY_STEPS, Status.OK)
    status = jnp.where(moved.spike_count > len(now.spikes), Status.TOO_MANY_SPIKES, status)
    status = jnp.where(jnp.isfinite(moved.position.cell.state["v"]), status, Status.DIVERGED)
    position = moved.position._replace(
        step_size=jnp.minimum(step_size, _CHUNK_MS),
        controller_state=memory,
        status=status.astype(at.status.dtype),
    )
    return moved._replace(position=position, samples=samples, steps=now.steps + 1)


def run_adaptive(
    neuron: AbstractODENeuron,
    cell: Cell,
    waveforms: tuple[AbstractPieces, ...],
    trains: tuple[Train, ...],
    plan: Plan,
    method: Integration,
    first: Clock,
) -> AdaptiveRun:
    """Run `cell` for the plan's duration. The clock `first` counts chunks, and is at the start."""
    division = Chunks.of(plan)
    (per_chunk, spacing, thinning), length = division, division.length
    chunks = steps_within(plan.duration, length) + 1
    last_length = max(plan.duration - (chunks - 1) * length, 0.0)
    room = _SPARE_SPIKES + math.ceil(2 * length / plan.longest_bin)
    end = Clock(first.step + (chunks - 1), length, first.origin + last_length)
    # A spike that arrives just as the run ends belongs to the run that goes on from there.
    trains = tuple(
        Train(t.site, jnp.where(_is_before(t, end), t.times, jnp.inf), t.weights, t.is_whole)
        for t in trains
    )

    def sample(cell: Cell, clock: Clock) -> Sample:
        whole = cell.state | {REFRACTORY_LEFT: jnp.maximum(jnp.asarray(cell.refractory_left), 0.0)}
        return plan.recorder(neuron, whole, Input(waveforms).at(clock))

    def run_chunk(at: _Position, index: Count) -> tuple[_Position, tuple[Sample, Array]]:
        clock = first._replace(step=first.step + index)
        own_length = jnp.where(index == chunks - 1, last_length, length)
        chunk = _Chunk(neuron, waveforms, trains, method, clock, own_length, plan)
        blank = SampleBuffer.blank(sample(at.cell, clock), per_chunk, spacing)
        zero = jnp.zeros((), int)
        now = _Progress(at.overshoot, at, blank, jnp.full(room, jnp.inf), zero, zero)
        now = bounded_while(_going, _step, chunk, now, plan.max_steps)
        return now.position._replace(overshoot=now.t - own_length), (now.samples.values, now.spikes)

    step_size, memory = method.begin(VectorField(neuron, Drive()), cell.state, plan.duration)
    start = _Position(
        cell,
        pieces=tuple(_piece_before(waveform, first) for waveform in waveforms),
        arrivals=tuple(jnp.sum(_is_before(train, first)) for train in trains),
        step_size=step_size,
        controller_state=memory,
        status=jnp.zeros((), int),
        overshoot=jnp.zeros(()),
    )
    at, (samples, spikes) = long_scan(run_chunk, start, chunks, _STATES_PER_CHUNK)
    samples = jax.tree.map(
        lambda x: x.reshape(-1, *x.shape[2:])[::thinning][: plan.samples], samples
    )
    if is_multiple(plan.duration, plan.sample_every):
        # Rounding can put the last sample just past the last step.
        samples = jax.tree.map(lambda x, last: x.at[-1].set(last), samples, sample(at.cell, end))
    return AdaptiveRun(at.cell, samples, spikes.ravel(), at.status)


def _is_before(train: Train, clock: Clock) -> Bool[Array, " spikes"]:
    return jnp.greater(clock.since(train.times), ROUNDING * clock.dt)


def _piece_before(waveform: AbstractPieces, clock: Clock) -> Count:
    """Return a piece from which to walk up to the clock, so an edge there keeps its gradient."""
    piece = jnp.maximum(waveform.piece_at(clock) - 1, 0)
    return jnp.where(clock.start > 0, piece, 0).astype(int)
