"""Formats written by acquisition software, read through the field's own libraries."""

import re
import struct
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, optional_import
from .raw import Channel, RawSweep, check_size, interval_of, natural_order, split_label


def _check_abf_header(path: Path) -> None:
    """Compare what the header promises with the file, before pyABF allocates it."""
    with path.open("rb") as file:
        head = file.read(512)
    if head[:4] not in (b"ABF ", b"ABF2") or len(head) < 512:
        raise InputError("This is not an ABF file, or it is cut off inside its header.")
    if head[:4] == b"ABF2":
        sections = [struct.unpack_from("<IIq", head, at) for at in range(76, 364, 16)]
        block, width, count = sections[10]
        sweeps = struct.unpack_from("<I", head, 12)[0]
    else:
        count, _, sweeps = struct.unpack_from("<ihi", head, 10)
        block, width, sections = struct.unpack_from("<i", head, 40)[0], 2, []
    check_size(count)
    size = path.stat().st_size
    if 512 * block + width * count > size or sweeps > count or any(s[2] > size for s in sections):
        raise InputError("The file is shorter than its header says: it is truncated.")


def read_abf(path: Path) -> list[RawSweep]:
    import pyabf

    _check_abf_header(path)
    abf: Any = pyabf.ABF(str(path))
    # pyABF rounds its rate down to whole hertz; the header has the exact interval in us.
    if abf.abfVersion["major"] == 1:
        dt = abf._headerV1.fADCSampleInterval * abf.channelCount / 1000
    else:
        dt = abf._protocolSection.fADCSequenceInterval / 1000
    commands, sweeps = {}, []
    for number in abf.sweepList:
        channels, outputs = [], []
        for index in abf.channelList:
            if number == 0 or abf.nOperationMode == 1:
                abf.setSweep(number, index)
                commands[index] = (abf.sweepUnitsC or "", abf.stimulusByChannel[index])
            if abf.nOperationMode == 1:
                values = abf.sweepY
            else:
                values = abf.data[index, number * abf.sweepPointCount :][: abf.sweepPointCount]
            channels.append(Channel(abf.adcNames[index], abf.adcUnits[index], values))
            waveform = _abf_command(abf, index, number, len(values), commands)
            outputs.append(Channel(f"output {index}", commands[index][0], waveform, True))
        sweeps.append(RawSweep(float(f"{dt:.7g}"), channels + outputs))
    return sweeps


def _abf_command(abf: Any, channel: int, sweep: int, length: int, cache: dict) -> np.ndarray:
    """The command waveform, or NaN where it cannot be rebuilt."""
    import pyabf.waveform

    try:
        header = abf._headerV1 if abf.abfVersion["major"] == 1 else abf._dacSection
        if header.nWaveformEnable[channel] and header.nWaveformSource[channel] == 1:
            # pyABF would rebuild the table of all sweeps for each sweep.
            if ("epochs", channel) not in cache:
                cache["epochs", channel] = pyabf.waveform.EpochTable(abf, channel)
            waveform = cache["epochs", channel].epochWaveformsBySweep[sweep].getWaveform()
        else:
            waveform = cache[channel][1].stimulusWaveform(sweep)
    except (IndexError, ValueError, AttributeError, OSError):
        waveform = []
    return np.asarray(waveform[:length]) if len(waveform) >= length else np.full(length, np.nan)


def read_atf(path: Path) -> list[RawSweep]:
    import pyabf

    atf: Any = pyabf.ATF(str(path))
    name, unit = split_label(atf.columnLabelX)
    dt = interval_of(Channel(name, unit, atf.dataX).converted()) if unit else None
    columns = [
        Channel(atf.header["Signals"][k], split_label(label)[1], values)
        for k, (label, values) in enumerate(zip(atf.columnLabelsY, atf.data, strict=True))
    ]
    width = atf.channelCount
    return [RawSweep(dt, columns[k : k + width]) for k in range(0, len(columns), width)]


def igor_partners(path: Path) -> list[Path]:
    """The files of one sweep: those whose names differ only in `ch0`, `ch1` and so on."""

    def sweep_name(file: Path) -> str:
        return re.sub(r"(?i)ch\d+", "ch", file.name)

    same = (file for file in path.parent.iterdir() if sweep_name(file) == sweep_name(path))
    return sorted(same, key=lambda file: natural_order(file.name))


def read_igor(path: Path) -> list[RawSweep]:
    binarywave = optional_import("igor2.binarywave", "igor")
    channels, intervals = [], []
    for file in igor_partners(path):
        wave = binarywave.load(str(file))["wave"]
        header = wave["wave_header"]
        unit = wave.get("data_units") or b"".join(header["dataUnits"])
        time_unit = b"".join(header["dimUnits"][0] if "dimUnits" in header else header["xUnits"])
        step = header["sfA"][0] if "sfA" in header else header["hsA"]
        time = Channel("time", time_unit.decode("latin-1") or "s", np.array(step))
        intervals.append(float(f"{time.converted():.7g}"))
        channels.append(Channel(file.stem, unit.decode("latin-1"), wave["wData"]))
    if len(set(intervals)) > 1:
        raise InputError("The waves of this sweep have different sampling rates.")
    if channels[0].values.ndim == 2:
        columns = range(channels[0].values.shape[1])
        return [
            RawSweep(intervals[0], [c._replace(values=c.values[:, k]) for c in channels])
            for k in columns
        ]
    return [RawSweep(intervals[0], channels)]


def read_neo(block: Any) -> list[RawSweep]:
    sweeps = []
    for segment in getattr(block, "segments", [block]):
        signals = list(segment.analogsignals)
        if not signals:
            raise InputError(f"The segment {segment.name!r} has no analog signals.")
        intervals = {float(f"{float(s.sampling_period.rescale('ms')):.9g}") for s in signals}
        if len(intervals) > 1:
            raise InputError("The signals of one segment have different sampling rates.")
        channels = [
            Channel(str(signal.name or ""), signal.dimensionality.string, column)
            for signal in signals
            for column in np.asarray(signal.magnitude).T
        ]
        spikes = None
        if len(segment.spiketrains) == 1:
            spikes = np.asarray((segment.spiketrains[0].times - signals[0].t_start).rescale("ms"))
        sweeps.append(RawSweep(intervals.pop(), channels, spikes))
    return sweeps
