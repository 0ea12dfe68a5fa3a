"""Opening the models and recordings that a command names."""

import contextlib
import dataclasses
import re
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from ..core.errors import InputError
from ..io.model_file import load
from ..io.ncs import read_ncs
from ..io.neuroml import read_neuroml
from ..io.sonata import HOW_TO_LOAD
from ..neurons.base import AbstractNeuron
from ..neurons.catalogue import model
from ..recordings.readers.raw import Options
from ..recordings.readers.read import read_numbered
from ..recordings.recording import Recording

NEUROML = (".nml", ".xml")
_NETWORK = re.compile(rb'\A\x89HDF|"(networks?|nodes_file)"\s*:|<\w*[pP]rojection\b')
_LOOKED_THROUGH = 2**24


def named_script(text: str) -> re.Match[str] | None:
    """Split `FILE.py:FUNCTION`, or just the file, into its two parts."""
    return re.fullmatch(r"(?is)(.*\.py)(?::(\w+))?", text)


def names_a_model(text: str) -> bool:
    path = Path(text)
    if path.suffix.lower() in (".json", ".in", *NEUROML):
        return True
    with contextlib.suppress(InputError):
        return bool(model(text))
    return not path.exists() and not path.suffix and len(path.parts) == 1


def _holds_network(path: Path) -> bool:
    """Return whether this is a file of SONATA's, or NeuroML that connects cells."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _NETWORK.search(file.read(_LOOKED_THROUGH)) is not None


def open_model(text: str, options: Namespace) -> AbstractNeuron:
    try:
        found = _open_model(text, options)
    except InputError as error:
        if _holds_network(Path(text)):
            raise InputError(f"{error} {HOW_TO_LOAD}") from None
        raise
    if Path(text).suffix.lower() in NEUROML and not options.cell and _holds_network(Path(text)):
        print(f"Only a cell of {text} is read. {HOW_TO_LOAD}", file=sys.stderr)
    return found


def _open_model(text: str, options: Namespace) -> AbstractNeuron:
    suffix = Path(text).suffix.lower()
    if suffix == ".json":
        return load(text)
    if suffix in NEUROML:
        return read_neuroml(text, options.temperature, options.cell)
    if suffix != ".in":
        return model(text)
    file = read_ncs(text)
    if file.skipped:
        print(f"Passed over these blocks: {', '.join(file.skipped)}.", file=sys.stderr)
    return file.cell(options.cell)


def reading_options(options: Namespace) -> Options:
    return Options(
        **{field.name: getattr(options, field.name) for field in dataclasses.fields(Options)}
    )


def open_recording(files: Sequence[str], options: Options) -> Recording:
    return read_numbered(files, options).recording
