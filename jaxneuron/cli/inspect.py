"""`jaxneuron inspect`."""

from argparse import Namespace

from .shared import Output, open_recording, save_plot, table


def run(options: Namespace) -> Output:
    recording = open_recording(options.files, options)
    sweeps = [
        {
            "dt_ms": sweep.dt,
            "duration_ms": sweep.duration,
            "kind": sweep.kind,
            "holding_pA": sweep.holding,
            "current_range_pA": [float(sweep.current.min()), float(sweep.current.max())],
            "spikes_ms": [] if sweep.spikes is None else sweep.spikes.tolist(),
        }
        for sweep in recording
    ]
    rows = [
        [k, s["kind"], s["dt_ms"], s["duration_ms"], *s["current_range_pA"], len(s["spikes_ms"])]
        for k, s in enumerate(sweeps)
    ]
    header = ("sweep", "kind", "dt ms", "length ms", "min pA", "max pA", "spikes")
    lines = [recording.name, *recording.notes, "", table([header, *rows])]
    if options.plot:
        lines.append(save_plot(recording.plot(), options.plot))
    document = {
        "name": recording.name,
        "voltage_clamp": recording.voltage_clamp,
        "notes": list(recording.notes),
        "sweeps": sweeps,
    }
    return document, "\n".join(lines)
