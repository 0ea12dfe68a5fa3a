"""`read`: any recording, from any number of files."""

import dataclasses
import functools
import operator
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...core.errors import InputError
from ...core.files import existing
from ..recording import Recording
from .acquired import igor_partners, read_abf, read_atf, read_igor, read_neo
from .choose import interpret
from .nwb import read_nwb
from .raw import MOST_BYTES, Options, RawSweep, natural_order
from .tables import read_npz
from .text import read_delimited

_ACQUIRED = {".abf": read_abf, ".atf": read_atf, ".nwb": read_nwb, ".ibw": read_igor}
_TEXT = (".csv", ".tsv", ".txt", ".asc", ".dat")
SUFFIXES = (*_ACQUIRED, ".npz", *_TEXT)


def read(
    *sources: Any,
    voltage_channel: int | str | None = None,
    current_channel: int | str | None = None,
    units: Sequence[str] | None = None,
    rate: float | None = None,
    sweeps: Sequence[int] | None = None,
    threshold: float | None = None,
    junction_potential: float = 0.0,
    steps: Sequence[float] | None = None,
    step_start: float | None = None,
    step_stop: float | None = None,
    holding: float = 0.0,
    voltage_clamp: bool | None = None,
) -> Recording:
    """Read files, folders or Neo blocks as one recording. Its `notes` say what was chosen.

    Args:
        sources: ABF, ATF, NWB, Igor, NPZ or delimited text.
        voltage_channel: The channel's name or number from 0.
        current_channel: The same for the current.
        units: The true unit of each recorded channel or column, or one for all; "-" skips one.
        rate: The sampling rate in Hz.
        sweeps: The sweeps to keep, counted from 0 across all sources.
        threshold: Count upward crossings of this voltage as the spikes.
        junction_potential: Subtracted from the voltage, in mV.
        steps: For a file with no current, one level per sweep in pA (in voltage clamp, mV).
        step_start: When the steps begin, in ms.
        step_stop: When they end.
        holding: The level outside the steps.
        voltage_clamp: Overrides the recognition of voltage clamp.
    """
    options = Options(
        voltage_channel,
        current_channel,
        units,
        rate,
        sweeps,
        threshold,
        junction_potential,
        steps,
        step_start,
        step_stop,
        holding,
        voltage_clamp,
    )
    wanted, levels = None if sweeps is None else set(sweeps), list(steps or ())
    parts, seen, expanded = [], 0, _expanded(sources)
    for source in expanded:
        name = source.name if isinstance(source, Path) else "Neo block"
        try:
            raw, is_acquired = _raw_sweeps(source, options)
            kept = [s for k, s in enumerate(raw, seen) if wanted is None or k in wanted]
            seen += len(raw)
            if raw and not kept:
                continue
            own = options
            if steps is not None and source is not expanded[-1]:
                own, levels = (
                    dataclasses.replace(options, steps=levels[: len(kept)]),
                    levels[len(kept) :],
                )
            elif steps is not None:
                own = dataclasses.replace(options, steps=levels)
            part = interpret(kept, own, name, is_acquired)
        except InputError as error:
            where = source if isinstance(source, Path) else name
            raise InputError(f"{where}: {str(error).removeprefix(f'{where}: ')}") from error
        prefix = f"{name}: " if len(expanded) > 1 else ""
        parts.append(dataclasses.replace(part, notes=[prefix + note for note in part.notes]))
    if wanted is not None and (not wanted or min(wanted) < 0 or max(wanted) >= seen):
        raise InputError(
            f"Sweeps are numbered 0 to {seen - 1}, so {sorted(wanted)} cannot be kept."
        )
    return functools.reduce(operator.add, parts)


def _expanded(sources: Sequence[Any]) -> list[Any]:
    """Folders as their files, and each Igor sweep once."""
    found: list[Any] = []
    for source in sources:
        if isinstance(source, list | tuple):
            found += _expanded(source)
        elif hasattr(source, "segments") or hasattr(source, "analogsignals"):
            found.append(source)
        elif not isinstance(source, str | os.PathLike):
            raise InputError(
                "Expected a path or a Neo block. For arrays, use Recording.from_arrays."
            )
        elif Path(source).is_dir():
            files = [
                file
                for file in sorted(
                    Path(source).iterdir(), key=lambda file: natural_order(file.name)
                )
                if file.suffix.lower() in SUFFIXES
                and not file.name.upper().startswith((".", "README", "LICENSE", "LICENCE"))
            ]
            if not files:
                raise InputError(f"{source}: no recordings here ({', '.join(SUFFIXES)}).")
            found += _expanded(files)
        else:
            path = existing(source, MOST_BYTES)
            found.append(igor_partners(path)[0] if path.suffix.lower() == ".ibw" else path)
    if not found:
        raise InputError("No file was given.")
    return list({s.resolve() if isinstance(s, Path) else id(s): s for s in found}.values())


def _raw_sweeps(source: Any, options: Options) -> tuple[list[RawSweep], bool]:
    if not isinstance(source, Path):
        return [
            s._replace(channels=options.relabelled(s.channels)) for s in read_neo(source)
        ], False
    suffix = source.suffix.lower()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if suffix not in _ACQUIRED:
                return (read_npz if suffix == ".npz" else read_delimited)(source, options), False
            raw = _ACQUIRED[suffix](source)
    except InputError:
        raise
    except Exception as error:  # the libraries raise anything at all on a damaged file
        raise InputError(
            f"It cannot be read as {suffix or 'text'}: it is truncated, damaged or of another "
            f"format ({type(error).__name__}: {str(error)[:150]})."
        ) from error
    return [sweep._replace(channels=options.relabelled(sweep.channels)) for sweep in raw], True
