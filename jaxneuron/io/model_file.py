"""`model.json`: a model as readable, versioned text. Loading it imports and evaluates nothing."""

from __future__ import annotations

import collections
import dataclasses
import json
import math

import numpy as np

from ..channels import mechanism  # noqa: F401  (defines its class)
from ..core.component import Component, is_foreign
from ..core.errors import InputError, unknown
from ..core.files import PathLike, read_text, write_json
from ..core.types import Document
from ..neurons import catalogue, compartments  # noqa: F401  (define every built-in class)
from ..neurons.base import AbstractNeuron, has_verdict
from ..neurons.calibration import Provenance
from . import modules

FORMAT, VERSION = "jaxneuron-model", 1
_MOST_BYTES = 256 * 2**20


def type_name(cls: type) -> str:
    return cls.__name__ if cls.__module__.startswith("jaxneuron.") else f"user:{cls.__name__}"


def component_classes() -> dict[str, type]:
    return {type_name(cls): cls for cls in (*modules.subclasses(Component), Provenance)}


def class_named(name: str, classes: dict[str, type]) -> type:
    if name in classes:
        return classes[name]
    if name.startswith("user:"):
        own = name.removeprefix("user:")
        raise InputError(f"It uses your class {own}. Define or import that before loading.")
    raise unknown("type", name, classes)


def check_format(document: object, what: str, name: str, version: int) -> None:
    if not isinstance(document, dict) or document.get("format") != name:
        raise InputError(f'This is not a saved {what}: it lacks "format": "{name}".')
    if str(document.get("version")) not in (str(version), f"{version}.0"):
        raise InputError(
            f"Its format version is {document.get('version')!r}, but this jaxneuron reads "
            f"version {version}. Upgrade jaxneuron."
        )


def _encode(value: object) -> object:
    if is_foreign(value):
        return modules.encoded(value)
    if isinstance(value, Component | Provenance):
        fields = {f.name: _encode(getattr(value, f.name)) for f in dataclasses.fields(value)}
        if isinstance(value, AbstractNeuron) and value.calibration is None:
            # Such a file then opens in releases that know no calibration.
            del fields["calibration"]
        elif isinstance(value, AbstractNeuron) and not has_verdict(value):
            fields["calibration"]["provenance"]["verdict"] = []  # pyright: ignore[reportIndexIssue]
        return {"type": type_name(type(value)), **fields}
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


def _decode(value: object, classes: dict[str, type]) -> object:
    if isinstance(value, list) and value and isinstance(value[0], dict) and modules.KEY in value[0]:
        return tuple(map(modules.decoded, value))
    if not isinstance(value, dict):
        return value
    if modules.KEY in value:
        return modules.decoded(value)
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
    write_json(path, as_document(model))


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
        model = _decode(document.get("model"), component_classes())
        if not isinstance(model, AbstractNeuron):
            raise InputError('Its "model" is not a neuron.')
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg}).") from None
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: {error}") from None
    return model
