"""The one layout of a fit's data: segments of like length, in bins of a few steps.

Many models run through all the segments at once. Each objective lays out what it adds, such as the
reference's spikes, along the same two axes.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..core.loops import Output
from ..core.types import Samples, SpikeTimes
from ..neurons.base import AbstractNeuron
from ..recordings.recording import Sweep
from ..references.inputs import (
    Inputs,
    as_drive,
    as_waveforms,
    mean_inputs,
    recorded_inputs,
    stacked,
)
from ..stepping.inputs import Input
from .space import AbstractSpace, Points

BIN_MS = 2.0
"""A spiking model's voltage and spikes are read once in this long, which holds two at most."""
# In ms. Shorter segments vectorise better, but each needs a lead-in to forget its start.
_LONGEST_SEGMENT, _LEAD_IN = 3200.0, 600.0
# The number of bins is rounded up to a multiple of this, so that like data shares compiled code.
_ROUND_BINS = 16
# A change of this fraction of a sweep's range is a new stimulus, from which a wait is counted.
_JUMP = 0.2
# Under a steady current, timing errors grow with the wait. This fraction of it is forgiven.
_TOLERATED_FRACTION = 0.1
# A segment that fires faster than this, in Hz, counts no more for it.
_FULL_WEIGHT_RATE = 50.0


ByBin: TypeAlias = Float[Any, "segments bins"]
"""NumPy's while it is laid out, and JAX's in a loss. Inside a scan it is one bin's value."""


class Layout(NamedTuple):
    """What the reference was given in each bin, and its voltage there."""

    inputs: Inputs
    """By name: the means over each bin's steps, or else the samples as recorded."""
    interval: Float[Array, " segments"] | Any
    """The sampling interval, if the inputs are as recorded, and else `None`."""
    holding: Float[Array, " segments"] | Any
    start: ByBin
    """The time in the segment at which the bin begins."""
    voltage: ByBin
    is_scored: ByBin
    """0 in a lead-in and in padding, and else 1."""

    @classmethod
    def of(
        cls,
        segments: Sequence[Sweep],
        starts: Sequence[Samples],
        step: float | None,
        steps: int = 1,
        read_after: float = 0.0,
    ) -> "Layout":
        """Lay out bins of so many `steps`, with the voltage `read_after` ms from each start.

        Without a `step` the inputs stay as recorded, for a map that keeps its own clock.
        """
        voltages = [
            0 * own if s.voltage is None else np.interp(own + read_after, s.time, s.voltage)
            for s, own in zip(segments, starts, strict=True)
        ]
        is_scored = [own >= s.score_from for s, own in zip(segments, starts, strict=True)]
        start, holding = by_bin(starts), stacked(*(segment.holding for segment in segments))
        if step is None:
            inputs, interval = recorded_inputs(segments), stacked(*(s.dt for s in segments))
        else:
            times = list(np.add.outer(start, np.arange(steps) * step))
            inputs, interval = mean_inputs(segments, times, step), None
        held = holding if holding.any() else None
        return cls(inputs, interval, held, start, by_bin(voltages), by_bin(is_scored))


def by_bin(rows: Sequence[np.ndarray]) -> ByBin:
    """Return each segment's value for each of its bins, padded with zeros as a layout is."""
    values = stacked(*rows)
    return np.pad(
        values, [(0, 0), (0, -values.shape[1] % _ROUND_BINS)] + [(0, 0)] * (values.ndim - 2)
    )


def as_input(inputs: Inputs, interval: Float[Array, ""] | None) -> Input:
    """Return one segment's inputs, or one bin's, as a stepper takes them."""
    if interval is None:
        return Input(step_means=as_drive(jax.tree.map(jnp.ravel, inputs)))
    return Input(tuple(term.prepared(math.inf) for term in as_waveforms(inputs, interval)))


def over_segments(
    run: Callable[[AbstractNeuron, PyTree], Output],
    space: AbstractSpace,
    points: Points,
    segments: PyTree,
) -> Output:
    """Return `run(model, segment)` as (segments, bins, points), which vectorises over points."""

    def over_points(segment: PyTree) -> Output:
        return jax.vmap(lambda point: run(space.model_at(point), segment), out_axes=-1)(points)

    return jax.vmap(over_points)(segments)


def cut(sweeps: Sequence[Sweep]) -> list[Sweep]:
    """Return long sweeps in segments, each after a lead-in."""
    segments = []
    for sweep in sweeps:
        count = math.ceil(sweep.scored_duration / _LONGEST_SEGMENT)
        edges = np.linspace(sweep.score_from, sweep.duration, count + 1)
        segments += [sweep.between(edges[k], edges[k + 1], _LEAD_IN) for k in range(count)]
    return segments


def steps_per_bin(step: float) -> int:
    return max(1, round(BIN_MS / step))


def waits(segment: Sweep) -> SpikeTimes:
    """Return for each spike how long the input had been steady, since the last spike at most."""
    spikes = segment.spike_times
    if segment.kind == "noise" or len(segment.inputs) > 1:
        return np.zeros(len(spikes))
    jumps = np.abs(np.diff(segment.current)) > _JUMP * np.ptp(segment.current) + 1e-9
    events = np.sort(np.concatenate([[0.0], np.flatnonzero(jumps) * segment.dt, spikes]))
    return spikes - events[np.maximum(np.searchsorted(events, spikes) - 1, 0)]


def tolerances(segment: Sweep, window: float) -> SpikeTimes:
    """Return the error in ms that is forgiven in the time of each spike."""
    return np.maximum(window / 2, _TOLERATED_FRACTION * waits(segment))


def spike_weight(segment: Sweep) -> float:
    """Return the weight of each of a segment's spikes."""
    rate = 1000 * len(segment.scored_spikes) / segment.scored_duration
    return _FULL_WEIGHT_RATE / max(rate, _FULL_WEIGHT_RATE)


def shows_voltage(segment: Sweep, times: Samples) -> np.ndarray:
    """Return which of these times have a scored voltage that lies between spikes."""
    return segment.away_from_spikes(segment.spike_times, times) & (segment.voltage is not None)
