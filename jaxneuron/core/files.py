"""Opening and writing files safely."""

import codecs
import contextlib
import json
import math
import os
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, TextIO

from .errors import InputError
from .types import Document

PathLike = str | os.PathLike[str]
STAMP = ".fitted-from"
RESULT_FILES = (STAMP, "model.json", "scores.json", "netlet.json", "report.html")
"""All that a fit or a netlet may leave in its folder."""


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
def _reported(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or error}).") from error


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path`, or what it links to, if the block finishes."""
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{uuid.uuid4().hex}{Path(path).suffix}")
    try:
        with _reported(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            scratch.replace(target)
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


@contextlib.contextmanager
def writing(path: PathLike) -> Iterator[BinaryIO]:
    """Yield an open file that replaces `path` if the block finishes.

    On Linux the file has no name until then, so not even a killed process leaves it behind.
    """
    with replacing(path) as scratch:
        try:
            nameless = os.open(scratch.parent, os.O_TMPFILE | os.O_WRONLY, 0o666)
        except (AttributeError, OSError):
            with scratch.open("wb") as file:
                yield file
            return
        with os.fdopen(nameless, "wb") as file:
            yield file
            file.flush()
            # Naming any directory makes Python call `linkat`, which can follow this link.
            os.link(f"/proc/self/fd/{nameless}", scratch, src_dir_fd=nameless)


def write_text(path: PathLike, text: str) -> None:
    with writing(path) as file:
        file.write(text.encode("utf-8", "replace"))


def json_text(document: Document) -> str:
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def write_json(path: PathLike, document: Document) -> None:
    write_text(path, json_text(document))


def write_results(folder: PathLike, texts: Mapping[str, str]) -> None:
    """Put these files in `folder` in place of an earlier run's: all of them, or none.

    Files that are not among `RESULT_FILES` stay as they are.
    """
    folder = Path(folder)
    earlier = [folder / name for name in RESULT_FILES if os.path.lexists(folder / name)]
    if taken := [path for path in earlier if path.is_dir()]:
        raise InputError(f"{taken[0]}: cannot be written, since it is a folder.")
    with _reported(folder):
        Path(os.path.realpath(folder)).mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch:
            for name, text in texts.items():
                write_text(Path(scratch, name), text)
            moves = [(path, Path(scratch, f"earlier {path.name}")) for path in earlier]
            moves += [(Path(scratch, name), folder / name) for name in texts]
            with contextlib.ExitStack() as undoing:
                for source, destination in moves:
                    source.replace(destination)
                    undoing.callback(destination.replace, source)
                undoing.pop_all()


def json_numbers(values: Iterable[float]) -> list[float | None]:
    """JSON has no infinity, so that becomes null."""
    return [float(value) if math.isfinite(value) else None for value in values]
