"""Neurodata Without Borders, version 2, through PyNWB."""

import datetime
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from ...core.errors import InputError, optional_import
from ..recording import Recording
from .raw import Channel, RawSweep, check_size, interval_of, natural_order
from .stored import attach, describe


def _channel(series: Any, is_command: bool) -> Channel:
    values = np.asarray(series.data[:], float).ravel() * series.conversion + series.offset
    return Channel(series.name, series.unit, values, is_command)


def _pairs(file: Any, responses: list[Any], stimuli: list[Any]) -> list[tuple[Any, Any]]:
    """Each response with its stimulus: by the recordings table, by sweep number, or by order."""
    if file.intracellular_recordings is not None and len(file.intracellular_recordings):
        tables = file.intracellular_recordings.category_tables
        rows = zip(
            tables["responses"]["response"][:], tables["stimuli"]["stimulus"][:], strict=True
        )
        pairs = [(a.timeseries, b.timeseries) for a, b in rows if a.timeseries is not None]
        if len({id(response) for response, _ in pairs}) == len(pairs):
            return pairs
    numbers = [getattr(series, "sweep_number", None) for series in responses]
    if None not in numbers and len(set(numbers)) == len(numbers):
        by_number = {getattr(series, "sweep_number", None): series for series in stimuli}
        responses = sorted(responses, key=lambda series: series.sweep_number)
        return [(series, by_number.get(series.sweep_number)) for series in responses]
    partners = stimuli if len(stimuli) == len(responses) else [None] * len(responses)
    return list(zip(responses, partners, strict=True))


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
        if any(isinstance(series, pynwb.icephys.PatchClampSeries) for series in responses):
            responses = [s for s in responses if isinstance(s, pynwb.icephys.PatchClampSeries)]
        sweeps = []
        for response, stimulus in _pairs(file, responses, stimuli):
            channels = [_channel(response, False)]
            if stimulus is not None:
                # Some files store a measured current as the stimulus; it then needs cleaning.
                given = _channel(stimulus, True)
                measured = np.mean(np.diff(given.values) != 0) > 0.5 and given.quantity == "current"
                bias = getattr(response, "bias_current", None)
                if bias and np.isfinite(bias) and not measured and given.quantity == "current":
                    given = given._replace(values=given.converted() + bias * 1e12, unit="pA")
                channels.append(given._replace(is_command=not measured))
            dt = (
                1000 / response.rate
                if response.rate
                else interval_of(1000 * response.timestamps[:])
            )
            sweeps.append(RawSweep(float(f"{dt:.7g}"), channels))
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
