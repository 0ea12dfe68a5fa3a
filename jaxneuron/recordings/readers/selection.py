"""Choosing which of a file's sweeps to read: one electrode, and one clamp mode."""

from collections.abc import Callable, Sequence

import numpy as np

from ...core.errors import InputError
from ...core.types import Samples
from ..remarks import Remarks, listed
from ..signals import running_median
from ..stimulus import smoothed
from .raw import Options, RawSweep

# A voltage that moves less than this many mV shows nothing of its mode.
_LEAST_RANGE = 4.0
# A clamp completes this fraction of its range within this many ms, at most this often in a sweep,
# and then stays within this fraction.
_JUMP, _JUMP_MS, _MOST_JUMPS, _FLAT = 0.3, 0.5, 40, 0.08
# Corners are counted among this many means, where a signal leaves a line by this fraction of its
# range.
_POINTS, _OFF_THE_LINE, _MOST_CORNERS = 1000, 0.005, 24
# A signal is also followed this many times less closely.
_LOOSELY = 4
# No free membrane climbs along straight lines over this many mV to above this many.
_WIDE_RANGE, _DEPOLARISED = 50.0, -15.0
# In ms. The top of a spike is briefer than this.
_SPIKE_MS = 1.5
# A recorded voltage follows its command to within this fraction of the range, or this many mV.
_FOLLOWS, _FOLLOWS_MV = 0.1, 1.0


def _jumps_between_levels(voltage: Samples, dt: float) -> bool:
    reach, size = max(1, round(_JUMP_MS / dt)), np.ptp(voltage)
    jumps = np.flatnonzero(np.abs(voltage[reach:] - voltage[:-reach]) > _JUMP * size)
    if not 0 < len(jumps) < _MOST_JUMPS * reach:
        return False
    parts = [part[2 * reach : -reach] for part in np.split(voltage, jumps) if len(part) > 8 * reach]
    flat = all(np.subtract(*np.percentile(part, [99.5, 0.5])) < _FLAT * size for part in parts)
    return bool(parts) and flat and np.ptp([part.mean() for part in parts]) > size / 2


def _corners(means: Samples, tolerance: float) -> int:
    """Return how many a line of straight pieces needs to follow the signal; one more if too
    many."""
    index, knots = np.arange(len(means)), [0, len(means) - 1]
    for count in range(_MOST_CORNERS + 1):
        off = np.abs(means - np.interp(index, knots, means[knots]))
        if off.max() <= tolerance * np.ptp(means):
            return count
        knots = sorted([*knots, int(np.argmax(off))])
    return _MOST_CORNERS + 1


def _roughness(means: Samples) -> float:
    """Return how far noise takes these from a line, as a fraction of their range."""
    return 6 * float(np.median(np.abs(np.diff(means, 2)))) / (np.ptp(means) or 1.0)


def is_imposed(voltage: Samples, current: Samples | None, dt: float) -> bool | None:
    """Return whether the voltage is what the rig played, and the current the answer.

    None if unclear.
    """
    if np.ptp(voltage) < _LEAST_RANGE or len(voltage) < 20:
        return None
    if _jumps_between_levels(voltage, dt):
        return True
    span = dt * len(voltage) / _POINTS
    means = smoothed(voltage, dt, span)
    # A spike is far larger than what lasts.
    lasting = min(np.ptp(means), np.ptp(running_median(voltage, dt, _SPIKE_MS)))
    if np.ptp(voltage) > 1.2 * lasting + _LEAST_RANGE:
        return False
    tolerance = max(_OFF_THE_LINE, _roughness(means))
    if current is None or tolerance > _FLAT:
        return None
    # What is played is made of a few straight lines, and the answer to it is not. A curve needs
    # ever more corners the closer it is followed.
    answer, closely = smoothed(current, dt, span), _corners(means, tolerance)
    shared = max(tolerance, _roughness(answer))
    ours, theirs = _corners(means, shared), _corners(answer, shared)
    if ours > theirs:
        return False
    if closely > min(_MOST_CORNERS, _corners(means, _LOOSELY * tolerance) + 2):
        return None
    is_out_of_reach = np.ptp(means) > _WIDE_RANGE and means.max() > _DEPOLARISED
    return True if theirs > ours + 1 or is_out_of_reach else None


def follows(voltage: Samples, command: Samples) -> bool:
    """Return whether a recorded voltage is this command, but for an offset."""
    error = voltage - command
    if np.ptp(command) == 0:
        return bool(abs(np.median(error)) < _LEAST_RANGE and np.std(error) < _FOLLOWS_MV)
    return bool(np.std(error) < _FOLLOWS * np.std(command))


def pass_over(
    sweeps: Sequence[RawSweep], reason: Callable[[RawSweep], str | None], warnings: Remarks
) -> list[RawSweep]:
    """Return the sweeps for which there is no `reason` to leave them out. Some must remain."""
    reasons = [reason(sweep) for sweep in sweeps]
    if all(reasons):
        raise InputError(reasons[0])
    for sweep, text in zip(sweeps, reasons, strict=True):
        if text:
            warnings.add(f"Passed over. {text}", sweep.number)
    return [sweep for sweep, text in zip(sweeps, reasons, strict=True) if not text]


def of_one_electrode(
    sweeps: list[RawSweep], options: Options, notes: Remarks, warnings: Remarks
) -> tuple[list[RawSweep], bool]:
    """Return the sweeps of one cell, and whether `voltage_channel` was used to name it."""
    by_name: dict[str, list[RawSweep]] = {}
    for sweep in sweeps:
        by_name.setdefault(sweep.electrode or "", []).append(sweep)
    if len(by_name) == 1:
        return sweeps, str(options.voltage_channel).lower() in map(str.lower, by_name)
    names, choice = sorted(by_name), options.voltage_channel
    listing = "; ".join(
        f"{k}: {name!r}, {listed(s.number for s in by_name[name]).lower()}"
        for k, name in enumerate(names)
    )
    if choice is None:
        wanted = [
            name
            for name in names
            if any(bool(s.voltage_clamp) == bool(options.voltage_clamp) for s in by_name[name])
        ]
        name = (wanted or names)[0]
        warnings.add(
            f"It has {len(names)} electrodes ({listing}), and {name!r} was read. Choose with "
            "--voltage-channel."
        )
        return by_name[name], False
    for k, name in enumerate(names):
        if str(choice).lower() in (str(k), name.lower()):
            notes.add(f"Electrode: {name!r}, as you chose.")
            return by_name[name], True
    raise InputError(f"There is no electrode {choice!r}. It has {listing}.")


def of_one_mode(sweeps: list[RawSweep], wanted: bool | None, notes: Remarks) -> list[RawSweep]:
    """Keep the current-clamp sweeps of a file with both modes, unless voltage clamp is `wanted`."""
    if not {True, False} <= {sweep.voltage_clamp for sweep in sweeps}:
        return sweeps
    other = "current clamp" if wanted else "voltage clamp; --voltage-clamp reads those instead"
    for sweep in sweeps:
        if bool(sweep.voltage_clamp) != bool(wanted):
            notes.add(f"Passed over, as {other}.", sweep.number)
    return [sweep for sweep in sweeps if bool(sweep.voltage_clamp) == bool(wanted)]


def without_gaps(
    sweeps: list[RawSweep], indices: Sequence[int], notes: Remarks, warnings: Remarks
) -> list[RawSweep]:
    """Cut each sweep where these channels end in NaN, and leave out any with an earlier gap."""

    def finite(sweep: RawSweep) -> np.ndarray:
        return np.logical_and.reduce(
            [np.isfinite(sweep.channels[index].values) for index in indices]
        )

    def gap(sweep: RawSweep) -> str | None:
        known = finite(sweep)
        count = int(known.sum())
        if count >= 2 and known[:count].all():
            return None
        at = int(np.argmin(known)) if len(known) else 0
        broken = next(
            (
                c
                for c in (sweep.channels[k] for k in indices)
                if not np.isfinite(c.values[at : at + 1]).all()
            ),
            None,
        )
        if broken is None:
            return "It has fewer than two samples."
        if broken.unknown_because:
            return f"The {broken} cannot be known, since {broken.unknown_because}."
        return (
            f"The {broken} has a gap (NaN or infinity) at {at * (sweep.dt or 0):g} ms. Cut it out."
        )

    kept = []
    for sweep in pass_over(sweeps, gap, warnings):
        known = finite(sweep)
        if not known.all():
            count = int(known.sum())
            end = count * (sweep.dt or 0)
            notes.add(
                f"The samples end in NaN or empty cells, so the sweep ends at {end:g} ms.",
                sweep.number,
            )
            channels = [
                channel._replace(values=channel.values[:count]) for channel in sweep.channels
            ]
            spikes = None if sweep.spikes is None else sweep.spikes[sweep.spikes <= end]
            sweep = sweep._replace(channels=channels, spikes=spikes)
        kept.append(sweep)
    return kept
