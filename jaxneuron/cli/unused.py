"""Flags that would change nothing in the command that they were given to."""

import math
from argparse import Namespace
from pathlib import Path

from ..core.errors import InputError
from ..recordings.readers.options import without_effect
from .opening import NEUROML, named_script, names_a_model, reading_options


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
