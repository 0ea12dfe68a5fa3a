"""Igor binary waves, through igor2."""

import re
from pathlib import Path

import numpy as np

from ...core.errors import InputError, optional_import
from .raw import Channel, RawSweep, check_size, natural_order
from .timing import Timed, on_voltage_s_clock, rounded


def sweep_name(path: Path) -> Path:
    """Return what the files of one sweep share: their names differ only in `ch0`, `ch1` and so
    on."""
    return path.with_name(re.sub(r"(?i)ch\d+", "ch", path.name))


def igor_sweeps(folder: Path) -> dict[Path, list[Path]]:
    """Return the files of each sweep in a folder."""
    sweeps: dict[Path, list[Path]] = {}
    for file in sorted(folder.iterdir(), key=lambda file: natural_order(file.name)):
        sweeps.setdefault(sweep_name(file), []).append(file)
    return sweeps


def _wave(file: Path) -> Timed:
    check_size(file.stat().st_size // 4)
    wave = optional_import("igor2.binarywave", "igor").load(str(file))["wave"]
    header, values = wave["wave_header"], wave["wData"]
    if values.dtype.kind not in "fiu" or values.ndim > 2:
        raise InputError(f"{file.name} is not a wave of real numbers in one or two dimensions.")
    # Version 5 has several dimensions, and keeps a unit of over three letters outside the header.
    if "sfA" in header:
        step, start, time_unit = header["sfA"][0], header["sfB"][0], b"".join(header["dimUnits"][0])
        time_unit = wave["dimension_units"][: wave["bin_header"]["dimEUnitsSize"][0]] or time_unit
    else:
        step, start, time_unit = header["hsA"], header["hsB"], b"".join(header["xUnits"])
    time = Channel("time", time_unit.decode("latin-1") or "s", np.array([start, step]))
    if time.quantity != "time":
        raise InputError(f"The rows of {file.name} are in {time.unit!r}, which is no unit of time.")
    start, step = time.converted()
    unit = wave.get("data_units") or b"".join(header["dataUnits"])
    return Timed(Channel(file.stem, unit.decode("latin-1"), values), start, rounded(step))


def read_igor(files: list[Path]) -> list[RawSweep]:
    """Read one sweep, or from two-dimensional waves one for each column."""
    waves = [_wave(file) for file in files]
    counts = {wave.channel.values.shape[1] for wave in waves if wave.channel.values.ndim == 2}
    if len(counts) > 1:
        raise InputError("Its waves hold different numbers of sweeps.")

    def column(wave: Timed, number: int) -> Timed:
        values = wave.channel.values
        return wave._replace(
            channel=wave.channel._replace(values=values[:, number] if values.ndim == 2 else values)
        )

    return [
        on_voltage_s_clock([column(wave, k) for wave in waves])
        for k in range(max(counts, default=1))
    ]
