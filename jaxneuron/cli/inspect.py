"""`jaxneuron inspect`."""

from argparse import Namespace

from ..recordings.readers.read import read_numbered
from .opening import reading_options
from .output import Output, save_plot, table, warning_lines


def run(options: Namespace) -> Output:
    recording, numbers = read_numbered(options.files, reading_options(options))
    sweeps = [
        {
            "number": number,
            "dt_ms": sweep.dt,
            "duration_ms": sweep.duration,
            "kind": sweep.kind,
            "holding_pA": sweep.holding,
            "current_range_pA": [float(sweep.current.min()), float(sweep.current.max())],
            "spikes_ms": [] if sweep.spikes is None else sweep.spikes.tolist(),
        }
        for number, sweep in zip(numbers, recording, strict=True)
    ]
    rows = [
        [
            s["number"],
            s["kind"],
            s["dt_ms"],
            s["duration_ms"],
            *s["current_range_pA"],
            len(s["spikes_ms"]),
        ]
        for s in sweeps
    ]
    header = ("sweep", "kind", "dt ms", "length ms", "min pA", "max pA", "spikes")
    lines = [
        recording.name,
        *recording.notes,
        *warning_lines(recording),
        "",
        table([header, *rows]),
    ]
    if options.plot:
        lines.append(save_plot(recording.plot(), options.plot))
    document = {
        "name": recording.name,
        "voltage_clamp": recording.voltage_clamp,
        "notes": list(recording.notes),
        "warnings": list(recording.warnings),
        "sweeps": sweeps,
    }
    return document, "\n".join(lines)
