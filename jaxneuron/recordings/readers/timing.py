"""Putting samples on one even grid."""

from typing import NamedTuple

import numpy as np

from ...core.checks import steps_within
from ...core.errors import InputError
from ...core.types import Samples
from .raw import Channel, RawSweep, check_size

# In ms. Uneven samples are resampled no more finely than any spike needs, and no more coarsely.
_FINEST, _COARSEST = 0.025, 0.1
# In ms. A hole in even samples that is longer than this could hide a spike.
_LONGEST_HOLE = 0.5
# Rounded time stamps make many gaps odd, by this fraction of a step; missing rows make under 2%.
_ODD, _FEW = 0.4, 0.02


class Timed(NamedTuple):
    """A channel on its own clock, in ms."""

    channel: Channel
    start: float
    dt: float


def rounded(dt: float) -> float:
    """Return the value without the error of the single precision that many files store it in."""
    return float(f"{dt:.7g}")


def _check_order(time: Samples) -> None:
    if len(time) < 2 or not np.isfinite(time).all():
        raise InputError("The time stamps are too few, or have gaps (NaN).")
    gaps = np.diff(time)
    if gaps.min() < 0 or time[-1] == time[0]:
        at = int(np.argmin(gaps))
        raise InputError(
            f"Time runs backwards or stands still after sample {at} ({time[at]:g} ms). If a new "
            "sweep starts there, add a column named sweep."
        )


def even_interval(time: Samples) -> float | None:
    """Return the sampling interval in ms, from time stamps that may have been rounded; None if
    uneven."""
    _check_order(time)
    gaps, index = np.diff(time), np.arange(len(time)) - (len(time) - 1) / 2
    dt = float(index @ time / (index @ index))
    odd = np.abs(gaps - np.median(gaps)) > _ODD * dt
    astray = np.abs(time - time.mean() - dt * index).max()
    # Rounding gives gaps of at most two sizes, and no drift.
    is_rounded = not odd.any() or np.count_nonzero(np.diff(np.sort(gaps)) > 0.01 * dt) <= 2
    if 0 < odd.mean() < _FEW or not is_rounded or astray > max(0.75 * np.ptp(gaps), 0.05 * dt):
        return None
    slack = max(2 * astray / len(time), 1e-9 * dt)
    roundings = [float(f"{dt:.{digits}g}") for digits in range(1, 13)]
    roundings[2:2] = [1 / float(f"{1 / dt:.2g}")]
    return next((value for value in roundings if abs(value - dt) <= slack), dt)


def _resampled(channel: Channel, time: Samples, grid: Samples) -> Channel:
    values = np.asarray(channel.values, float)
    # Steps must keep their edges, and anything else is smooth between its samples.
    if channel.quantity != "voltage" and np.mean(np.diff(values) == 0) > 0.5:
        latest = np.searchsorted(time, grid + 1e-9, "right") - 1
        return channel._replace(values=values[np.maximum(latest, 0)])
    return channel._replace(values=np.interp(grid, time, values))


def stamped(time: Samples, channels: list[Channel]) -> RawSweep:
    """Return a sweep from channels that share time stamps, in ms, however those are spaced."""
    if (dt := even_interval(time)) is not None:
        return RawSweep(dt, channels)
    gaps = np.diff(time)
    usual = float(np.median(gaps))
    if np.mean(np.abs(gaps - usual) > _ODD * usual) < _FEW and gaps.min() > (1 - _ODD) * usual:
        at = int(np.argmax(gaps))
        if gaps[at] - usual > _LONGEST_HOLE:
            raise InputError(
                f"Rows are missing: {gaps[at]:g} ms pass after sample {at}, against {usual:g} ms "
                "elsewhere. Split the file there."
            )
        dt, note = float(f"{usual:.6g}"), "A few missing rows were interpolated."
    else:
        dt = _FINEST if np.percentile(gaps, 10) < _COARSEST else _COARSEST
        note = f"The time steps are uneven, so the samples were interpolated to every {dt:g} ms."
    count = steps_within(time[-1] - time[0], dt) + 1
    check_size(count * len(channels))
    grid = time[0] + np.arange(count) * dt
    return RawSweep(dt, [_resampled(channel, time, grid) for channel in channels], notes=(note,))


def aligned(main: Timed, others: list[Timed]) -> RawSweep:
    """Return a sweep on the clock of `main`.

    Beyond its span a command is zero, and a signal NaN.
    """
    grid = np.arange(len(main.channel.values)) * main.dt
    channels, notes = [], []
    for one in others:
        channel, lead, length = one.channel, one.start - main.start, len(one.channel.values)
        if one is main or (abs(lead) < main.dt / 2 and one.dt == main.dt and length == len(grid)):
            channels.append(channel)
            continue
        if not -length * one.dt < lead < len(grid) * main.dt:
            notes.append(
                "A channel's start time lies outside its sweep, so both are taken to start "
                "together."
            )
            lead = 0.0
        elif abs(lead) >= main.dt / 2:
            notes.append(
                f"One channel starts {lead:.6g} ms after another, and was shifted by that."
            )
        if one.dt != main.dt:
            notes.append(
                "Its channels have different sampling rates, and were put on the voltage's."
            )
        time = lead + np.arange(length) * one.dt
        inside = (grid > lead - main.dt / 2) & (grid < lead + length * one.dt - main.dt / 2)
        values = _resampled(channel, time, grid + main.dt * 1e-3).values
        # A measured current is unknown beyond its span, unless that is a matter of a few samples.
        is_nearly_whole = np.count_nonzero(~inside) * main.dt <= _LONGEST_HOLE
        beyond = 0.0 if channel.is_command else np.nan
        if channel.quantity == "current" and not channel.is_command and is_nearly_whole:
            beyond = np.where(grid < lead, channel.values[0], channel.values[-1])
        elif not channel.is_command and not inside[0]:
            channel = channel._replace(unknown_because=f"it starts only after {lead:.6g} ms")
        channels.append(channel._replace(values=np.where(inside, values, beyond)))
    return RawSweep(main.dt, channels, notes=tuple(notes))


def on_voltage_s_clock(signals: list[Timed]) -> RawSweep:
    voltages = [signal for signal in signals if signal.channel.quantity == "voltage"]
    return aligned((voltages or signals)[0], signals)
