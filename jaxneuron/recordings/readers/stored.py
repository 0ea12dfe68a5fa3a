"""What jaxneuron saves beside the samples of a trace, in every format."""

import dataclasses
import json

import numpy as np

from ...core.errors import InputError
from ..recording import Recording, Sweep, make_sweep
from .raw import Options, RawSweep

FORMAT, VERSION = "jaxneuron-trace", 1


def describe(recording: Recording) -> str:
    sweeps = [
        {
            "samples": len(sweep.current),
            "dt_ms": sweep.dt,
            "spikes_ms": None if sweep.spikes is None else sweep.spikes.tolist(),
            "holding_pA": sweep.holding,
            "kind": sweep.kind,
            "score_from_ms": sweep.score_from,
        }
        for sweep in recording
    ]
    return json.dumps({"format": FORMAT, "version": VERSION, "sweeps": sweeps})


def attach(sweeps: list[RawSweep], text: object) -> list[RawSweep]:
    """Return the sweeps with their description, if `text` holds one."""
    if not isinstance(text, str) or f'{{"format": "{FORMAT}"' not in text:
        return sweeps
    document = json.JSONDecoder().raw_decode(text[text.index('{"format"') :])[0]
    if document["version"] != VERSION:
        raise InputError(f"Its format version is {document['version']!r}. Upgrade jaxneuron.")
    if len(document["sweeps"]) != len(sweeps):
        raise InputError("It has fewer sweeps than its header says: the file is truncated.")
    return [s._replace(stored=about) for s, about in zip(sweeps, document["sweeps"], strict=True)]


def stored_sweep(raw: RawSweep, options: Options) -> Sweep:
    """Nothing is guessed about a sweep that we saved."""
    assert raw.stored is not None
    found = {channel.quantity: channel.converted() for channel in raw.channels}
    if "current" not in found or len(found["current"]) != raw.stored["samples"]:
        raise InputError("A sweep is shorter than its header says: the file is truncated.")
    spikes, voltage = raw.stored["spikes_ms"], found.get("voltage")
    sweep = make_sweep(
        raw.stored["dt_ms"] if options.rate is None else raw.dt or 0.0,
        found["current"],
        None if voltage is None else voltage - options.junction_potential,
        None if spikes is None or options.threshold is not None else np.array(spikes, float),
        threshold=options.threshold,
        voltage_clamp=raw.stored["kind"] == "voltage clamp",
    )
    return dataclasses.replace(
        sweep,
        conductance=found.get("conductance"),
        holding=float(raw.stored["holding_pA"]),
        kind=str(raw.stored["kind"]),
        score_from=float(raw.stored["score_from_ms"]),
    )
