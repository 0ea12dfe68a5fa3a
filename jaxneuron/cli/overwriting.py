"""Keeping a command from writing over a file that it reads."""

import os
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from ..core.errors import InputError
from ..recordings.readers.formats import SUFFIXES
from .opening import named_script

_INPUTS = ("model", "to", "each", "test", "on", "files", "current")


def _inputs(options: Namespace) -> Iterator[Path]:
    for name in _INPUTS:
        given = getattr(options, name, None) or []
        for text in [given] if isinstance(given, str) else given:
            path = Path(script[1] if (script := named_script(text)) else text)
            if path.is_dir():
                yield from (file for file in path.iterdir() if file.suffix.lower() in SUFFIXES)
            elif os.path.isfile(path):
                yield path


def _outputs(options: Namespace) -> list[Path]:
    files = [Path(text) for name in ("out", "plot") if (text := getattr(options, name, None))]
    if options.command not in ("fit", "netlet"):
        return files
    (folder,) = files
    if not getattr(options, "each", None):
        scores = "scores.json" if options.command == "fit" else "netlet.json"
        return [folder / name for name in ("model.json", scores, "report.html")]
    return [folder / "cells.csv", *folder.glob("*/model.json")]


def check_inputs_are_safe(options: Namespace) -> None:
    """Refuse a command that would replace one of its own inputs, under whatever name."""
    outputs = [path for path in _outputs(options) if os.path.isfile(path)]
    # Running `--each *` again also names the results of the first run, which are not read.
    results = Path(options.out).resolve() if getattr(options, "each", None) else None
    for given in _inputs(options) if outputs else ():
        is_own_table = given.resolve().parent == results and str(given) not in options.each
        if not is_own_table and any(map(given.samefile, outputs)):
            raise InputError(
                f"{given} is an input, and would be overwritten. Choose another --out."
            )
