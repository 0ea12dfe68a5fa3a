"""The current of each sweep: which channel it is, and removing the traces of spikes from it.

Left in, it would hand a fit the spike times as part of the input.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ...core.errors import InputError
from ...core.types import Samples, SpikeTimes
from ..passive import Coarse, passive_fit
from ..remarks import Remarks
from ..signals import is_clear, noise_of, running_median
from ..stimulus import smoothed
from .channels import Channels
from .raw import Channel, Options

# In ms around a spike's time: its artefact, and the stretch in which a pulse that caused it lies.
_BEFORE_MS, _AFTER_MS, _PULSE_MS = 1.5, 5.0, 12.0
# So many spikes, and stretches without one, are enough to compare.
_SPIKES, _ELSEWHERE = 500, 200
# An artefact is this many times larger, or more sharply bent, than the current is elsewhere.
_LARGER, _SHARPER = 3, 2
# A pulse leads its spike by at least this many ms, and undershoots by less than this fraction.
_LEAD_MS, _UNDERSHOOT = 0.15, 0.25
# The current on either side of an artefact is its mean over this many ms. If the two differ by
# this fraction of the current's range, the stimulus itself changes in between.
_FLANK_MS, _EDGE_FRACTION = 1.5, 0.5
# In ms: how far artefacts can move an edge in the running median.
_DELAYED_MS = 3.0


def clear_of(spikes: SpikeTimes, length: int, dt: float) -> Bool[np.ndarray, " samples"]:
    return is_clear(np.arange(length) * dt, spikes, _BEFORE_MS, _AFTER_MS)


def _around(values: Samples, centres: np.ndarray, before: int, after: int) -> np.ndarray:
    return values[np.clip(centres[:, None] + np.arange(-before, after + 1), 0, len(values) - 1)]


def _is_stimulus(current: Samples, voltage: Samples | None, centres: np.ndarray, dt: float) -> bool:
    """Return whether the transient depolarises, and is on before the spike gets going."""
    reach = round(_PULSE_MS / dt)
    typical = np.median(_around(current, centres, reach, reach), axis=0)
    typical -= np.percentile(typical, 10)
    halfway = reach
    if voltage is not None:
        near = max(2, round(_BEFORE_MS / dt))
        spike = np.median(_around(voltage, centres, near, near), axis=0)
        halfway += int(np.argmax(spike > (spike[0] + spike.max()) / 2)) - near
    lead = max(2, round(_LEAD_MS / dt))
    # A brief pulse may be over before its spike comes.
    on_before = typical[: max(halfway - lead, 0) + 1].max() > typical.max() / 2
    return bool(on_before and typical.min() > -_UNDERSHOOT * typical.max())


def _bumps(current: np.ndarray, centres: np.ndarray, dt: float) -> np.ndarray:
    """Return the current around each centre, less the straight line across that stretch."""
    windows = _around(current, centres, round(_BEFORE_MS / dt) + 1, round(_AFTER_MS / dt))
    return windows - np.linspace(windows[:, 0], windows[:, -1], windows.shape[1], axis=1)


def has_artefacts(
    currents: Sequence[Samples],
    voltages: Sequence[Samples | None],
    spikes: Sequence[SpikeTimes],
    dts: Sequence[float],
) -> bool:
    """Return whether the current bends more sharply at spikes, and always alike, than elsewhere."""
    votes = total = 0
    for current, voltage, times, dt in zip(currents, voltages, spikes, dts, strict=True):
        if not len(times):
            continue
        centres = np.round(times[:_SPIKES] / dt).astype(int)
        typical = np.median(_bumps(current, centres, dt), axis=0)
        elsewhere = _bumps(current, np.linspace(0, len(current) - 1, _ELSEWHERE).astype(int), dt)
        noise = np.median(np.abs(elsewhere).max(axis=1))
        # Noise itself pushes upward before a spike, but it has no sharp corner locked to one.
        corner = np.abs(np.diff(typical, 2)).max(initial=0.0)
        usual_corner = np.median(np.abs(np.diff(elsewhere, 2)).max(axis=1, initial=0.0))
        locked = np.abs(typical).max() > _LARGER * noise or corner > _SHARPER * usual_corner
        if locked and noise > 0 and not _is_stimulus(current, voltage, centres, dt):
            votes += len(times)
        total += len(times)
    return votes > total / 2


def _sharpen_edge(medians: Samples, current: Samples, before: float, dt: float) -> None:
    """Move the edge in `medians`, which artefacts move, to where the current leaves `before`."""
    after, reach = medians[-1], round(_DELAYED_MS / dt)
    late, early = (np.abs(x - after) < np.abs(x - before) for x in (medians, current))
    edge = int(np.argmax(late))
    first = max(edge - reach, 0)
    sharp = first + int(np.argmax(early[first : edge + reach]))
    medians[first:sharp], medians[sharp : edge + reach] = before, after


def without_artefacts(current: Samples, spikes: SpikeTimes, dt: float) -> Samples:
    """Bridge the current across each spike. A burst or an edge gets the running median instead."""
    clear, flank = clear_of(spikes, len(current), dt), max(1, round(_FLANK_MS / dt))
    # Mirrored, since a sweep may open on an artefact.
    reach = min(round((_BEFORE_MS + _AFTER_MS) / dt), len(current) - 1)
    mirrored = np.pad(current, reach, "reflect")
    medians = running_median(mirrored, dt, _BEFORE_MS + _AFTER_MS)[reach : reach + len(current)]
    bridged, largest = np.where(clear, current, medians), _EDGE_FRACTION * np.ptp(medians)
    for first, last in np.flatnonzero(np.diff(np.r_[True, clear, True])).reshape(-1, 2):
        sides = (slice(max(first - flank, 0), first), slice(last, last + flank))
        levels = [current[side][clear[side]].mean() for side in sides if clear[side].any()]
        is_one_spike = (last - first - 1) * dt <= _BEFORE_MS + _AFTER_MS
        if levels and is_one_spike and abs(levels[-1] - levels[0]) <= largest:
            bridged[first:last] = np.linspace(levels[0], levels[-1], last - first)
        elif levels and abs(medians[last - 1] - levels[0]) > largest:
            _sharpen_edge(bridged[first:last], current[first:last], levels[0], dt)
    return bridged


GIVE_STEPS = "give step levels with --steps PA... --step-start MS --step-stop MS"
# Another channel displaces the one that the order suggests if it explains this much more.
_MUCH_BETTER = 0.3
# A measured level agrees with the command within this many pA and this fraction of the largest.
_AGREES_PA, _AGREES_FRACTION = 2.0, 0.02
# Up to this many levels are compared one by one, each over at least this many ms.
_MOST_LEVELS, _SHORTEST_LEVEL = 16, 0.5
# In ms. Over this long, the median of a current is free of the traces of spikes.
_SHORTEST_STRETCH = 10.0
# The two have one shape if what is left is under this fraction of their spread, beyond the noise.
_SAME_SHAPE = 0.15
# A channel in another unit monitors the command if they correlate this well.
_MONITORS = 0.99


class Response(NamedTuple):
    """What the cell did in one sweep."""

    number: int
    dt: float
    voltage: Samples | None
    spikes: SpikeTimes


class Played(NamedTuple):
    current: Samples
    holding: float | None = None


def given_steps(options: Options, lengths: Sequence[int], dts: Sequence[float]) -> list[Samples]:
    levels = list(options.steps or ())
    start, stop = options.step_start, options.step_stop
    if start is None or stop is None or not 0 <= start < stop:
        raise InputError("Step levels need --step-start and a later --step-stop, in ms.")
    waveforms = []
    for level, length, dt in zip(levels, lengths, dts, strict=True):
        if round(start / dt) >= length:
            raise InputError(f"The step starts at {start:g} ms, after the sweep has ended.")
        waveforms.append(np.full(length, float(options.holding)))
        waveforms[-1][round(start / dt) : round(stop / dt)] = level
    return waveforms


def _explained(currents: Sequence[Samples], responses: Sequence[Response]) -> float:
    sweeps = [
        Coarse.of(current[: len(r.voltage)], r.voltage, r.dt, r.spikes)
        for current, r in zip(currents, responses, strict=True)
        if r.voltage is not None and np.isfinite(current[: len(r.voltage)]).all()
    ]
    fit = passive_fit(sweeps)
    return fit.explained if fit.resistance > 0 else 0.0


def _belonging(
    candidates: list[int], channels: Channels, voltage: int | None, responses: Sequence[Response]
) -> int | None:
    """Return this cell's channel: the nth for the nth cell, unless the voltage says otherwise."""
    cells = channels.cells()
    rank = cells.index(voltage) if voltage in cells else 0
    if not candidates or (len(candidates) == 1 and len(cells) <= 1):
        return next(iter(candidates), None)
    fractions = {
        k: _explained([c.converted() for c in channels.each(k)], responses) for k in candidates
    }
    best = max(fractions, key=lambda k: fractions[k])
    if len(cells) <= 1:
        plays = [k for k in candidates if not len(values := channels.glimpse(k)) or np.ptp(values)]
        expected = (plays or candidates)[0]
    elif len(candidates) >= len(cells):
        expected = candidates[rank]
        # A cell that was given nothing can still follow its neighbour, through a gap junction.
        if len(values := channels.glimpse(expected)) and not np.ptp(values):
            return expected
    else:
        return best if fractions[best] > _MUCH_BETTER or rank == 0 else None
    return best if fractions[best] > fractions[expected] + _MUCH_BETTER else expected


def _as_measured(command: Samples, measured: Samples, response: Response) -> Samples | None:
    """Return the command at the levels that were measured; None if they differ in more than
    level."""
    clear = clear_of(response.spikes, len(command), response.dt)
    levels, which = np.unique(command, return_inverse=True)
    # The measured current takes a few samples to follow an edge.
    lag = max(2, round(_SHORTEST_LEVEL / 2 / response.dt))
    settled = command == np.concatenate([command[:lag], command[:-lag]])[: len(command)]
    noise, size = noise_of(measured, response.dt), np.std(smoothed(measured, response.dt, 1.0))
    tolerance = _SAME_SHAPE * size + 2 * noise + _AGREES_PA / 2
    if len(levels) <= _MOST_LEVELS:
        found = np.array(levels + np.median(measured - command))
        for k in range(len(levels)):
            rows = settled & (which == k)
            rows &= clear if np.sum(rows & clear) > np.sum(rows) / 10 else True
            if rows.sum() * response.dt >= _SHORTEST_LEVEL:
                found[k] = np.median(measured[rows])
        corrected = found[which]
        # The amplifier may have stayed at one level where the command went on to another.
        stretches = np.split(np.arange(len(command)), np.flatnonzero(np.diff(command)) + 1)
        for rows in (rows for rows in stretches if len(rows) * response.dt >= _SHORTEST_STRETCH):
            level = np.median(measured[rows])
            if abs(level - corrected[rows[0]]) > _SAME_SHAPE * np.ptp(found) + tolerance:
                nearest = found[np.argmin(np.abs(found - level))]
                is_known = abs(level - nearest) <= _SAME_SHAPE * np.ptp(found)
                corrected[rows] = nearest if is_known else level
    else:
        rows = clear if clear.sum() > len(clear) / 10 else slice(None)
        corrected = np.polyval(np.polyfit(command[rows], measured[rows], 1), command)
    # Near spikes, only what outlasts their traces in the current counts.
    left = measured - corrected
    left = np.where(clear, left, running_median(left, response.dt, _SHORTEST_STRETCH))
    if np.std(smoothed(np.where(settled, left, 0.0), response.dt, 1.0)) > tolerance:
        return None
    agrees = np.abs(corrected - command).max() <= _AGREES_PA + _AGREES_FRACTION * np.ptp(command)
    is_shifted = abs(np.median(corrected - command)) > _AGREES_PA
    return command if agrees and not is_shifted else corrected


def _cleaned(
    measured: list[Samples], responses: Sequence[Response], notes: Remarks
) -> list[Played]:
    voltages = [response.voltage for response in responses]
    trains, dts = [r.spikes for r in responses], [r.dt for r in responses]
    if has_artefacts(measured, voltages, trains, dts):
        measured = list(map(without_artefacts, measured, trains, dts))
        notes.add(
            "The recorded current has a transient at each spike, so it was bridged from 1.5 ms "
            "before each to 5 ms after."
        )
    return [Played(current) for current in measured]


def _reconciled(
    commands: list[Channel],
    recorded: list[Channel],
    responses: Sequence[Response],
    notes: Remarks,
    warnings: Remarks,
) -> list[Played]:
    """Return each sweep's command, corrected by what was measured."""
    wanted, measured = ([channel.converted() for channel in side] for side in (commands, recorded))
    corrected = [
        None if command.unknown_because else _as_measured(values, actual, response)
        for command, values, actual, response in zip(
            commands, wanted, measured, responses, strict=True
        )
    ]
    as_commanded = [
        Played(v, c.holding and c.holding * c.factor) for c, v in zip(commands, wanted, strict=True)
    ]
    if all(new is old for new, old in zip(corrected, wanted, strict=True)):
        notes.add(f"Current: {commands[0]}, which agrees with the recorded {recorded[0]}.")
        return as_commanded
    known = not any(command.unknown_because for command in commands)
    if known and _explained(wanted, responses) > _explained(measured, responses) + _MUCH_BETTER:
        notes.add(f"Current: {commands[0]}.")
        warnings.add(
            f"The recorded {recorded[0]} differs from the command, which explains the voltage "
            "better."
        )
        return as_commanded
    notes.add(f"Current: {commands[0]}, at the levels in the recorded {recorded[0]}.")
    cleaned = _cleaned(measured, responses, notes) if any(new is None for new in corrected) else []
    played, shifts, gains = [], [], []
    for k, (new, old, response) in enumerate(zip(corrected, wanted, responses, strict=True)):
        if new is None:
            warnings.add(
                "The command does not match the recorded current, which was used.", response.number
            )
            played.append(cleaned[k])
            continue
        played.append(Played(new, None if commands[k].holding is None else float(new[0])))
        shifts.append(new[0] - old[0])
        if np.ptp(old) > 10 * _AGREES_PA:
            gains.append(np.ptp(new) / np.ptp(old) * np.sign(np.polyfit(old, new, 1)[0]))
    if shifts and abs(shift := np.median(shifts)) > 2 * _AGREES_PA:
        notes.add(
            f"The recorded current lies {shift:.3g} pA from the command, as if held by the "
            "amplifier."
        )
    if gains and abs((gain := max(gains, key=lambda g: abs(g - 1))) - 1) > _SAME_SHAPE:
        warnings.add(
            f"The recorded steps are {gain:.2g} times the commanded ones. The recorded ones were "
            "used."
        )
    return played


def _check_monitors(
    channels: Channels, command: int, voltage: int | None, warnings: Remarks
) -> None:
    """A monitor labelled with another unit still shows the current, but for a power of ten."""
    played = channels.glimpse(command)
    for index, channel in enumerate(channels.first):
        if channel.is_command or index == voltage or channel.quantity == "current":
            continue
        values = channels.glimpse(index)
        if len(values) != len(played) or not np.ptp(values) or not np.ptp(played):
            continue
        if np.corrcoef(played, values)[0, 1] > _MONITORS and index not in channels.cells():
            ratio = np.polyfit(played, values / channel.factor, 1)[0]
            if abs(ratio / 10 ** np.round(np.log10(ratio)) - 1) > _SAME_SHAPE:
                warnings.add(
                    f"The {channel} follows the command at {ratio:.2g} per pA. If it is the "
                    "measured current, the command is off: give that channel's true unit with "
                    "--units."
                )


def _why_unusable(commands: list[Channel]) -> str | None:
    if all(command.unknown_because for command in commands):
        return f"the command cannot be known, since {commands[0].unknown_because}"
    if not any(command.may_be_zero or np.any(command.values) for command in commands):
        return "the command waveform is zero throughout"
    return None


class Sources(NamedTuple):
    """The channels that say what a cell was given."""

    command: int | None
    recorded: int | None


def choose_sources(
    channels: Channels,
    voltage: int | None,
    responses: Sequence[Response],
    options: Options,
    notes: Remarks,
) -> Sources:
    if options.current_channel is not None:
        index = channels.named(options.current_channel, "current")
        notes.add(f"Current: {channels.first[index]}, as you chose.")
        return Sources(index, None) if channels.first[index].is_command else Sources(None, index)
    command = _belonging(channels.of("current", command=True), channels, voltage, responses)
    recorded = _belonging(channels.currents(), channels, voltage, responses)
    reason = "there is no command waveform in units of current"
    if command is not None and not (reason := _why_unusable(channels.each(command))):
        if recorded is None:
            notes.add(f"Current: {channels.first[command]}.")
        return Sources(command, recorded)
    if recorded is None:
        raise InputError(
            f"No current was found: none of plausible size was recorded, and {reason}. It has "
            f"{channels}. Name one with --current-channel and --units, or {GIVE_STEPS}."
        )
    notes.add(f"Current: recorded {channels.first[recorded]}, since {reason}.")
    return Sources(None, recorded)


def played_currents(
    channels: Channels,
    sources: Sources,
    voltage: int | None,
    responses: Sequence[Response],
    notes: Remarks,
    warnings: Remarks,
) -> list[Played]:
    if sources.command is None:
        assert sources.recorded is not None
        return _cleaned([c.converted() for c in channels.each(sources.recorded)], responses, notes)
    commands = channels.each(sources.command)
    if sources.recorded is not None:
        return _reconciled(commands, channels.each(sources.recorded), responses, notes, warnings)
    _check_monitors(channels, sources.command, voltage, warnings)
    return [Played(c.converted(), c.holding and c.holding * c.factor) for c in commands]
