"""What a MATLAB file of version 5 to 7 declares, found before SciPy acts on it.

SciPy sets aside the memory that an array declares, and follows nested cells until its stack
overflows. So the tags are walked first, with the samples between them skipped.
"""

import math
import struct
import zlib
from pathlib import Path
from typing import BinaryIO

from ...core.archives import check_claim
from ...core.errors import InputError
from .raw import check_size

HEADER = 128
DEEPEST = 32
"""Cells or structures nested deeper than this hold no recording."""
MOST_COMPRESSION = 1100
"""Deflate shrinks nothing by more than 1,032 times."""
# The numbers that MathWorks gives to types of element, and to classes of array.
_COMPRESSED = 15
_CELL, _STRUCTURE, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17
_CONTAINERS = (_CELL, _STRUCTURE, _OBJECT, _FUNCTION, _OPAQUE)
_PIECE = 2**20


class _Stream:
    """One variable's bytes, unpacked as they are needed."""

    def __init__(self, file: BinaryIO, is_compressed: bool) -> None:
        self.file, self.position = file, 0
        self.unpacker = zlib.decompressobj() if is_compressed else None

    def read(self, count: int) -> bytes:
        self.position += count
        if self.unpacker is None:
            return self.file.read(count)
        found = b""
        while len(found) < count and not self.unpacker.eof:
            packed = self.unpacker.unconsumed_tail or self.file.read(4096)
            found += (more := self.unpacker.decompress(packed, count - len(found)))
            if not packed and not more:
                break
        return found

    def skip_to(self, position: int) -> None:
        while self.position < position:
            self.read(min(position - self.position, _PIECE))


def _element(stream: _Stream, order: str) -> bytes:
    """Return the data of a short element, such as an array's flags, shape or name."""
    tag = stream.read(8)
    kind, size = struct.unpack(f"{order}II", tag)
    if is_small := kind >> 16:
        return tag[4 : 4 + is_small]
    check_claim("A name or shape", size, _PIECE)
    return stream.read(size + -size % 8)[:size]


def _values_in(stream: _Stream, order: str, room: int, depth: int) -> int:
    """Return the number of values in the array that comes next, which has `room` bytes at most."""
    _, size = struct.unpack(f"{order}II", stream.read(8))
    if depth > DEEPEST:
        raise InputError(f"Its cells or structures are nested more than {DEEPEST} deep.")
    check_size(size // 8)
    check_claim("An array", size, room)
    end, count = stream.position + size, 0
    kind = struct.unpack(f"{order}I", _element(stream, order)[:4])[0] & 0xFF if size else _SPARSE
    if kind == _OPAQUE:
        for _ in range(3):
            _element(stream, order)
    elif kind != _SPARSE:
        shape = _element(stream, order)
        count = math.prod(struct.unpack(f"{order}{len(shape) // 4}I", shape))
        if count > size:
            check_claim("An array", 8 * count, size)
        for _ in range({_STRUCTURE: 3, _OBJECT: 4}.get(kind, 1)):
            _element(stream, order)
    while kind in _CONTAINERS and stream.position < end:
        count += _values_in(stream, order, end - stream.position, depth + 1)
    if depth:
        stream.skip_to(end)
    return count


def check_declared_sizes(path: Path) -> None:
    total, length = 0, path.stat().st_size
    with path.open("rb") as file:
        order = "<" if file.read(HEADER).endswith(b"IM") else ">"
        while len(tag := file.read(8)) == 8:
            kind, size = struct.unpack(f"{order}II", tag)
            check_claim("A variable", size, length - file.tell())
            following, is_compressed = file.tell() + size, kind == _COMPRESSED
            if not is_compressed:
                file.seek(-8, 1)
            room = size * (MOST_COMPRESSION if is_compressed else 1)
            check_size(total := total + _values_in(_Stream(file, is_compressed), order, room, 0))
            file.seek(following)
