"""What jaxneuron saves beside the samples of a trace, in every format."""

import json

from ...core.errors import InputError
from ..recording import Recording
from .raw import RawSweep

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
    """The sweeps with their description, if `text` holds one."""
    if not isinstance(text, str) or f'{{"format": "{FORMAT}"' not in text:
        return sweeps
    document = json.JSONDecoder().raw_decode(text[text.index('{"format"') :])[0]
    if document["version"] != VERSION:
        raise InputError(f"Its format version is {document['version']!r}. Upgrade jaxneuron.")
    if len(document["sweeps"]) != len(sweeps):
        raise InputError("It has fewer sweeps than its header says: the file is truncated.")
    return [s._replace(stored=about) for s, about in zip(sweeps, document["sweeps"], strict=True)]
