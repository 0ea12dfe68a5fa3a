"""A LEMS type that we export carries its model, so that it reads back as exactly that."""

import base64
import binascii
import hashlib
import json
import re

from ...core.errors import InputError
from ...neurons.base import AbstractNeuron
from ...system.files import PathLike
from ..model_file import as_document, from_text

_TAG = re.compile(r"<!-- jaxneuron-model (\w+) ([A-Za-z0-9+/=]+) -->")


def _digest(text: str) -> str:
    # An editor or a checkout may change the ends of lines.
    return hashlib.sha256("".join(text.split()).encode()).hexdigest()


def with_model(text: str, model: AbstractNeuron) -> str:
    stored = base64.b64encode(json.dumps(as_document(model)).encode()).decode()
    return f"{text}<!-- jaxneuron-model {_digest(text)} {stored} -->\n"


def model_in(text: str, path: PathLike) -> AbstractNeuron | None:
    if not (match := _TAG.search(text)):
        return None
    if _digest(text[: match.start()] + text[match.end() :]) != match[1]:
        raise InputError(
            f"{path}: it was edited after its export, so the model that it carries is out of date."
        )
    try:
        return from_text(base64.b64decode(match[2]).decode(errors="replace"), path)
    except binascii.Error:
        raise InputError(f"{path}: the model that it carries is damaged.") from None
