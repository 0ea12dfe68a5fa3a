"""MATLAB files, whose declared sizes are checked before anything is unpacked.

SciPy sets aside the memory that an array declares, and follows nested cells until its stack
overflows. So the tags are walked first, with the samples between them skipped.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ...core.errors import InputError, optional_import
from ...system.files import check_claim
from .raw import Channel, Options, RawSweep, check_size, split_label, unit_of
from .tables import holds_spikes, sweeps_from_arrays
from .timing import Timed, on_voltage_s_clock, rounded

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


def _from_hdf5(path: Path) -> dict[str, object]:
    h5py, seen, total = optional_import("h5py", "nwb"), set(), 0

    def convert(node: "h5py.Group | h5py.Dataset", depth: int) -> object:  # pyright: ignore[reportInvalidTypeForm]
        nonlocal total
        # MATLAB stores an empty array as its shape, and an object such as a string as its address.
        if node.attrs.get("MATLAB_empty") or "MATLAB_object_decode" in node.attrs:
            return np.zeros(0)
        is_container = isinstance(node, h5py.Group) or h5py.check_ref_dtype(node.dtype)
        if depth > DEEPEST or (is_container and node.id in seen):
            raise InputError(f"Its cells hold one another, or are nested over {DEEPEST} deep.")
        seen.add(node.id)
        if isinstance(node, h5py.Group):
            own = [k for k in node if isinstance(node.get(k, getlink=True), h5py.HardLink)]
            return {key: convert(node[key], depth + 1) for key in own if not key.startswith("#")}
        total += node.nbytes
        check_claim("It", total, MOST_COMPRESSION * path.stat().st_size)
        check_size(total // 8)
        values = np.squeeze(np.transpose(node[()]))
        if h5py.check_ref_dtype(node.dtype):
            return [convert(node.file[reference], depth + 1) for reference in values.ravel()]
        is_text = node.attrs.get("MATLAB_class") in (b"char", "char")
        return "".join(map(chr, values.ravel())) if is_text else values

    with h5py.File(path, "r") as file:
        return {key: convert(file[key], 1) for key in file if not key.startswith("#")}


def _parts(value: object) -> list[object] | None:
    is_cell = isinstance(value, np.ndarray) and value.dtype == object
    return list(value) if isinstance(value, list) or (is_cell and np.ndim(value)) else None  # pyright: ignore


def _numbers(value: object) -> np.ndarray | None:
    if (
        isinstance(value, int | float | np.ndarray | np.number)
        and np.asarray(value).dtype.kind in "fiu"
    ):
        return np.asarray(value)
    return None


def _signal(name: str, fields: dict[str, object]) -> list[Timed]:
    """Return a structure that holds samples with their unit and rate, as Neo and Spike2 export
    them."""
    values, unit = (
        _numbers(fields.get("signal", fields.get("values"))),
        fields.get("signal_units", fields.get("units")),
    )
    rate, interval = _numbers(fields.get("sampling_rate")), _numbers(fields.get("interval"))
    if values is None or not isinstance(unit, str) or (rate is None and interval is None):
        return []

    def in_own_unit(key: str, default: str) -> float:
        found = unit_of(str(fields.get(f"{key}_units", default)))
        if found is None:
            raise InputError(f"{name}.{key} has the unknown unit {fields[f'{key}_units']!r}.")
        number = _numbers(fields.get(key))
        return 0.0 if number is None else number.item() * found.factor

    dt = in_own_unit("interval", "s") or 1000 / in_own_unit("sampling_rate", "Hz")
    start = in_own_unit("t_start", "s") + in_own_unit("start", "s")
    label = str(fields.get("title", fields.get("name", name)))
    return [
        Timed(Channel(label, unit, column), start, rounded(dt))
        for column in values.reshape(len(values), -1).T
    ]


def _leaves(
    name: str, value: object, sweep: tuple[int, ...]
) -> Iterator[tuple[tuple[int, ...], Channel | Timed]]:
    """Yield every array with the sweep it belongs to: its place in any arrays of cells or
    structures."""
    if isinstance(value, dict):
        if signals := _signal(name, value):
            yield from ((sweep, signal) for signal in signals)
            return
        for key, part in value.items():
            yield from _leaves(key, part, sweep)
    elif (parts := _parts(value)) is not None:
        for index, part in enumerate(parts):
            # Neo lists the channels of one sweep under this name.
            yield from _leaves(name, part, sweep if name == "analogsignals" else (*sweep, index))
    elif (values := _numbers(value)) is not None and values.size:
        yield sweep, Channel(*split_label(name), values)


def _with_a_row_per_sweep(arrays: list[Channel]) -> list[Channel]:
    """Turn the tables that have a column for each sweep, as is MATLAB's habit."""
    tables = [c.values for c in arrays if c.values.ndim == 2 and not holds_spikes(c)]
    # There are always more samples than sweeps, but there may be fewer spikes.
    rows, columns = max(tables, key=np.size).shape if tables else (1, 2)
    sweeps = min(rows, columns)

    def turned(channel: Channel) -> np.ndarray:
        values = channel.values
        if values.ndim == 1 and holds_spikes(channel) and len(values) == sweeps > 1:
            return values[:, None]
        if values.ndim != 2:
            return values
        if not holds_spikes(channel):
            return values.T if len(values) > values.shape[1] else values
        is_by_column = values.shape[1] == sweeps and (len(values) != sweeps or rows > columns)
        return values.T if is_by_column else values

    return [channel._replace(values=turned(channel)) for channel in arrays]


def read_matlab(path: Path, options: Options) -> list[RawSweep]:
    from scipy.io import loadmat

    with path.open("rb") as file:
        head = file.read(HEADER)
    if not head.startswith(b"MATLAB"):
        raise InputError("This is not a MATLAB file of version 5 or later.")
    if head.startswith(b"MATLAB 7.3"):
        variables = _from_hdf5(path)
    else:
        check_declared_sizes(path)
        variables = {
            k: v for k, v in loadmat(path, simplify_cells=True).items() if not k.startswith("__")
        }
    signals: dict[tuple[int, ...], list[Timed]] = {}
    arrays: dict[tuple[int, ...], list[Channel]] = {}
    for sweep, leaf in _leaves("", variables, ()):
        if isinstance(leaf, Timed):
            signals.setdefault(sweep, []).append(leaf)
        else:
            arrays.setdefault(sweep, []).append(leaf)
    if signals:
        sweeps = [on_voltage_s_clock(own) for own in signals.values()]
        return [sweep._replace(channels=options.relabelled(sweep.channels)) for sweep in sweeps]
    common = arrays.pop((), [])
    return [
        sweep
        for own in list(arrays.values()) or [[]]
        for sweep in sweeps_from_arrays(_with_a_row_per_sweep(common + own), options)
    ]
