"""Axon's binary files, and what their protocols played in each sweep."""

import dataclasses
import functools
import itertools
import struct
from collections.abc import Callable
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING

import numpy as np

from ...core.errors import InputError
from ...core.types import Samples
from . import abf_header
from .abf_header import (
    BLOCK,
    EPISODIC,
    EPOCH_TABLE,
    LONG_HEADER,
    STIMULUS_FILE,
    AbfEpoch,
    AbfOutput,
    AbfProtocol,
    StimulusFile,
    UserList,
)
from .atf import read_atf
from .raw import Channel, RawSweep, unit_of
from .timing import rounded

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


def _epochs(output: AbfOutput, sweep: int) -> list[AbfEpoch]:
    """Return the epochs, with the values that they have in this sweep."""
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


def _shape(epoch: AbfEpoch, count: int) -> Samples:
    """Return the first `count` samples, from 0 at the level before the epoch to 1 at its own."""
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


def from_epochs(output: AbfOutput, sweep: int, length: int) -> Samples:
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


if TYPE_CHECKING:
    from pyabf import ABF

_GAP_FREE = 3


def _correct_version_1(abf: "ABF", data: memoryview) -> None:
    """pyABF skips bytes where the header counts samples, and reads gains past a short header."""
    header, (data_block,) = abf._headerV1, struct.unpack_from("<i", data, 40)
    abf.dataByteStart += header.nNumPointsIgnored
    if data_block * BLOCK >= LONG_HEADER:
        return
    is_telegraphed, telegraphed, _, gain = struct.unpack_from("<hhhf", data, 262)
    for index, physical in enumerate(header.nADCSamplingSeq[: len(abf.adcNames)]):
        if header.nTelegraphEnable[physical] == 1:
            abf._dataGain[index] *= header.fTelegraphAdditGain[physical]
        if is_telegraphed and physical == telegraphed and gain > 0:
            abf._dataGain[index] /= gain


def _opened(path: Path) -> tuple["ABF", AbfProtocol]:
    import pyabf

    data = np.memmap(path, np.uint8, "r").data
    abf_header.check_header(bytes(data[:BLOCK]), len(data))
    abf = pyabf.ABF(str(path), loadData=False)
    if abf.abfVersion["major"] == 1:
        protocol = abf_header.version_1(data)
        _correct_version_1(abf, data)
    else:
        protocol = abf_header.version_2(data, abf)
    with path.open("rb") as file:
        abf._loadAndScaleData(file)
    return abf, protocol


def _recorded(abf: "ABF", protocol: AbfProtocol) -> list[list[Channel]]:
    """Return the channels of each sweep."""
    lengths = [abf.sweepPointCount] * len(abf.sweepList)
    if abf.nOperationMode != _GAP_FREE and len(set(protocol.lengths)) > 1:
        lengths = [length // len(abf.adcNames) for length in protocol.lengths]
    labels = list(zip(abf.adcNames, abf.adcUnits, abf.data, strict=True))
    return [
        [
            Channel(name.strip("\0 "), unit.strip("\0 "), values[start:stop])
            for name, unit, values in labels
        ]
        for start, stop in itertools.pairwise(np.cumsum([0, *lengths]))
    ]


def _stimulus_sweeps(recording: Path, file: StimulusFile) -> list[Samples] | str:
    """Return the sweeps of a stimulus file, or why they cannot be had."""
    name = PureWindowsPath(file.path).name
    beside = [other for other in recording.parent.iterdir() if other.name.lower() == name.lower()]
    found = next((p for p in (*beside, Path(file.path), Path(name)) if p.is_file()), None)
    if found is None or found.suffix.lower() not in (".abf", ".atf"):
        return f"its stimulus file is missing (put {name!r} beside the recording)"
    try:
        if found.suffix.lower() == ".abf":
            sweeps = _recorded(*_opened(found))
        else:
            sweeps = [sweep.channels for sweep in read_atf(found)]
        # The number is that of an input of the rig, so a file with one channel may give any.
        return [np.asarray(s[file.channel if len(s) > 1 else 0].values, float) for s in sweeps]
    except Exception as error:  # pyABF raises anything at all on a damaged file
        return f"its stimulus file {name!r} cannot be read ({str(error)[:80]})"


def _waveform(
    output: AbfOutput,
    protocol: AbfProtocol,
    sweep: int,
    length: int,
    stimulus: Callable[[StimulusFile], list[Samples] | str],
) -> Samples:
    if not output.source or (protocol.alternates and output.number == 1 - sweep % 2):
        return np.broadcast_to(output.holding, length)
    if 0 < protocol.sweeps_per_run <= sweep:
        raise InputError("the file has more sweeps than its protocol, as when files are joined")
    if output.source == EPOCH_TABLE:
        return from_epochs(output, sweep, length)
    if output.source != STIMULUS_FILE or output.file is None:
        raise InputError(f"its waveform has the unknown source {output.source}")
    if isinstance(stored := stimulus(output.file), str):
        raise InputError(stored)
    return from_file(output.file, stored, output.holding, sweep, length)


def _warnings(protocol: AbfProtocol, outputs: list[AbfOutput]) -> tuple[str, ...]:
    warnings = []
    if protocol.runs_averaged > 1:
        warnings.append(
            f"The protocol averages {protocol.runs_averaged} runs, which smears spikes."
        )
    if any(output.source and output.is_conditioned for output in outputs):
        warnings.append("A conditioning train, which was not recorded, comes before each sweep.")
    return tuple(warnings)


def read_abf(path: Path) -> list[RawSweep]:
    abf, protocol = _opened(path)
    is_episodic = abf.nOperationMode == EPISODIC
    # A rig has up to eight outputs. Those beyond the inputs matter only if they play, or hold.
    outputs = [
        output if is_episodic else output._replace(source=0)
        for output in protocol.outputs
        if output.number < len(abf.adcNames)
        or ((output.source or output.holding) and unit_of(output.unit))
    ]
    stimulus = functools.cache(functools.partial(_stimulus_sweeps, path))
    notes = tuple(
        f"A tag says: {comment[:80]}" for comment in dict.fromkeys(abf.tagComments) if comment
    )
    if not is_episodic:
        notes += ("The file is not episodic, so its outputs only held their level.",)
    warnings, sweeps = _warnings(protocol, outputs) if is_episodic else (), []
    for number, channels in enumerate(_recorded(abf, protocol)):
        length = len(channels[0].values)
        for output in outputs:
            command = Channel(
                f"output {output.number}", output.unit, np.broadcast_to(np.nan, length), True
            )
            try:
                values = _waveform(output, protocol, number, length, stimulus)
            except InputError as error:
                channels.append(command._replace(unknown_because=str(error)))
                continue
            holding = (
                float(values[0]) if output.source == EPOCH_TABLE and length else output.holding
            )
            channels.append(
                command._replace(values=values, holding=holding, may_be_zero=not is_episodic)
            )
        sweeps.append(RawSweep(rounded(protocol.dt), channels, notes=notes, warnings=warnings))
    return sweeps
