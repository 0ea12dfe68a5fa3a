"""Choosing which of a file's sweeps to read: one electrode, one clamp mode, and no gaps."""

from collections.abc import Callable, Sequence

import numpy as np

from ...core.errors import InputError
from ..remarks import Remarks, listed
from .options import Options
from .raw import RawSweep


def pass_over(
    sweeps: Sequence[RawSweep], reason: Callable[[RawSweep], str | None], warnings: Remarks
) -> list[RawSweep]:
    """The sweeps for which there is no `reason` to leave them out. Some must remain."""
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
    """The sweeps of one cell, and whether `voltage_channel` was used to name it."""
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
    """Of a file with both modes, the current-clamp sweeps, unless voltage clamp is `wanted`."""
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
    """Each sweep up to where these channels end in NaN. One with a gap before that is left out."""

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
