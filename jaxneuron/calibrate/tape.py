"""Training sweeps laid out as equal lanes of short frames, which many models run along at once."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .recording import Sweep

_LONGEST_LANE_MS = 3200.0
_LEAD_MS = 600.0
_OVERHANG_MS = 2.0


class Tape(NamedTuple):
    """Arrays of shape (lanes, frames), with a last axis of steps where noted."""

    holding: Any
    """(lanes,)"""
    current: Any
    """Mean over each step."""
    conductance: Any
    """Mean over each step, or None."""
    time: Any
    """At the frame's start: in the lane, or if anchored relative to the spike ahead."""
    voltage: Any
    """The reference's at the frame's end."""
    voltage_weight: Any
    scored: Any
    """1 where the frame counts."""
    anchor: Any
    """1 where a reference spike is imposed after the frame."""


class Targets(NamedTuple):
    """The reference's spikes, as (lanes, spikes) arrays."""

    frame: Any
    time: Any
    tolerance: Any
    weight: Any
    is_spike: Any
    """0 for the end of a lane, before which the model should merely stay silent."""


def lanes_of(sweeps: Sequence[Sweep]) -> list[Sweep]:
    """Long sweeps cut into pieces that run side by side, each after a lead-in."""
    lanes = []
    for sweep in sweeps:
        pieces = math.ceil((sweep.duration - sweep.score_from) / _LONGEST_LANE_MS)
        edges = np.linspace(sweep.score_from, sweep.duration, pieces + 1)
        lanes += [sweep.between(edges[k], edges[k + 1], _LEAD_MS) for k in range(pieces)]
    return lanes


def step_means(values: np.ndarray, dt: float, starts: np.ndarray, step: float) -> np.ndarray:
    integral = np.append(0.0, np.cumsum(values, dtype=float) * dt)
    grid = np.arange(len(integral)) * dt
    starts = np.minimum(starts, grid[-1] - step)
    return (np.interp(starts + step, grid, integral) - np.interp(starts, grid, integral)) / step


def _waits(lane: Sweep) -> np.ndarray:
    """For each spike, how long the input had been as it is, counted from the last spike at most."""
    spikes = lane.spike_times
    if lane.kind == "noise" or lane.conductance is not None:
        return np.zeros(len(spikes))
    jumps = np.abs(np.diff(lane.current)) > 0.2 * np.ptp(lane.current) + 1e-9
    events = np.sort(np.concatenate([[0.0], np.flatnonzero(jumps) * lane.dt, spikes]))
    return spikes - events[np.maximum(np.searchsorted(events, spikes) - 1, 0)]


def _lane(lane: Sweep, step: float, per_frame: int, window: float, anchored: bool) -> Any:
    length, spikes, waits = step * per_frame, lane.spike_times, _waits(lane)
    # Under a steady current timing errors grow with the wait, and so does what is forgiven.
    tolerance = np.append(np.maximum(window / 2, 0.1 * waits), 5 * window)
    ends = np.append(spikes, lane.duration)
    if anchored:
        begins = np.append(0.0, spikes)
        overhang = np.append(np.clip(0.3 * waits, max(_OVERHANG_MS, window), 40.0), 0.0)
        counts = np.maximum(np.ceil((ends + overhang - begins) / length - 1e-6).astype(int), 1)
        starts = np.concatenate(
            [b + np.arange(n) * length for b, n in zip(begins, counts, strict=True)]
        )
        time, frame = starts - np.repeat(ends, counts), np.cumsum(counts) - 1
    else:
        time = starts = np.arange(math.ceil(lane.duration / length - 1e-6)) * length
        frame = np.minimum((ends / length).astype(int), len(starts) - 1)
    steps = starts[:, None] + np.arange(per_frame) * step
    voltage = weight = np.zeros(len(starts))
    if lane.voltage is not None:
        voltage = np.interp(starts + length, lane.time, lane.voltage)
        weight = lane.away_from_spikes(spikes, starts + length) & (
            (time + length < 0) | (not anchored)
        )
    conductance = np.zeros_like(lane.current) if lane.conductance is None else lane.conductance
    tape = Tape(
        lane.holding,
        step_means(lane.current, lane.dt, steps, step),
        step_means(conductance, lane.dt, steps, step),
        time,
        voltage,
        weight,
        starts >= lane.score_from,
        np.isin(np.arange(len(starts)), frame),
    )
    is_spike = np.arange(len(ends)) < len(spikes)
    return tape, Targets(frame, ends, tolerance, ends >= lane.score_from, is_spike)


def stacked(*rows: Any) -> np.ndarray:
    """Rows of unequal length as one float32 array, padded with zeros."""
    rows = tuple(np.asarray(row, np.float32) for row in rows)
    if rows[0].ndim == 0:
        return np.stack(rows)
    result = np.zeros((len(rows), max(map(len, rows)), *rows[0].shape[1:]), np.float32)
    for target, row in zip(result, rows, strict=True):
        target[: len(row)] = row
    return result


def make_tape(
    sweeps: Sequence[Sweep], step: float, window: float, anchored: bool
) -> tuple[Tape, Targets]:
    """If `anchored`, time runs a little past each reference spike and then rewinds to it."""
    per_frame = max(1, round(2.0 / step))
    lanes = [_lane(lane, step, per_frame, window, anchored) for lane in lanes_of(sweeps)]
    tape, targets = jax.tree.map(stacked, *lanes)
    if not tape.conductance.any():
        tape = tape._replace(conductance=None)
    return tape, targets._replace(
        frame=targets.frame.astype(np.int32), tolerance=np.maximum(targets.tolerance, 1e-3)
    )
