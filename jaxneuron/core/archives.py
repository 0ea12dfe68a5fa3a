"""How much a compressed file holds, found without unpacking it."""

import math
import zipfile
from pathlib import Path

import numpy as np

from .errors import InputError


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
