"""Neurodata Without Borders, version 2, through PyNWB."""

import datetime
import uuid
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.errors import InputError, optional_import
from ..recording import Recording
from .raw import Channel, RawSweep, check_size, natural_order
from .stored import attach, describe
from .timing import Timed, aligned, rounded, stamped

if TYPE_CHECKING:
    from pynwb import NWBFile, TimeSeries

# PyNWB makes its classes' fields at run time, where no type checker sees them.
# pyright: reportAttributeAccessIssue=false

# In amperes. A larger bias current was written in pA, against the format.
_LARGEST_BIAS = 1e-6
# A measured current opens with this many ms at its baseline.
_OPENING_MS = 5.0


class _Series(NamedTuple):
    """A series, or the stretch of one that a row of the recordings table points to."""

    series: "TimeSeries"
    rows: slice = slice(0, None)


def _electrode(series: "TimeSeries") -> str | None:
    return getattr(getattr(series, "electrode", None), "name", None)


def _is_voltage_clamp(series: "TimeSeries") -> bool | None:
    kinds = [cls.__name__ for cls in type(series).__mro__]
    if any(kind.startswith("VoltageClamp") for kind in kinds):
        return True
    return False if any(kind.startswith("CurrentClamp") for kind in kinds) else None


def _timed(part: _Series, is_command: bool) -> Timed:
    series, rows = part
    values = np.squeeze(np.asarray(series.data[rows], float)) * series.conversion + series.offset
    if values.ndim != 1 or len(values) < 2:
        raise InputError(f"The series {series.name!r} is not one row of samples.")
    channel = Channel(str(series.name), series.unit, values, is_command)
    if series.rate:
        dt = rounded(1000 / series.rate)
        return Timed(channel, 1000 * (series.starting_time or 0.0) + rows.start * dt, dt)
    time = 1000 * np.asarray(series.timestamps[rows], float)  # pyright: ignore[reportOptionalSubscript]
    even = stamped(time, [channel])
    assert even.dt is not None
    return Timed(even.channels[0], time[0], rounded(even.dt))


def _from_table(file: "NWBFile") -> list[tuple[_Series, _Series | None]]:
    table = file.intracellular_recordings
    if table is None or not len(table):
        return []
    columns = [
        table.category_tables[group][name][:]
        for group, name in (("responses", "response"), ("stimuli", "stimulus"))
    ]
    parts = [
        [
            None if series is None or first < 0 else _Series(series, slice(first, first + count))
            for first, count, series in column
        ]
        for column in columns
    ]
    return [(response, stimulus) for response, stimulus in zip(*parts, strict=True) if response]


def _paired(
    responses: "list[TimeSeries]", stimuli: "list[TimeSeries]"
) -> list[tuple[_Series, _Series | None]]:
    """Pair series by electrode and sweep number, or else by the order of their names."""

    def rig(series: "TimeSeries") -> tuple[str | None, bool | None]:
        return _electrode(series), _is_voltage_clamp(series)

    def number(series: "TimeSeries") -> int | None:
        return getattr(series, "sweep_number", None)

    partners = {}
    for setting in dict.fromkeys(map(rig, responses)):
        own = [series for series in responses if rig(series) == setting]
        # A stimulus that is a plain series names no electrode.
        offered = [s for s in stimuli if rig(s) == setting] or [
            s for s in stimuli if not _electrode(s)
        ]
        by_number = {number(series): series for series in offered}
        if (
            None not in by_number
            and len(by_number) == len(offered)
            and None not in map(number, own)
        ):
            partners |= {id(series): by_number.get(number(series)) for series in own}
        elif len(offered) == len(own):
            partners |= dict(zip(map(id, own), offered, strict=True))
    if None not in map(number, responses):
        responses = sorted(responses, key=lambda series: number(series) or 0)
    pairs = [(series, partners.get(id(series))) for series in responses]
    return [
        (_Series(series), None if partner is None else _Series(partner))
        for series, partner in pairs
    ]


def _with_bias(
    stimulus: Channel, response: "TimeSeries", dt: float
) -> tuple[Channel, tuple[str, ...]]:
    """Return the whole current, and any warning. The format keeps the amplifier's bias apart."""
    bias, values = getattr(response, "bias_current", None), stimulus.converted()
    if not bias or not np.isfinite(bias):
        return stimulus, ()
    warnings = ()
    if abs(bias) > _LARGEST_BIAS:
        warnings = (f"The bias current is stated as {bias:g} A, and was taken to be in pA.",)
    else:
        bias *= 1e12
    # Some files store the measured current as the stimulus, and that holds the bias already.
    opening = values[: max(2, round(_OPENING_MS / dt))]
    if np.ptp(opening) and abs(opening.mean() - bias) + opening.std() < abs(bias) / 2:
        return stimulus, warnings
    return stimulus._replace(values=values + bias, unit="pA", holding=bias), warnings


def _sweep(response: _Series, stimulus: _Series | None) -> RawSweep:
    main = _timed(response, False)
    if type(response.series).__name__ == "IZeroClampSeries":
        nothing = Channel(
            "no current", "pA", np.zeros(len(main.channel.values)), True, 0.0, may_be_zero=True
        )
        return RawSweep(main.dt, [main.channel, nothing])
    if stimulus is None:
        return RawSweep(main.dt, [main.channel])
    sweep = aligned(main, [main, _timed(stimulus, True)])
    recorded, played = sweep.channels
    if played.quantity != "current":
        return sweep
    played, warnings = _with_bias(played._replace(may_be_zero=True), response.series, main.dt)
    # A current that changes at most samples may be a measured one, and then needs cleaning.
    is_command = bool(np.mean(np.diff(played.values) == 0) > 0.5)
    return sweep._replace(
        channels=[recorded, played._replace(is_command=is_command)], warnings=warnings
    )


def read_nwb(path: Path) -> list[RawSweep]:
    pynwb = optional_import("pynwb", "nwb")
    with pynwb.NWBHDF5IO(str(path), "r") as reader:
        file = reader.read()
        responses, stimuli = (
            [
                group[name]
                for name in sorted(group, key=natural_order)
                if isinstance(group[name], pynwb.TimeSeries)
            ]
            for group in (file.acquisition, file.stimulus)
        )
        check_size(sum(series.data.size for series in responses + stimuli))
        patched = [
            series for series in responses if isinstance(series, pynwb.icephys.PatchClampSeries)
        ]
        pairs = _from_table(file)
        listed = {id(response.series) for response, _ in pairs}
        used = {id(stimulus.series) for _, stimulus in pairs if stimulus}
        pairs += _paired(
            [s for s in patched or responses if id(s) not in listed],
            [s for s in stimuli if id(s) not in used],
        )
        sweeps = []
        for response, stimulus in pairs:
            try:
                sweep = _sweep(response, stimulus)
            except InputError as error:
                sweep = RawSweep(None, [], unusable_because=str(error))
            mode = _is_voltage_clamp(response.series)
            sweeps.append(sweep._replace(electrode=_electrode(response.series), voltage_clamp=mode))
        return attach(sweeps, file.notes)


def write_nwb(recording: Recording, path: Path) -> None:
    pynwb = optional_import("pynwb", "nwb")
    if any(sweep.voltage is None or sweep.conductance is not None for sweep in recording):
        raise InputError(
            "NWB sweeps need a voltage and cannot hold a conductance. Use .npz or .csv."
        )
    now = datetime.datetime.now(datetime.UTC)
    file = pynwb.NWBFile(recording.name, str(uuid.uuid4()), now, notes=describe(recording))
    device = file.create_device(name="jaxneuron")
    electrode = file.create_icephys_electrode(name="electrode", description="soma", device=device)
    icephys = pynwb.icephys
    for number, sweep in enumerate(recording):
        shared = {
            "electrode": electrode,
            "gain": 1.0,
            "rate": 1000 / sweep.dt,
            "sweep_number": np.uint32(number),
        }
        voltage = {"data": sweep.voltage, "conversion": 1e-3, **shared}
        current = {"data": sweep.current, "conversion": 1e-12, **shared}
        if recording.voltage_clamp:
            response = icephys.VoltageClampSeries(name=f"response_{number}", **current)
            stimulus = icephys.VoltageClampStimulusSeries(name=f"stimulus_{number}", **voltage)
        else:
            response = icephys.CurrentClampSeries(name=f"response_{number}", **voltage)
            stimulus = icephys.CurrentClampStimulusSeries(name=f"stimulus_{number}", **current)
        file.add_intracellular_recording(electrode=electrode, stimulus=stimulus, response=response)
    with pynwb.NWBHDF5IO(str(path), "w") as writer:
        writer.write(file)
