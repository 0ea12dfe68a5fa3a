"""Every command but `fit` and `simulate`. Each returns its JSON and its text."""

import contextlib
import csv
import io
import sys
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .. import analysis
from ..analysis.figure import AbstractDrawable
from ..core.checks import checked_seed, positive
from ..core.errors import InputError
from ..core.types import Document
from ..io.export import export
from ..netlets.netlet import netlet
from ..neurons.base import AbstractNeuron
from ..neurons.catalogue import models
from ..neurons.rulkov import Rulkov
from ..recordings.readers.read import read_numbered
from ..references.protocol import blind_stimuli
from ..scoring.cost import refractory_json
from ..scoring.features import features
from ..scoring.scores import compare_on
from ..scoring.verdict import headline, is_timed, verdict
from ..system.files import json_numbers, replacing, write_json, write_text
from .opening import names_a_model, open_model, open_recording, reading_options
from .output import (
    Output,
    check_folder,
    make_room,
    progress,
    save_plot,
    score_table,
    table,
    warning_lines,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWN_WHERE_THEY_APPLY = (analysis.phase_plane, analysis.voltage_clamp, analysis.gate_curves)


def _figure(model: AbstractNeuron, results: list[AbstractDrawable]) -> "Figure":
    from ..report.analyses import overview

    for extra in _DRAWN_WHERE_THEY_APPLY:
        with contextlib.suppress(InputError):
            results.append(extra(model))
    if isinstance(model, Rulkov) and model.y_fixed is None and model.mu > 0:
        results.append(analysis.rulkov_regions(model))
    return overview([panel for result in results for panel in result.panels()])


def run_analyse(options: Namespace) -> Output:
    model = open_model(options.model, options)
    with progress() as report:
        report("f-I curve", 0.0)
        fi = analysis.fi_curve(model)
        report("firing class", 0.2)
        firing, rebound = analysis.firing_class(model), analysis.rebound(model)
        report("refractory curve", 0.4)
        refractory = analysis.refractory_curve(model)
        report("bifurcations", 0.6)
        diagram = analysis.bifurcations(model)
        results = [fi, firing, rebound, refractory, diagram]
        written = [save_plot(_figure(model, results), options.plot)] if options.plot else []
    cycle = diagram.cycle_current
    summary = {
        "rest_mV": float(analysis.resting_state(model)["voltage"]),
        "rheobase_pA": analysis.rheobase(model),
        "firing_class": firing.name,
        "onset": firing.onset,
        "rebound": rebound.present,
        "fold_pA": sorted(diagram.folds),
        "hopf_pA": sorted(diagram.hopfs),
        "cycle_fold_pA": sorted(diagram.cycle_folds),
        "cycle_range_pA": json_numbers(cycle[[0, -1]]) if len(cycle) else [],
    }
    curves = {
        "fi_curve": {
            "current_pA": json_numbers(fi.current),
            "up_hz": json_numbers(fi.up),
            "down_hz": json_numbers(fi.down),
        },
        "refractory_curve": refractory_json(refractory),
    }

    def shown(value: object) -> str:
        parts = value if isinstance(value, list) else [value]
        return ", ".join(f"{p:.5g}" if isinstance(p, float) else str(p) for p in parts) or "none"

    rows = [(key.replace("_", " "), shown(value)) for key, value in summary.items()]
    rates = [
        ("pA", "Hz from rest", "Hz from firing"),
        *list(zip(*curves["fi_curve"].values(), strict=True))[::3],
    ]
    return summary | curves, "\n".join([table(rows), "", table(rates), *written])


def run_export(options: Namespace) -> Output:
    export(open_model(options.model, options), options.format, options.out)
    return {"format": options.format, "file": options.out}, f"Wrote {options.out}"


def _as_csv(found: Document) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([found, found.values()])
    return text.getvalue()


def run_features(options: Namespace) -> Output:
    first, *others = options.files
    if options.json and options.csv:
        raise InputError("Choose one of --json and --csv.")
    if options.out and Path(options.out).suffix.lower() not in (".csv", ".json"):
        raise InputError(f"{options.out}: the table is written as .csv or .json.")
    if names_a_model(first) and others:
        raise InputError(f"features takes one model or several recordings, and {first} is a model.")
    with progress() as report:
        report("measuring", 0.0)
        if names_a_model(first):
            found, warnings = features(open_model(first, options)), []
        else:
            recording = open_recording(options.files, reading_options(options))
            found, warnings = features(recording), list(recording.warnings)
    document = found | {"reasons": found.reasons, "warnings": warnings}
    if options.out and Path(options.out).suffix.lower() == ".json":
        write_json(options.out, document)
    elif options.out:
        write_text(options.out, _as_csv(found))
    if options.csv:
        # Standard output is then the table alone.
        print(*(f"Warning: {text}\n" for text in warnings), sep="", end="", file=sys.stderr)
        return document, _as_csv(found).rstrip("\n")
    rows = [(name, value, found.reasons.get(name, "")) for name, value in found.items()]
    lines = [table(rows), *(f"Warning: {text}" for text in warnings)]
    return document, "\n".join(lines + [f"Wrote {options.out}"] * bool(options.out))


def run_inspect(options: Namespace) -> Output:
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


def run_models(options: Namespace) -> Output:
    listing = table(list(models().items()))
    return {"models": models()}, f"{listing}\n\nA name without a preset means the first one listed."


_COLUMNS = {
    "weight_nS": "held-out nS",
    "reference_speed": "reference cells/ms",
    "model_speed": "model cells/ms",
    "reference_spikes_per_cell": "reference spikes",
    "model_spikes_per_cell": "model spikes",
}


def run_netlet(options: Namespace) -> Output:
    model, reference = open_model(options.model, options), open_model(options.to, options)
    check_folder(options.out)
    with progress() as report:
        result = netlet(model, reference, cells=options.cells, seed=options.seed, progress=report)
        kept = make_room(options.out, options)
        result.save(options.out)
    rows = [[row[key] for key in _COLUMNS] for row in result.scores["held_out"]]
    written = "\n".join([f"Wrote model.json, netlet.json and report.html to {options.out}", *kept])
    return result.scores, "\n\n".join(
        [repr(result), table([list(_COLUMNS.values()), *rows]), written]
    )


def run_score(options: Namespace) -> Output:
    model = open_model(options.model, options)
    with progress() as report:
        report("scoring", 0.0)
        recording = open_recording(options.on, reading_options(options))
        comparison = compare_on(model, recording, options.window)
    scores = comparison.as_json() | {
        "verdict": verdict(comparison),
        "warnings": list(recording.warnings),
    }
    title = f"Coincidence factor {scores['coincidence']:.3f} at {options.window:g} ms"
    title = title if is_timed(scores) else headline(scores).capitalize()
    return scores, "\n".join(
        [title, *warning_lines(recording), "", score_table(scores), "", *scores["verdict"]]
    )


# Of a cortical cell's rheobase, this much noise gives some 10 to 40 Hz.
_NOISE_OVER_RHEOBASE = 3.0


def run_stimuli(options: Namespace) -> Output:
    rheobase = positive("--rheobase", options.rheobase)
    noise = _NOISE_OVER_RHEOBASE * rheobase if options.noise is None else options.noise
    stimuli = blind_stimuli(rheobase, positive("--noise", noise), checked_seed(options.seed))
    check_folder(options.out)
    files = {
        Path(options.out, part, f"{number:02}_{sweep.kind}.csv"): sweep
        for part in ("training", "test")
        for number, sweep in enumerate(getattr(stimuli, part))
    }
    # By now they may hold the answers.
    if taken := [path for path in files if path.exists()]:
        raise InputError(f"{taken[0]} exists already. Choose another --out.")
    for path, sweep in files.items():
        with replacing(path) as scratch:
            columns = np.column_stack([sweep.time, sweep.current])
            np.savetxt(scratch, columns, "%.7g", ",", header="time_ms,current_pA", comments="")
    training, test = (Path(options.out, part) for part in ("training", "test"))
    text = (
        f"Wrote {len(files)} currents of 1 s to {options.out}. Play each from rest, holding every "
        "sample until the next, and add the response to its file as a column voltage_mV. If noise "
        f"gives under 5 Hz, raise --noise from {noise:.3g} pA. Then run:\n\n"
        f"jaxneuron fit auto --to {training} --test {test}"
    )
    return {"files": list(map(str, files)), "noise_pA": noise}, text
