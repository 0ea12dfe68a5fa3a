"""Rebuilding what an output of an ABF protocol played in one sweep."""

import dataclasses

import numpy as np

from ...core.errors import InputError
from ...core.types import Samples
from .abf_header import Epoch, Output, StimulusFile, UserList

_STEP, _RAMP, _PULSES, _TRIANGLES, _COSINES, _BIPHASIC = 1, 2, 3, 4, 5, 7
# Every sweep begins with this fraction of its length at the holding level.
_LEAD = 64


def _entry(listing: UserList, sweep: int) -> float:
    try:
        entries = [float(text) for text in listing.entries.split(",") if text.strip()]
        return entries[sweep % len(entries) if listing.repeats else min(sweep, len(entries) - 1)]
    except (ValueError, IndexError, ZeroDivisionError):
        raise InputError(
            f"its user list {listing.entries[:40]!r} is not a list of numbers"
        ) from None


def _epochs(output: Output, sweep: int) -> list[Epoch]:
    """With the values that they have in this sweep."""
    listing, found = output.user_list, []
    if listing and listing.field == "holding level":
        raise InputError("a user list varies its holding level, which is not supported")
    for epoch in output.epochs:
        epoch = dataclasses.replace(
            epoch,
            level=epoch.level + sweep * epoch.level_step,
            duration=epoch.duration + sweep * epoch.duration_step,
        )
        if listing and listing.epoch == epoch.number:
            value = _entry(listing, sweep)
            epoch = dataclasses.replace(
                epoch, **{listing.field: value if listing.field == "level" else int(value)}
            )
        if epoch.shape and epoch.duration > 0:
            found.append(epoch)
    return found


def _shape(epoch: Epoch, count: int) -> Samples:
    """The first `count` samples, from 0 at the level before the epoch to 1 at its own."""
    time = np.arange(count)
    if epoch.shape == _STEP:
        return np.ones(count)
    if epoch.shape == _RAMP:
        return time / max(epoch.duration - 1, 1)
    if epoch.shape not in (_PULSES, _TRIANGLES, _COSINES, _BIPHASIC) or epoch.period <= 0:
        raise InputError(
            f"its epoch {epoch.number} is of type {epoch.shape}, which is not supported"
        )
    phase = time % epoch.period
    if epoch.shape == _PULSES:
        return 1.0 * (phase < epoch.width)
    if epoch.shape == _TRIANGLES:
        return np.interp(phase, [0, epoch.width, epoch.period], [0, 1, 0])
    if epoch.shape == _COSINES:
        return (1 - np.cos(2 * np.pi * phase / epoch.period)) / 2
    return np.where(phase < epoch.width // 2, 1.0, -1.0) * (phase < epoch.width)


def from_epochs(output: Output, sweep: int, length: int) -> Samples:
    earlier = _epochs(output, sweep - 1) if output.keeps_last_level and sweep else []
    level = earlier[-1].level if earlier else output.holding
    waveform, position = np.full(length, level, float), length // _LEAD
    for epoch in _epochs(output, sweep):
        span = waveform[position : position + epoch.duration]
        span[:] = level + (epoch.level - level) * _shape(epoch, len(span))
        level, position = epoch.level, position + len(span)
    waveform[position:] = level if output.keeps_last_level else output.holding
    return waveform


def from_file(
    file: StimulusFile, stored: list[Samples], holding: float, sweep: int, length: int
) -> Samples:
    """The `stored` sweeps of a stimulus file are played sample for sample, whatever their rate."""
    if file.sweep > len(stored):
        raise InputError(f"its stimulus file has no sweep {file.sweep}")
    number = file.sweep - 1 if file.sweep > 0 else min(sweep - file.sweep, len(stored) - 1)
    waveform, played = np.full(length, holding, float), stored[number][:length]
    waveform[: len(played)] = file.scale * played + file.offset
    return waveform
