"""`jaxneuron features`."""

import csv
import io
import sys
from argparse import Namespace
from pathlib import Path

from ..core.errors import InputError
from ..core.files import write_json, write_text
from ..core.types import Document
from ..scoring.features import features
from .opening import names_a_model, open_model, open_recording, reading_options
from .output import Output, progress, table


def _as_csv(found: Document) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([found, found.values()])
    return text.getvalue()


def run(options: Namespace) -> Output:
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
