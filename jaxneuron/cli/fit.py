"""`jaxneuron fit`."""

import dataclasses
import importlib
from argparse import Namespace
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from ..calibrate.candidates import AUTO
from ..calibrate.fit import Candidate, checked_request, fit
from ..calibrate.methods import Settings
from ..calibrate.result import FitResult
from ..calibrate.space import Choices
from ..core.errors import InputError
from ..core.types import Progress
from ..neurons.base import AbstractNeuron
from ..recordings.recording import Recording
from ..references.protocol import Protocol
from ..references.script import ScriptReference
from .each import Loaded, fit_each
from .opening import named_script, names_a_model, open_model, open_recording, reading_options
from .output import Output, check_folder, make_room, progress, table


def _models(options: Namespace) -> dict[str, Candidate]:
    return {name: AUTO if name == AUTO else open_model(name, options) for name in options.model}


def _reference(
    texts: Sequence[str], options: Namespace
) -> AbstractNeuron | Recording | ScriptReference:
    for text in texts:
        script = named_script(text)
        if (script or names_a_model(text)) and len(texts) > 1:
            raise InputError(
                f"--to takes one model or several recordings, and {text} is no recording."
            )
        if script:
            if not script[2]:
                raise InputError(f"Name the function that builds the cell, as in {text}:build.")
            return ScriptReference(script[1], script[2])
        if names_a_model(text):
            return open_model(text, options)
    return open_recording(texts, reading_options(options))


def _protocol(options: Namespace) -> Protocol | None:
    names = [field.name for field in dataclasses.fields(Protocol)]
    given = {name: x for name in names if (x := getattr(options, name, None)) is not None}
    if (
        given
        and options.each
        and not any(names_a_model(x) or named_script(x) for x in options.each)
    ):
        raise InputError("A protocol applies to a reference model; a recording has its own.")
    fields: dict[str, Any] = {
        name: tuple(x) if isinstance(x, list) else x for name, x in given.items()
    }
    return Protocol(**fields) if given else None


def load(references: Sequence[str], options: Namespace) -> Loaded:
    return Loaded(_models(options), _reference(references, options))


def fit_to(
    loaded: Loaded, references: Sequence[str], options: Namespace, report: Progress
) -> FitResult:
    every_sweep = dataclasses.replace(reading_options(options), sweeps=None)
    return fit(
        loaded.models,
        loaded.reference,
        test=open_recording(options.test, every_sweep) if options.test else None,
        window=options.window,
        seed=options.seed,
        free=options.free,
        freeze=options.freeze,
        bounds=dict(options.bound),
        progress=report,
        loss=options.loss,
        protocol=_protocol(options),
        prefer=options.prefer,
        at_least=options.at_least,
        reference_name=", ".join(Path(text).name for text in references),
    )


def run_fit(options: Namespace) -> Output:
    # Find any mistake in the options before the first long run.
    choices = Choices(options.free, options.freeze, dict(options.bound))
    settings = Settings(options.window, options.seed, choices, loss=options.loss)
    _protocol(options)
    checked_request(_models(options), settings, options.prefer, options.at_least)
    reading_options(options)
    check_folder(options.out)
    if options.each:
        return fit_each(load, fit_to, options)
    with ThreadPoolExecutor(1) as thread, progress() as report:
        # The report needs Matplotlib, whose import takes a second while the fit compiles.
        thread.submit(importlib.import_module, "matplotlib.figure")
        report("reading", 0.0)
        result = fit_to(load(options.to, options), options.to, options, report)
        report("writing the report", 0.98)
        kept = make_room(options.out, options)
        result.save(options.out)
    lines = [repr(result)]
    if ranking := result.scores["ranking"]:
        keys = ("model", "validation_coincidence", "dt_ms", "us_per_cell_second")
        header = ("model", "validation coincidence", "step ms", "us per cell and second")
        lines += ["", table([header, *([row[key] for key in keys] for row in ranking)])]
    lines += ["", f"Wrote model.json, scores.json and report.html to {options.out}", *kept]
    return result.scores, "\n".join(lines)
