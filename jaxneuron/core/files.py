"""Opening and writing files safely."""

import codecs
import contextlib
import json
import math
import os
import shutil
import signal
import threading
import uuid
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, TextIO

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
def _reported(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror or error}).") from error


@contextlib.contextmanager
def _scratch_for(path: PathLike) -> Iterator[tuple[Path, Path]]:
    """Yield the file that `path` is or links to, and a scratch name beside it."""
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{uuid.uuid4().hex}{Path(path).suffix}")
    try:
        with _reported(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield target, scratch
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def _put_in_place(scratch: Path, target: Path) -> None:
    if target.exists():
        shutil.copymode(target, scratch)
    scratch.replace(target)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path`, or what it links to, if the block finishes."""
    with _scratch_for(path) as (target, scratch):
        yield scratch
        _put_in_place(scratch, target)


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


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back the signals that ask a program to end, until the block has finished."""
    # Python lets only the main thread handle signals.
    is_main = threading.current_thread() is threading.main_thread()
    numbers = [getattr(signal, name, None) for name in ("SIGINT", "SIGTERM", "SIGHUP")]
    usual = {
        n: signal.getsignal(n) for n in numbers if is_main and n and signal.getsignal(n) is not None
    }
    received: list[int] = []
    try:
        for number in usual:
            signal.signal(number, lambda number, _: received.append(number))
        yield
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)
        for number in received:
            signal.raise_signal(number)


def write_together(folder: PathLike, texts: Mapping[str, str]) -> None:
    """Write these files in `folder`: all of them, or none. No other file is touched."""
    with _uninterrupted(), contextlib.ExitStack() as clearing, contextlib.ExitStack() as undoing:
        moves = []
        for name, text in texts.items():
            target, new = clearing.enter_context(_scratch_for(Path(folder, name)))
            _, old = clearing.enter_context(_scratch_for(Path(folder, name)))
            if target.exists():
                shutil.copy2(target, old)
            new.write_bytes(text.encode("utf-8", "replace"))
            moves.append((target, new, old))
        for target, new, old in moves:
            _put_in_place(new, target)
            undoing.callback(*((old.replace, target) if old.exists() else (target.unlink,)))
        undoing.pop_all()


def json_numbers(values: Iterable[float]) -> list[float | None]:
    """JSON has no infinity, so that becomes null."""
    return [float(value) if math.isfinite(value) else None for value in values]
