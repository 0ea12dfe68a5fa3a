"""`jaxneuron fit`."""

import dataclasses
from argparse import Namespace
from pathlib import Path

from ..calibrate.fit import fit
from ..core.errors import InputError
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


def run(options: Namespace) -> Output:
    models = {name: open_model(name, options) for name in options.model}
    check_folder(options.out)
    is_model = [names_a_model(text) for text in options.to]
    if any(is_model) and len(is_model) > 1:
        odd = options.to[is_model.index(True)]
        raise InputError(f"--to takes one model or several recordings, and {odd} is no recording.")
    reading = reading_options(options)
    every_sweep = dataclasses.replace(reading, sweeps=None)
    with progress() as report:
        report("reading", 0.0)
        reference = (
            open_model(options.to[0], options)
            if is_model[0]
            else open_recording(options.to, reading)
        )
        result = fit(
            models,
            reference,
            test=open_recording(options.test, every_sweep) if options.test else None,
            window=options.window,
            seed=options.seed,
            free=options.free,
            freeze=options.freeze,
            bounds=dict(options.bound),
            progress=report,
            reference_name=", ".join(Path(text).name for text in options.to),
        )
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
