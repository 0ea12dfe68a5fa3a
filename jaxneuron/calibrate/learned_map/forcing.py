"""The loss of a learned map that is made to fire when its reference did.

With its spikes forced, the map is smooth in its weights. Two errors are taken in each iteration:
that of the voltage, and the distance from threshold, which should be zero at a spike and negative
before. A `pull` towards the reference's voltage keeps a poor map from running away.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.checks import steps_within
from ...core.component import Scalar
from ...core.currents import State
from ...core.fusion import fusion_barrier
from ...core.numerics import as_array
from ...core.types import Count
from ...neurons.base import REFRACTORY_LEFT
from ...neurons.learned_map import LearnedMap
from ...recordings.recording import Sweep
from ...recordings.stimulus import step_means
from ...stimuli.base import Drive
from ..objectives.segments import stacked
from .weights import Point, model_at

# Slopes are summed over this many iterations at a time, which fit in a CPU's cache.
_CHUNK = 16
# One spike weighs as much as this many ms of voltage.
_SPIKE_WEIGHT = 2.0
# On the upstroke, an error of the voltage is only a slight one of timing, and counts this much.
_NEAR_THRESHOLD = 0.5
# In ms: a threshold that is passed this soon before the reference's spike is no mistake.
_EARLY_ENOUGH = 1.0
# No sweep is padded to fewer than a vector register holds.
_LANES = 8


class Iteration(NamedTuple):
    """What the reference was given and did in one iteration, for every segment."""

    current: Float[Array, "... segments"]
    conductance: Float[Array, "... segments"]
    voltage: Float[Array, "... segments"]
    """In mV, at the iteration's end."""
    spike_share: Float[Array, "... segments"]
    """The fraction of the iteration at which it reached threshold, or -1."""
    refractory_left: Float[Array, "... segments"]
    is_free: Float[Array, "... segments"]
    """1 where the iteration ends outside any spike."""
    weight: Float[Array, "... segments"]
    """The ms that the iteration counts for: 0 in a lead-in."""
    is_quiet: Float[Array, "... segments"]
    """1 where no spike is due soon."""


class Lesson(NamedTuple):
    """The training data on a map's clock."""

    iterations: Iteration
    """Of shape (chunks, iterations, segments)."""
    chunks: Count
    """How many of them hold data. The rest pad it, so that every step shares compiled code."""
    first_voltage: Float[Array, " segments"]


class Strictness(NamedTuple):
    """How a stage of training holds the map to the reference."""

    pull: Scalar
    """The fraction of the voltage's error that is taken out after each iteration."""
    tolerance: Scalar
    """The error in mV beyond which a sample starts to count as an outlier."""
    counts_spikes: Scalar
    """0 or 1."""


def _on_clock(sweep: Sweep, model: LearnedMap) -> Iteration:
    assert sweep.voltage is not None
    dt, refractory = float(model.dt), float(model.refractory)
    starts = np.arange(steps_within(sweep.duration - sweep.dt, dt)) * dt
    onsets = sweep.spike_times - float(model.latency)
    onsets = onsets[(onsets >= 0) & (onsets < len(starts) * dt)]
    fraction, numbers = np.full(len(starts), -1.0), (onsets / dt).astype(int)
    fraction[numbers] = onsets / dt - numbers
    earlier = np.searchsorted(onsets, starts)
    left = np.maximum(np.append(-np.inf, onsets)[earlier] + refractory - starts, 0.0)
    left[numbers] = 0.0
    is_free = (left < dt) & (fraction < 0)
    conductance = 0 * sweep.current if sweep.conductance is None else sweep.conductance
    columns = {
        "current": step_means(sweep.current, sweep.dt, starts, dt),
        "conductance": step_means(conductance, sweep.dt, starts, dt),
        "voltage": np.interp(starts + dt, sweep.time, sweep.voltage),
        "spike_share": fraction,
        "refractory_left": left,
        "is_free": is_free,
        "weight": dt * (starts >= sweep.score_from),
        "is_quiet": is_free & (np.append(onsets, np.inf)[earlier] > starts + dt + _EARLY_ENOUGH),
    }
    return Iteration(**columns)


def lesson_of(segments: Sequence[Sweep], model: LearnedMap, shortest_step: float) -> Lesson:
    """Lay the segments out for `model`, with room for a map whose step is `shortest_step`."""
    rows = jax.tree.map(stacked, *(_on_clock(sweep, model) for sweep in segments))
    room = -(-steps_within(max(s.duration for s in segments), shortest_step) // _CHUNK) * _CHUNK
    length, spare = rows.weight.shape[1], -len(segments) % _LANES

    def in_chunks(values: np.ndarray) -> np.ndarray:
        padded = np.pad(values, [(0, spare), (0, room - length)])
        return np.ascontiguousarray(padded.T).reshape(room // _CHUNK, _CHUNK, -1)

    # A segment may begin inside a spike, which the map does not follow.
    first = [sweep.voltage[0] for sweep in segments if sweep.voltage is not None]
    first = np.pad(np.minimum(first, model.voltage_offset), (0, spare), "edge")
    chunks = np.int32(-(-length // _CHUNK))
    return Lesson(jax.tree.map(in_chunks, rows), chunks, as_array(first))  # pyright: ignore[reportArgumentType]


def _own_units(model: LearnedMap, voltage: Scalar) -> Scalar:
    return (voltage - model.voltage_offset) * (1 / model.voltage_scale)


def _first_state(model: LearnedMap, lesson: Lesson) -> State:
    return jax.vmap(model._settled_at)(_own_units(model, lesson.first_voltage))


def _errors(
    model: LearnedMap, pull: Scalar, states: State, chunk: Iteration
) -> tuple[State, Float[Array, "2 iterations segments"]]:
    """Return the states after a chunk, and its errors in mV: of the voltage, and past threshold."""

    def iterate(state: State, given: Iteration) -> tuple[State, tuple[Array, Array]]:
        state = state | {REFRACTORY_LEFT: given.refractory_left}
        current, conductance = model._input(state, Drive(given.current, given.conductance))
        heading, fired = model._heading(state, current, conductance), given.spike_share >= 0
        heading = fusion_barrier(heading)
        fraction = jnp.where(fired, given.spike_share, model._free_share(state))
        after = model._moved(state, heading, fraction, fired)
        miss = after["v"] - _own_units(model, given.voltage)
        after["v"] = jnp.minimum(after["v"] - pull * given.is_free * miss, model.v_peak)
        del after[REFRACTORY_LEFT]
        past_threshold = heading.v + fraction * heading.rise - heading.threshold
        return after, (miss, _NEAR_THRESHOLD * past_threshold)

    states, errors = jax.lax.scan(jax.vmap(iterate), states, chunk)
    return states, jnp.stack(errors) * model.voltage_scale


def _weights(errors: Array, chunk: Iteration, strictness: Strictness) -> Array:
    _, past_threshold = errors
    is_wrong = (chunk.spike_share >= 0) + chunk.is_quiet * (past_threshold > 0)
    spikes = strictness.counts_spikes * _SPIKE_WEIGHT * is_wrong * (chunk.weight > 0)
    return jnp.stack([chunk.is_free * chunk.weight, spikes])


def _cauchy(errors: Array, weights: Array, strictness: Strictness) -> Array:
    return jnp.sum(weights * jnp.log1p((errors * (1 / strictness.tolerance)) ** 2))


def _chunk(lesson: Lesson, number: Count) -> Iteration:
    return jax.tree.map(lambda values: jnp.asarray(values)[number], lesson.iterations)


def loss(point: Point, blank: LearnedMap, lesson: Lesson, strictness: Strictness) -> Array:
    """Return the Cauchy loss of both errors, for each ms of data."""
    model = model_at(blank, point)

    def add_chunk(number: Count, now: tuple[State, Array]) -> tuple[State, Array]:
        (states, total), chunk = now, _chunk(lesson, number)
        states, errors = _errors(model, strictness.pull, states, chunk)
        return states, total + _cauchy(errors, _weights(errors, chunk, strictness), strictness)

    first = _first_state(model, lesson), jnp.zeros(())
    _, total = jax.lax.fori_loop(0, lesson.chunks, add_chunk, first)
    return jnp.where(jnp.isnan(total), jnp.inf, total) / lesson.iterations.weight.sum()


class Slopes(NamedTuple):
    value: Float[Array, ""]
    gradient: Point
    curvature: Float[Array, "weights weights"]


def slopes(point: Point, blank: LearnedMap, lesson: Lesson, strictness: Strictness) -> Slopes:
    """Return the loss, its gradient, and its curvature by reweighted least squares."""
    axes = jnp.eye(len(point))

    def run(point: Point, states: State, chunk: Iteration) -> tuple[State, Array]:
        return _errors(model_at(blank, point), strictness.pull, states, chunk)

    def add_chunk(number: Count, now: tuple[State, State, Slopes]) -> tuple[State, State, Slopes]:
        (states, tangents, sums), chunk = now, _chunk(lesson, number)

        def along(axis: Point, tangent: State) -> tuple:
            return jax.jvp(functools.partial(run, chunk=chunk), (point, states), (axis, tangent))

        (states, errors), (tangents, jacobian) = jax.vmap(along, out_axes=(None, 0))(axes, tangents)
        weights = _weights(errors, chunk, strictness)
        root = jnp.sqrt(2 * weights / (strictness.tolerance**2 + errors**2))
        rows = (jacobian * root).reshape(len(point), -1)
        own = Slopes(
            _cauchy(errors, weights, strictness), rows @ (root * errors).ravel(), rows @ rows.T
        )
        return states, tangents, jax.tree.map(jnp.add, sums, own)

    states, tangents = jax.vmap(
        lambda axis: jax.jvp(
            lambda at: _first_state(model_at(blank, at), lesson), (point,), (axis,)
        ),
        out_axes=(None, 0),
    )(axes)
    nothing = Slopes(jnp.zeros(()), 0 * point, 0 * axes)
    *_, sums = jax.lax.fori_loop(0, lesson.chunks, add_chunk, (states, tangents, nothing))
    return jax.tree.map(lambda x: x / lesson.iterations.weight.sum(), sums)
