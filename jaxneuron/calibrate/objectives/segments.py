"""Training sweeps cut into segments of like length, which many models run through at once."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree
from numpy.typing import ArrayLike

from ...core.checks import ROUNDING, steps_to_cover
from ...core.loops import Output
from ...core.numerics import Tree
from ...core.types import Samples, SpikeTimes
from ...neurons.base import AbstractNeuron
from ...recordings.recording import Sweep
from ...recordings.stimulus import step_means
from ...stepping.base import AbstractStepper
from ...stepping.inputs import Input
from ...stimuli.base import AbstractWaveform, Drive
from ...stimuli.sampled import Sampled
from ...stimuli.synaptic import Conductance
from ..space import Space
from .base import Points

BIN_MS = 2.0
"""A model's voltage and spikes are read once in this long, which holds two spikes at most."""
# In ms. Shorter segments vectorise better, but each needs a lead-in to forget its start.
_LONGEST_SEGMENT, _LEAD_IN = 3200.0, 600.0
# A change of this fraction of a sweep's range is a new stimulus, from which a wait is counted.
_JUMP = 0.2
# Under a steady current timing errors grow with the wait, and so do the error that is forgiven
# and the time that an anchored model is given to fire late (from 2 ms to 40).
_TOLERATED_FRACTION, _OVERHANG_FRACTION, _LEAST_OVERHANG, _MOST_OVERHANG = 0.1, 0.3, 2.0, 40.0
# A stray spike before a segment's end matters once it is this many windows early.
_END_TOLERANCE = 5
# A segment that fires faster than this, in Hz, counts no more for it.
_FULL_WEIGHT_RATE = 50.0
# Lengths are rounded up to a multiple of this, so that like recordings share compiled code.
_ROUND_BINS, _ROUND_SPIKES = 16, 32


class Bins(NamedTuple):
    start: Float[Array, "segments bins"]
    """The time in the segment."""
    next_spike: Float[Array, "segments bins"]
    """If anchored: the time of the reference's spike that the model is heading for."""
    is_anchor: Float[Array, "segments bins"]
    """1 where that spike is imposed after the bin."""
    voltage: Float[Array, "segments bins"]
    """The reference's at the bin's end."""
    voltage_weight: Float[Array, "segments bins"]
    is_scored: Float[Array, "segments bins"]
    """The weight of a spike here: 0 in a lead-in."""


class Targets(NamedTuple):
    """The reference's spikes, and then the segment's end."""

    bin: Int[Array, "segments spikes"]
    time: Float[Array, "segments spikes"]
    tolerance: Float[Array, "segments spikes"]
    weight: Float[Array, "segments spikes"]
    is_spike: Float[Array, "segments spikes"]
    """0 for the end, before which the model should merely stay silent."""

    def of_bins(self, values: Float[Array, "segments bins starts"], shift: int = 0) -> Array:
        """The `values` in each target's bin, or in one `shift` bins later."""
        bins = jnp.clip(self.bin + shift, 0, values.shape[1] - 1)
        return jnp.take_along_axis(values, bins[..., None], axis=1)


class Stimulus(NamedTuple):
    """The input of every segment: as recorded, or as its means over the steps of each bin."""

    holding: Float[Array, " segments"] | None
    current: Float[Array, "segments ..."]
    conductance: Float[Array, "segments ..."] | None
    dt: Float[Array, " segments"] | None
    """The sampling interval, if as recorded."""

    def as_input(self) -> Input:
        """Of one segment."""
        if self.dt is None:
            return Input(
                step_means=Drive(
                    self.current, 0.0 if self.conductance is None else self.conductance
                )
            )
        terms: list[AbstractWaveform] = [Sampled(self.current, self.dt)]
        if self.conductance is not None:
            terms.append(Conductance(Sampled(self.conductance, self.dt)))
        return Input(tuple(term.prepared(math.inf) for term in terms))


class Segments(NamedTuple):
    stimulus: Stimulus
    bins: Bins
    targets: Targets

    def padded_like(self, other: "Segments") -> "Segments":
        """As large as `other`, if that is larger in every way, by adding what has no weight."""
        if jax.tree.structure(self) != jax.tree.structure(other):
            return self
        pairs = zip(jax.tree.leaves(self), jax.tree.leaves(other), strict=True)
        if any(np.any(np.greater(ours.shape, theirs.shape)) for ours, theirs in pairs):
            return self

        def padded(ours: Array, theirs: Array) -> np.ndarray:
            return np.pad(ours, [(0, more) for more in np.subtract(theirs.shape, ours.shape)])

        return jax.tree.map(padded, self, other).without_zero_divisors()

    def without_zero_divisors(self) -> "Segments":
        """Padding has no weight, but is still divided by its tolerance and sampling interval."""
        tolerance, dt = jax.tree.map(
            lambda divisor: np.where(divisor > 0, divisor, np.float32(1)),
            (self.targets.tolerance, self.stimulus.dt),
        )
        return Segments(
            self.stimulus._replace(dt=dt), self.bins, self.targets._replace(tolerance=tolerance)
        )


def over_segments(
    run: Callable[[AbstractNeuron, PyTree], Output], space: Space, points: Points, segments: PyTree
) -> Output:
    """`run(model, segment)` as (segments, bins, starts). Starts vary fastest, to vectorise."""

    def over_starts(segment: PyTree) -> Output:
        return jax.vmap(lambda point: run(space.model_at(point), segment), out_axes=-1)(points)

    return jax.vmap(over_starts)(segments)


def cut(sweeps: Sequence[Sweep]) -> list[Sweep]:
    """Long sweeps in pieces, each after a lead-in."""
    segments = []
    for sweep in sweeps:
        count = math.ceil(sweep.scored_duration / _LONGEST_SEGMENT)
        edges = np.linspace(sweep.score_from, sweep.duration, count + 1)
        segments += [sweep.between(edges[k], edges[k + 1], _LEAD_IN) for k in range(count)]
    return segments


def stacked(*rows: ArrayLike) -> Float[np.ndarray, "rows ..."]:
    """Rows of unequal length as one float32 array, padded with zeros."""
    arrays = [np.asarray(row, np.float32) for row in rows]
    if arrays[0].ndim == 0:
        return np.stack(arrays)
    result = np.zeros((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), np.float32)
    for target, row in zip(result, arrays, strict=True):
        target[: len(row)] = row
    return result


def stimulus_of(
    segments: Sequence[Sweep], starts: Sequence[np.ndarray], step: float | None
) -> Stimulus:
    """With a `step`, the means over the steps that begin at each segment's `starts`."""

    def laid_out(signals: list[Samples]) -> Array:
        if step is not None:
            signals = [
                step_means(x, s.dt, t, step)
                for x, s, t in zip(signals, segments, starts, strict=True)
            ]
        return stacked(*signals)  # pyright: ignore[reportReturnType]

    holding = stacked(*(segment.holding for segment in segments))
    conductances = [0 * s.current if s.conductance is None else s.conductance for s in segments]
    return Stimulus(
        holding if holding.any() else None,  # pyright: ignore[reportArgumentType]
        laid_out([segment.current for segment in segments]),
        laid_out(conductances) if any(g.any() for g in conductances) else None,
        stacked(*(segment.dt for segment in segments)) if step is None else None,  # pyright: ignore[reportArgumentType]
    )


def _waits(segment: Sweep) -> SpikeTimes:
    """For each spike, how long the input had been as it is, counted from the last spike at most."""
    spikes = segment.spike_times
    if segment.kind == "noise" or segment.conductance is not None:
        return np.zeros(len(spikes))
    jumps = np.abs(np.diff(segment.current)) > _JUMP * np.ptp(segment.current) + 1e-9
    events = np.sort(np.concatenate([[0.0], np.flatnonzero(jumps) * segment.dt, spikes]))
    return spikes - events[np.maximum(np.searchsorted(events, spikes) - 1, 0)]


def _binned(segment: Sweep, length: float, window: float, anchored: bool) -> tuple[Bins, Targets]:
    spikes, waits = segment.spike_times, _waits(segment)
    ends = np.append(spikes, segment.duration)
    if anchored:
        begins = np.append(0.0, spikes)
        overhang = np.clip(_OVERHANG_FRACTION * waits, max(_LEAST_OVERHANG, window), _MOST_OVERHANG)
        spans = ends + np.append(overhang, 0.0) - begins
        counts = np.maximum(np.ceil(spans / length - ROUNDING).astype(int), 1)
        starts = np.concatenate(
            [b + np.arange(n) * length for b, n in zip(begins, counts, strict=True)]
        )
        next_spike, last_bins = np.repeat(ends, counts), np.cumsum(counts) - 1
    else:
        starts = np.arange(steps_to_cover(segment.duration, length)) * length
        next_spike = np.full(len(starts), np.inf)
        last_bins = np.minimum((ends / length).astype(int), len(starts) - 1)
    voltage = weight = np.zeros(len(starts))
    if segment.voltage is not None:
        voltage = np.interp(starts + length, segment.time, segment.voltage)
        weight = segment.away_from_spikes(spikes, starts + length) & (starts + length < next_spike)
    is_anchor = np.isin(np.arange(len(starts)), last_bins)
    tolerance = np.append(
        np.maximum(window / 2, _TOLERATED_FRACTION * waits), _END_TOLERANCE * window
    )
    rate = 1000 * len(segment.scored_spikes) / segment.scored_duration
    segment_weight = _FULL_WEIGHT_RATE / max(rate, _FULL_WEIGHT_RATE)
    bins = (
        starts,
        next_spike,
        is_anchor,
        voltage,
        weight,
        segment_weight * (starts >= segment.score_from),
    )
    targets = (
        last_bins,
        ends,
        tolerance,
        segment_weight * (ends >= segment.score_from),
        np.arange(len(ends)) < len(spikes),
    )
    return Bins(*bins), Targets(*targets)  # pyright: ignore[reportArgumentType]


def _padded(columns: Tree, multiple: int) -> Tree:
    return jax.tree.map(lambda column: np.pad(column, (0, -len(column) % multiple)), columns)


def steps_per_bin(step: float) -> int:
    return max(1, round(BIN_MS / step))


def segments_of(
    sweeps: Sequence[Sweep], stepper: AbstractStepper, step: float, window: float, anchored: bool
) -> Segments:
    """If `anchored`, time runs a little past each reference spike and then rewinds to it."""
    segments, offsets = cut(sweeps), np.arange(steps_per_bin(step)) * step
    each = [_binned(segment, len(offsets) * step, window, anchored) for segment in segments]
    each = [(_padded(b, _ROUND_BINS), _padded(t, _ROUND_SPIKES)) for b, t in each]
    # A map's iterations fall where its period puts them, so it reads the samples themselves.
    starts = [np.add.outer(bins.start, offsets) for bins, _ in each]
    stimulus = stimulus_of(segments, starts, None if stepper.has_own_clock else step)
    bins, targets = jax.tree.map(stacked, *each)
    targets = targets._replace(bin=targets.bin.astype(np.int32))
    return Segments(stimulus, bins, targets).without_zero_divisors()
