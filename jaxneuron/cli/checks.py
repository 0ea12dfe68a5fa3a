"""Refusing a command that would write over a file it reads, or has a flag without effect."""

import math
import os
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

from ..core.errors import InputError
from ..recordings.readers.formats import SUFFIXES
from ..recordings.readers.raw import without_effect
from .opening import NEUROML, named_script, names_a_model, reading_options

_INPUTS = ("model", "script", "to", "each", "test", "on", "files", "current")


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


def _names_a_file(options: Namespace, *suffixes: str) -> bool:
    given = [getattr(options, name, None) or [] for name in ("model", "to", "each", "files")]
    names = [name for one in given for name in ([one] if isinstance(one, str) else one)]
    return any(Path(name).suffix.lower() in suffixes for name in names)


def _unused_reading(options: Namespace) -> list[str]:
    if options.command == "simulate" and not options.current:
        # Without a recording, --holding is that of the simulation.
        return reading_options(Namespace(**vars(options) | {"holding": 0.0})).given()
    if options.command == "features" and names_a_model(options.files[0]):
        return reading_options(options).given()
    if options.command == "fit" and options.to and not options.test:
        is_simulated = all(named_script(text) or names_a_model(text) for text in options.to)
        return reading_options(options).given() if is_simulated else []
    return []


def check_unused(options: Namespace) -> None:
    if getattr(options, "temperature", None) is not None and not _names_a_file(options, *NEUROML):
        raise InputError("--temperature is for a NeuroML cell, and none is named.")
    reasons = dict.fromkeys(_unused_reading(options), "no recording is read")
    if getattr(options, "cell", None) and not _names_a_file(options, ".in", *NEUROML):
        reasons["cell"] = "no NeuroML or NCS file is named"
    has_window = options.command == "simulate" and (options.start or math.isfinite(options.stop))
    if has_window and options.current:
        reasons["start" if options.start else "stop"] = "--current plays the whole file"
    for name, reason in reasons.items():
        raise without_effect(name, reason)
