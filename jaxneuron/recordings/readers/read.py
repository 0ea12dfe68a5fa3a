"""`read`: any recording, from any number of files."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from ...core.errors import InputError
from ...system.files import PathLike, existing
from ..identity import different_cells
from ..recording import Recording
from ..remarks import abridged, by_file
from .formats import IGOR, SUFFIXES, is_acquired, raw_sweeps
from .igor import igor_sweeps, sweep_name
from .interpret import Reading, interpret
from .neo_blocks import read_neo
from .raw import MOST_BYTES, Options, RawSweep, natural_order

if TYPE_CHECKING:
    import neo

RecordingSource: TypeAlias = "PathLike | neo.Block | neo.Segment | Sequence[RecordingSource]"


class _Part(NamedTuple):
    """One file, the files of one Igor sweep, or a Neo block."""

    files: list[Path]
    block: neo.Block | neo.Segment | None = None
    was_named: bool = True
    """One that was only found in a folder is passed over if it cannot be read."""

    @property
    def name(self) -> str:
        return self.files[0].name if self.files else "Neo block"


class _Failure(NamedTuple):
    where: Path | str
    name: str
    cause: str


def read(
    *sources: RecordingSource,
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
    current_scale: float | None = None,
    current_delay: float | None = None,
) -> Recording:
    """Read files, folders or Neo blocks as one recording.

    Its `notes` say what was chosen, and its `warnings` what is in doubt. Each of those is also
    given as a Python warning.

    Args:
        sources: ABF, ATF, NWB, Igor, MATLAB, Excel, NPZ, delimited text, or through Neo AxoGraph,
            WinWCP, WinEDR and Spike2.
        voltage_channel: The name, or number from 0, of the channel or of an NWB electrode.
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
        voltage_clamp: Which sweeps to read of a file with both modes; else overrides the mode.
        current_scale: Multiplies the current, as -1 does a reversed one. With 1, you vouch for a
            current that would be refused.
        current_delay: Moves the current this many ms later, or earlier if negative.

    Raises:
        InputError: A file cannot be read, or its current cannot have caused its voltage. The
            message names the option that settles it.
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
        current_scale,
        current_delay,
    )
    recording = read_numbered(sources, options).recording
    for doubt in recording.warnings:
        warnings.warn(f"{recording.name}: {doubt}", stacklevel=2)
    return recording


def _raw_sweeps(part: _Part, options: Options) -> list[RawSweep]:
    if part.block is None:
        return raw_sweeps(part.files, options)
    return [s._replace(channels=options.relabelled(s.channels)) for s in read_neo(part.block)]


def read_numbered(sources: Sequence[RecordingSource], options: Options) -> Reading:
    wanted = None if options.sweeps is None else set(options.sweeps)
    levels, parts = list(options.steps or ()), _parts(sources)
    readings, failures, seen = [], [], 0
    for part in parts:
        try:
            raw = _raw_sweeps(part, options)
            numbered = [sweep._replace(number=number) for number, sweep in enumerate(raw, seen)]
            kept = [sweep for sweep in numbered if wanted is None or sweep.number in wanted]
            seen += len(raw)
            if raw and not kept:
                continue
            own = options
            if options.steps is not None:
                # The last file gets all that are left, so that too many are noticed.
                count = len(levels) if part is parts[-1] else len(kept)
                own, levels = dataclasses.replace(options, steps=levels[:count]), levels[count:]
            acquired = any(map(is_acquired, part.files))
            readings.append(interpret(kept, own, part.name, acquired, first=seen - len(raw)))
        except InputError as error:
            where = part.files[0] if part.files else part.name
            cause = str(error).removeprefix(f"{where}: ")
            failures.append(_Failure(where, part.name, cause))
            # Options that count sweeps would count wrongly without this file's.
            if part.was_named or wanted is not None or options.steps is not None:
                raise InputError(f"{where}: {cause}") from error
    if failures and not readings:
        raise InputError(f"{failures[0].where}: {failures[0].cause}")
    if wanted is not None and (not wanted or min(wanted) < 0 or max(wanted) >= seen):
        raise InputError(
            f"Sweeps are numbered 0 to {seen - 1}, so {sorted(wanted)} cannot be kept."
        )
    return readings[0] if len(parts) == 1 else _joined(readings, failures)


def _joined(readings: list[Reading], failures: list[_Failure]) -> Reading:
    doubts = [f"{failure.name}: Passed over. {failure.cause}" for failure in failures]
    is_clamped = all(reading.recording.voltage_clamp for reading in readings)
    others = [r.recording.name for r in readings if r.recording.voltage_clamp != is_clamped]
    doubts += [f"{name}: Passed over, as voltage clamp among current clamp." for name in others]
    readings = [reading for reading in readings if reading.recording.voltage_clamp == is_clamped]
    files = [reading.recording for reading in readings]
    doubts += by_file((file.name, file.warnings) for file in files)
    if not is_clamped:
        doubts += different_cells([(file.name, file.sweeps) for file in files], must_be_one=True)
    whole = Recording(
        [sweep for file in files for sweep in file],
        abridged([file.name for file in files]),
        by_file((file.name, file.notes) for file in files),
        is_clamped,
        doubts,
    )
    return Reading(whole, [number for reading in readings for number in reading.numbers])


def _files_in(folder: Path) -> list[Path]:
    files = [
        file
        for file in sorted(folder.iterdir(), key=lambda file: natural_order(file.name))
        if file.suffix.lower() in SUFFIXES
        and not file.name.upper().startswith((".", "~$", "README", "LICENSE", "LICENCE"))
    ]
    if not files:
        raise InputError(f"{folder}: no recordings here ({', '.join(SUFFIXES)}).")
    return files


def _parts(sources: Sequence[RecordingSource]) -> list[_Part]:
    """Folders as their files, and each Igor sweep once."""
    parts: dict[Path | int, _Part] = {}
    waves: dict[Path, dict[Path, list[Path]]] = {}

    def add(source: RecordingSource, was_named: bool = True) -> None:
        if isinstance(source, list | tuple):
            for one in source:
                add(one, was_named)
        elif hasattr(source, "segments") or hasattr(source, "analogsignals"):
            parts[id(source)] = _Part([], source)  # pyright: ignore[reportArgumentType]
        elif not isinstance(source, str | os.PathLike):
            raise InputError(
                "Expected a path or a Neo block. For arrays, use Recording.from_arrays."
            )
        elif Path(source).is_dir():
            add(_files_in(Path(source)), was_named=False)
        else:
            files = [path := existing(source, MOST_BYTES)]
            if path.suffix.lower() == IGOR:
                if path.parent not in waves:
                    waves[path.parent] = igor_sweeps(path.parent)
                files = waves[path.parent][sweep_name(path)]
            parts.setdefault(files[0].resolve(), _Part(files, None, was_named))

    add(list(sources))
    if not parts:
        raise InputError("No file was given.")
    return list(parts.values())
