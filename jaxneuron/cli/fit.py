"""`jaxneuron fit`."""

import dataclasses
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from ..calibrate.auto import AUTO
from ..calibrate.fit import Candidate, fit
from ..calibrate.result import FitResult
from ..core.errors import InputError
from ..core.types import Progress
from .each import fit_each
from .shared import (
    Output,
    check_folder,
    names_a_model,
    open_model,
    open_recording,
    progress,
    reading_options,
    table,
)


def _models(options: Namespace) -> dict[str, Candidate]:
    return {name: AUTO if name == AUTO else open_model(name, options) for name in options.model}


def fit_to(references: Sequence[str], options: Namespace, report: Progress) -> FitResult:
    is_model = [names_a_model(text) for text in references]
    if any(is_model) and len(is_model) > 1:
        odd = references[is_model.index(True)]
        raise InputError(f"--to takes one model or several recordings, and {odd} is no recording.")
    models, reading = _models(options), reading_options(options)
    every_sweep = dataclasses.replace(reading, sweeps=None)
    report("reading", 0.0)
    return fit(
        models,
        open_model(references[0], options) if is_model[0] else open_recording(references, reading),
        test=open_recording(options.test, every_sweep) if options.test else None,
        window=options.window,
        seed=options.seed,
        free=options.free,
        freeze=options.freeze,
        bounds=dict(options.bound),
        progress=report,
        reference_name=", ".join(Path(text).name for text in references),
    )


def run(options: Namespace) -> Output:
    # Find a mistake in either before the first long run.
    _models(options)
    check_folder(options.out)
    if options.each:
        return fit_each(fit_to, options)
    with progress() as report:
        result = fit_to(options.to, options, report)
        report("writing the report", 0.98)
        result.save(options.out)
    lines = [repr(result)]
    if ranking := result.scores["ranking"]:
        rows = [
            [row[k] for k in ("model", "validation_coincidence", "us_per_cell_second")]
            for row in ranking
        ]
        lines += ["", table([("model", "validation coincidence", "us per cell and second"), *rows])]
    lines += ["", f"Wrote model.json, scores.json and report.html to {options.out}"]
    return result.scores, "\n".join(lines)
