"""Opening and writing files safely, and the digests under which results are kept."""

import codecs
import contextlib
import functools
import hashlib
import json
import math
import os
import shutil
import signal
import threading
import uuid
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO, TextIO

import numpy as np

from ..core.errors import InputError
from ..core.types import Document

PathLike = str | os.PathLike[str]


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxneuron"


def existing(path: PathLike, most_bytes: int) -> Path:
    """Return `path`, once it is known to be a file that is neither empty nor too large."""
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


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# Excel and older amplifiers' software write the micro sign as a byte that is no UTF-8.
codecs.register_error("jaxneuron", _as_windows_text)


def open_text(path: Path) -> TextIO:
    """Open text that was saved as Unicode of any width, or in Windows's Western code page."""
    with path.open("rb") as file:
        head = file.read(65_536)
    encoding = json.detect_encoding(head)
    if {"\0", "\1"} & set(head.decode(encoding, "replace")):
        raise InputError(f"{path}: this is binary data, not text in any known encoding.")
    return path.open(encoding=encoding, errors="jaxneuron")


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
    """Yield an open file that replaces `path` if the block finishes."""
    with replacing(path) as scratch, scratch.open("wb") as file:
        yield file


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


def in_words(size: float) -> str:
    """Return a number of bytes as people write it."""
    unit, name = (
        (2**30, "GiB") if size >= 2**30 else (2**20, "MiB") if size >= 2**20 else (1, "bytes")
    )
    return f"{size / unit:.3g} {name}" if unit > 1 else f"{size:.0f} {name}"


def check_bytes(what: str, size: float, most: float) -> None:
    if size > most:
        raise InputError(f"{what} unpacks to {in_words(size)}; the limit is {in_words(most)}.")


def check_claim(what: str, declared: float, room: float) -> None:
    """Refuse a declared size, both in bytes, that the `room` given to it could not hold."""
    if declared > room:
        raise InputError(
            f"{what} declares {in_words(declared)}, which is more than the file holds. It is "
            "truncated or damaged."
        )


def unpacked_sizes(path: Path) -> dict[str, int]:
    """Return the bytes of each member of a zip archive."""
    with zipfile.ZipFile(path) as archive:
        return {entry.filename: entry.file_size for entry in archive.infolist()}


def check_arrays(path: Path) -> None:
    """Refuse an NPZ archive with an array that is pickled, or larger than its member."""
    with zipfile.ZipFile(path) as archive:
        for entry in archive.infolist():
            with archive.open(entry) as member:
                major, _ = np.lib.format.read_magic(member)
                read_header = getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")
                shape, _, dtype = read_header(member)
            if dtype.hasobject:
                raise InputError(f"{entry.filename} holds pickled objects, which are never loaded.")
            check_claim(entry.filename, math.prod(shape) * dtype.itemsize, entry.file_size)


def digest(parts: Iterable[object]) -> str:
    """Return a digest of arrays, and of other values that their `repr` describes in full."""
    hashed = hashlib.sha256()
    for part in parts:
        content = part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
        hashed.update(hashlib.sha256(content).digest())
    return hashed.hexdigest()[:32]


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@functools.cache
def own_code() -> str:
    """Return a digest of this package's source, which changes more often than its version."""
    return digest(map(file_digest, sorted(Path(__file__).parents[1].rglob("*.py"))))
