"""Opening and writing files safely."""

import codecs
import contextlib
import json
import math
import os
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TextIO

from .errors import InputError
from .types import Document

PathLike = str | os.PathLike[str]


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxneuron"


def existing(path: PathLike, most_bytes: int) -> Path:
    """`path`, once it is known to be a file that is neither empty nor too large."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}.")
    size = path.stat().st_size
    if size == 0:
        raise InputError(f"{path}: the file is empty.")
    if size > most_bytes:
        raise InputError(
            f"{path}: {size:.2g} bytes is over the limit of {most_bytes:.2g}. Split it."
        )
    return path


def open_text(path: Path) -> TextIO:
    """Open text in whatever encoding it was saved in. Numbers read alike in all 8-bit ones."""
    with path.open("rb") as file:
        head = file.read(65_536)
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif head[1::2].count(0) > len(head) / 3:
        encoding = "utf-16-le"
    elif head[::2].count(0) > len(head) / 3:
        encoding = "utf-16-be"
    else:
        try:
            codecs.getincrementaldecoder("utf-8")().decode(head)
            encoding = "utf-8-sig"
        except UnicodeDecodeError:
            encoding = "cp1252"
    if "\0" in head.decode(encoding, "replace"):
        raise InputError(f"{path}: this is binary data, not text in any known encoding.")
    return path.open(encoding=encoding, errors="replace")


def read_text(path: PathLike, most_bytes: int) -> str:
    with open_text(existing(path, most_bytes)) as file:
        return file.read().rstrip("\x1a")


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path that takes the place of `path` only if the block finishes."""
    path = Path(path)
    scratch = path.with_name(f".{uuid.uuid4().hex}{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        scratch.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or error}).") from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="replace")


def write_json(path: PathLike, document: Document) -> None:
    write_text(path, json.dumps(document, indent=2, allow_nan=False) + "\n")


def json_numbers(values: Iterable[float]) -> list[float | None]:
    """JSON has no infinity, so that becomes null."""
    return [float(value) if math.isfinite(value) else None for value in values]
