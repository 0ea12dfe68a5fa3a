"""`model.json`, which is readable, versioned and evaluates nothing, and the folder of a fit."""

from __future__ import annotations

import collections
import dataclasses
import itertools
import json
import math
import shutil
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from ..channels import mechanism  # noqa: F401  (defines its class)
from ..core.component import Component, is_foreign
from ..core.errors import InputError, unknown
from ..core.types import Document
from ..neurons import catalogue, compartments, dendritic  # noqa: F401  (define every built-in class)
from ..neurons.base import AbstractNeuron, provenance_of
from ..neurons.calibration import Calibration, Provenance
from ..system.files import PathLike, json_text, read_text, write_text, write_together
from .classes import (
    MODULE_KEY,
    class_named,
    decoded_module,
    encoded_module,
    stored_name,
    subclasses,
)

# Version 2 stores a user's class with its module, and adds fields that have defaults.
FORMAT, VERSION = "jaxneuron-model", 2
_MOST_BYTES = 256 * 2**20


def check_format(document: object, what: str, name: str, version: int) -> None:
    """Refuse a document of another format, or of a later version than `version`."""
    if not isinstance(document, dict) or document.get("format") != name:
        raise InputError(f'This is not a saved {what}: it lacks "format": "{name}".')
    if str(document.get("version")).removesuffix(".0") not in map(str, range(1, version + 1)):
        raise InputError(
            f"Its format version is {document.get('version')!r}, but this jaxneuron reads "
            f"versions up to {version}. Upgrade jaxneuron."
        )


def stored_fields(part: object) -> dict[str, object]:
    """Return what a file keeps of a dataclass. A cell keeps only the words that are about it."""
    fields = {field.name: getattr(part, field.name) for field in dataclasses.fields(part)}  # pyright: ignore[reportArgumentType]
    if isinstance(part, AbstractNeuron) and part.calibration is not None:
        own = provenance_of(part)
        fields["calibration"] = dataclasses.replace(part.calibration, provenance=own)
    if isinstance(part, Calibration):
        del fields["checksum"]
    return fields


def check_plain(value: object) -> None:
    """Refuse a container that would be loaded as another kind than it is."""
    if isinstance(value, dict) and not all(isinstance(key, str) for key in value):
        raise InputError("A dictionary whose keys are not text cannot be saved in a component.")
    if hasattr(value, "_fields") and stored_name(type(value)).startswith("user:"):
        raise InputError(
            f"A {type(value).__name__} cannot be saved in a component. Make it an Equinox module."
        )


def _encode(value: object) -> object:
    if is_foreign(value):
        return encoded_module(value)
    if isinstance(value, Component | Provenance):
        fields = {name: _encode(part) for name, part in stored_fields(value).items()}
        return {"type": stored_name(type(value)), **fields}
    check_plain(value)
    if isinstance(value, dict):
        return {name: _encode(part) for name, part in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(part) for part in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if value is None or isinstance(value, str | int):
        return value
    if not hasattr(value, "dtype"):
        raise InputError(f"A model holding a {type(value).__name__} cannot be saved as JSON.")
    return _encode(np.asarray(value).tolist())


def _as_tuples(value: object) -> object:
    if isinstance(value, dict):
        raise InputError("A list holds an object where a number or a name belongs.")
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _decode(value: object, classes: list[type]) -> object:
    if isinstance(value, list) and value and isinstance(value[0], dict) and MODULE_KEY in value[0]:
        return tuple(map(decoded_module, value))
    if not isinstance(value, dict):
        return value
    if MODULE_KEY in value:
        return decoded_module(value)
    parts = {name: _decode(part, classes) for name, part in value.items()}
    if not isinstance(name := parts.get("type"), str):
        return parts
    del parts["type"]
    cls = class_named(name, classes)
    fields = {field.name: field for field in dataclasses.fields(cls)}
    for key, part in parts.items():
        if key not in fields:
            raise unknown(f"{name} field", key, fields)
        if isinstance(part, bool) and "unit" in fields[key].metadata:
            raise InputError(f"{name}.{key} must be a number, not {part}.")
        if part is None and fields[key].default is not None:
            raise InputError(f"{name}.{key} must have a value, not null.")
        is_hashed = name == Provenance.__name__ or fields[key].metadata.get("static")
        if isinstance(part, list) and is_hashed:
            parts[key] = _as_tuples(part)
    return cls(**parts)


def _without_duplicates(pairs: list[tuple[str, object]]) -> dict[str, object]:
    counts = collections.Counter(name for name, _ in pairs)
    if twice := [name for name, count in counts.items() if count > 1]:
        raise InputError(f"The key {twice[0]!r} appears twice.")
    return dict(pairs)


def as_document(model: AbstractNeuron) -> Document:
    return {"format": FORMAT, "version": VERSION, "model": _encode(model)}


def model_text(model: AbstractNeuron) -> str:
    """Return the text of a model's file, once that is known to load."""
    text = json_text(as_document(model))
    from_text(text, "This model cannot be saved, since its file would not load")
    return text


def save(model: AbstractNeuron, path: PathLike) -> None:
    """Write a model to a JSON file, which appears whole or not at all.

    Args:
        model: Any neuron, with its channels and synapses. No code is stored.
        path: The file. One that is there already is replaced.

    Examples:
        >>> jn.save(jn.LIF(g_leak=12.0), "cell.json")
        >>> float(jn.load("cell.json").g_leak)
        12.0
    """
    write_text(path, model_text(model))


def load(path: PathLike) -> AbstractNeuron:
    """Read a model that `save` or a fit has written.

    Args:
        path: A `model.json`. It holds no code, so define or import any class of your own first.

    Raises:
        InputError: The file is no saved model, is damaged, or names a class that is not known.
    """
    return from_text(read_text(path, _MOST_BYTES), path)


def from_text(text: str, path: PathLike) -> AbstractNeuron:
    try:
        document = json.loads(text, object_pairs_hook=_without_duplicates)
        check_format(document, "model", FORMAT, VERSION)
        model = _decode(document.get("model"), [*subclasses(Component), Provenance])
        if not isinstance(model, AbstractNeuron):
            raise InputError('Its "model" is not a neuron.')
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}).") from None
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None
    return model


RESULT_FILES = ("model.json", "network.npz", "scores.json", "netlet.json", "report.html")
_NO_REPORT = "<!doctype html><title>No report</title><p>The report could not be drawn.</p>\n"


def save_results(
    folder: PathLike,
    model: AbstractNeuron,
    scores: tuple[str, Document],
    draw_report: Callable[[], str],
) -> None:
    """Write the model, the named file of scores and the report. Of several processes, one does."""
    if jax.process_index() != 0:
        return
    name, document = scores
    texts = {"model.json": model_text(model), name: json_text(document), "report.html": _NO_REPORT}
    try:
        texts["report.html"] = draw_report()
    finally:
        # The model is what took the time, so it is kept even if drawing fails.
        write_together(folder, texts)


def keep_earlier(folder: PathLike) -> Path | None:
    """Copy any results in `folder` to a new folder such as `earlier/1`, and return that."""
    files = [file for name in RESULT_FILES if (file := Path(folder, name)).is_file()]
    if not files:
        return None
    places = (Path(folder, "earlier", str(number)) for number in itertools.count(1))
    kept = next(place for place in places if not place.exists())
    kept.mkdir(parents=True)
    for file in files:
        shutil.copy2(file, kept)
    return kept
