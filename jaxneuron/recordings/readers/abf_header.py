"""What an ABF header says was played: the fields of Axon's format that pyABF does not apply."""

import dataclasses
import struct
from typing import TYPE_CHECKING, NamedTuple

from ...core.errors import InputError
from .raw import check_size

if TYPE_CHECKING:
    from pyabf import ABF

BLOCK = 512
LONG_HEADER = 6144
"""The bytes in an ABF 1 header from version 1.6 on. Before, it had 2,048 and one output."""
EPISODIC, EPOCH_TABLE, STIMULUS_FILE = 5, 1, 2
# Indices in an ABF 2 file's map of sections.
_USER_LISTS, _DATA, _SECTIONS = 6, 10, 18
# A user list names its parameter by a number. From here on these come in runs of one per epoch.
_FIRST_PER_EPOCH, _PER_EPOCH = 11, ("digital pattern", "level", "duration", "period", "width")
_INACTIVE_HOLDING = 8


@dataclasses.dataclass(frozen=True)
class AbfEpoch:
    """Times are in samples."""

    number: int
    shape: int
    level: float
    level_step: float
    duration: int
    duration_step: int
    period: int = 0
    width: int = 0


class UserList(NamedTuple):
    """A value for each sweep, which replaces one field of one epoch."""

    field: str
    epoch: int
    entries: str
    repeats: bool


class StimulusFile(NamedTuple):
    path: str
    scale: float
    offset: float
    sweep: int
    """0 plays its sweeps in turn, -1 does so from the second, and n always the nth."""
    channel: int


class AbfOutput(NamedTuple):
    number: int
    unit: str
    holding: float
    source: int = 0
    epochs: tuple[AbfEpoch, ...] = ()
    keeps_last_level: bool = False
    file: StimulusFile | None = None
    user_list: UserList | None = None
    is_conditioned: bool = False
    """Whether an unrecorded train of pulses precedes each sweep."""


class AbfProtocol(NamedTuple):
    dt: float
    outputs: list[AbfOutput]
    alternates: bool
    """Whether outputs 0 and 1 take turns, sweep by sweep."""
    sweeps_per_run: int
    runs_averaged: int
    lengths: list[int]
    """Of sweeps that were triggered by events, in samples of all channels."""


def _text(raw: bytes) -> str:
    return raw.split(b"\0")[0].decode("cp1252", "replace").strip()


def _sections(head: bytes) -> list[tuple[int, int, int]]:
    """Return the block, entry size and entry count of each."""
    return [struct.unpack_from("<IIq", head, 76 + 16 * k) for k in range(_SECTIONS)]


def check_header(head: bytes, size: int) -> None:
    """Compare what the header promises with the file, before pyABF allocates it."""
    if head[:4] not in (b"ABF ", b"ABF2") or len(head) < BLOCK:
        raise InputError("This is not an ABF file, or it is cut off inside its header.")
    if head[:4] == b"ABF2":
        sections, (sweeps,) = _sections(head), struct.unpack_from("<I", head, 12)
        block, width, count = sections[_DATA]
    else:
        count, _, sweeps = struct.unpack_from("<ihi", head, 10)
        (block,), width, sections = struct.unpack_from("<i", head, 40), 2, []
    check_size(count)
    if (
        BLOCK * block + width * count > size
        or sweeps > count
        or any(n > size for *_, n in sections)
    ):
        raise InputError("The file is shorter than its header says: it is truncated.")


def _user_list(parameter: int, epochs: int, entries: str, repeats: int) -> UserList | None:
    if parameter == _INACTIVE_HOLDING:
        return UserList("holding level", 0, entries, bool(repeats))
    run, epoch = divmod(parameter - _FIRST_PER_EPOCH, epochs)
    # The others vary what happens between sweeps, or on digital lines.
    return (
        UserList(_PER_EPOCH[run], epoch, entries, bool(repeats))
        if 0 < run < len(_PER_EPOCH)
        else None
    )


def version_1(data: memoryview) -> AbfProtocol:
    def read(layout: str, offset: int) -> tuple:
        return struct.unpack_from("<" + layout, data, offset)

    def one(layout: str, offset: int, index: int = 0):  # noqa: ANN202
        return read(layout, offset + index * struct.calcsize(layout))[0]

    channels, interval, second_interval = read("hff", 120)
    if second_interval not in (0, interval):
        raise InputError("It changes its sampling rate within each sweep (a split clock).")
    is_long, outputs = one("i", 40) * BLOCK >= LONG_HEADER, []
    for k in range(2):
        output = AbfOutput(k, _text(one("8s", 1346, k)), one("f", 1394, k))
        if is_long and one("h", 2296, k):
            places = (
                ("h", 2308),
                ("f", 2348),
                ("f", 2428),
                ("i", 2508),
                ("i", 2588),
                ("i", 2136),
                ("i", 2216),
            )
            listing = (one("h", 3368, k), 10, _text(one("256s", 3376, k)), one("h", 4400, k))
            output = output._replace(
                source=one("h", 2300, k),
                epochs=tuple(
                    AbfEpoch(e, *(one(*place, 10 * k + e) for place in places)) for e in range(10)
                ),
                keeps_last_level=bool(one("h", 2304, k)),
                file=StimulusFile(
                    _text(one("256s", 2736, k)),
                    one("f", 2708, k),
                    one("f", 2716, k),
                    one("i", 2724, k),
                    one("h", 2732, k),
                ),
                user_list=_user_list(*listing) if one("h", 3360, k) else None,
                is_conditioned=bool(one("h", 3260, k)),
            )
        elif not is_long and one("h", 1440) == k:
            places = (("h", 1444), ("f", 1464), ("f", 1504), ("h", 1544), ("h", 1564))
            listing = (one("h", 1762), 10, _text(one("80s", 1764)), 0)
            output = output._replace(
                source=one("h", 1438),
                epochs=tuple(AbfEpoch(e, *(one(*place, e) for place in places)) for e in range(10)),
                keeps_last_level=bool(one("h", 1442)),
                file=StimulusFile(_text(one("84s", 1634)), *read("ff", 1620), *read("hh", 1630)),
                user_list=_user_list(*listing) if one("h", 1966) else None,
            )
        outputs.append(output)
    synch_block, synch_count = read("ii", 92)
    return AbfProtocol(
        dt=interval * channels / 1000,
        outputs=outputs,
        alternates=is_long and bool(one("h", 5876)),
        sweeps_per_run=one("i", 146),
        runs_averaged=one("i", 150),
        lengths=[
            one("i", synch_block * BLOCK, 2 * k + 1)
            for k in range(synch_count if one("h", 8) == 1 else 0)
        ],
    )


def version_2(data: memoryview, abf: "ABF") -> AbfProtocol:
    dacs, table, protocol = abf._dacSection, abf._epochPerDacSection, abf._protocolSection
    strings, user_lists, outputs = abf._stringsSection._indexedStrings, {}, []
    block, width, count = _sections(bytes(data[:BLOCK]))[_USER_LISTS]
    # Version 2.3 raised the number of epochs, and so renumbered the parameters.
    epochs = 50 if abf.abfVersion["minor"] >= 3 else 10
    for k in range(count):
        # Only lists that are in use are stored, and their flag for that is not kept up.
        dac, _, parameter, repeats, text = struct.unpack_from(
            "<hhhhi", data, block * BLOCK + k * width
        )
        user_lists[dac] = _user_list(parameter, epochs, strings[text], repeats)
    columns = (
        table.nEpochNum,
        table.nEpochType,
        table.fEpochInitLevel,
        table.fEpochLevelInc,
        table.lEpochInitDuration,
        table.lEpochDurationInc,
        table.lEpochPulsePeriod,
        table.lEpochPulseWidth,
    )
    for k, number in enumerate(dacs.nDACNum):
        rows = [row for dac, *row in zip(table.nDACNum, *columns, strict=True) if dac == number]
        file = (
            dacs.fDACFileScale[k],
            dacs.fDACFileOffset[k],
            dacs.lDACFileEpisodeNum[k],
            dacs.nDACFileADCNum[k],
        )
        outputs.append(
            AbfOutput(
                number,
                unit=strings[dacs.lDACChannelUnitsIndex[k]],
                holding=dacs.fDACHoldingLevel[k],
                source=dacs.nWaveformSource[k] if dacs.nWaveformEnable[k] else 0,
                epochs=tuple(AbfEpoch(*row) for row in sorted(rows)),
                keeps_last_level=bool(dacs.nInterEpisodeLevel[k]),
                file=StimulusFile(strings[dacs.lDACFilePathIndex[k]], *file),
                user_list=user_lists.get(number),
                is_conditioned=bool(dacs.nConditEnable[k]),
            )
        )
    return AbfProtocol(
        dt=protocol.fADCSequenceInterval / 1000,
        outputs=outputs,
        alternates=bool(protocol.nAlternateDACOutputState),
        sweeps_per_run=protocol.lEpisodesPerRun,
        runs_averaged=protocol.lRunsPerTrial,
        lengths=list(abf._synchArraySection.lLength),
    )
