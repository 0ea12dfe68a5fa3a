"""Synapses sorted into rows of equal width, so that a spike's synapses are read in one sweep."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array, Int, Shaped

from ...core.compiler import fusion_barrier, on_cpu
from ...core.component import Parameter
from ...core.loops import Carry, Constants
from ...solve.batching import evenly_divisible
from ...solve.events import in_batches
from .layout import SPLIT

_WIDTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)
# Finding a row takes as long as delivering this many synapses.
_ROW_COST = 4
# JAX uses an array in place, with no copy, if it begins at a multiple of this many bytes.
ALIGNMENT = 64
# Synapses are visited between these many at a time: fewer waste the loop's overhead, and more
# fall out of the cache.
_LEAST_AT_ONCE, _MOST_AT_ONCE = 8, 8192
# An accelerator takes as many as are reached in a busy epoch, in which this fraction of the cells
# fires in each step, but within these limits.
_BUSY, _ON_ACCELERATOR = 0.005, (2**17, 2**22)
# If no more than this can be reached it takes them all, so that it never waits for the host to
# test a loop. The idle ones all read the same empty row, and write nothing.
_WITHOUT_A_LOOP = 2**25

Fields: TypeAlias = Mapping[str, Parameter]


class Entries(NamedTuple):
    """Some synapses, with the device that holds each and the key that it is found by."""

    devices: Int[np.ndarray, " synapses"]
    keys: Int[np.ndarray, " synapses"]
    fields: Callable[[], Fields]
    """What is stored of them: one value for all, or one for each."""


class Table(eqx.Module):
    first: Int[Array, " keys+2"]
    """Each key's first row. The key after the last has none, and the last row is empty."""
    fields: dict[str, Shaped[Array, "rows width"]]

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.fields.values())).shape

    def row_keys(self) -> Int[Array, " rows"]:
        """Return the key of each row. Empty rows have the one after the last."""
        return jnp.searchsorted(self.first[1:-1], jnp.arange(self.shape[0]), "right")


def local_devices(mesh: Mesh | None) -> list[int]:
    """Return the places in the mesh of this process's devices."""
    if mesh is None:
        return [0]
    return [k for k, device in enumerate(mesh.devices) if device in mesh.local_devices]


def largest_anywhere(values: np.ndarray, mesh: Mesh | None) -> np.ndarray:
    """Return the maximum over all processes."""
    if mesh is None or len(local_devices(mesh)) == mesh.size:
        return values
    with jax.ensure_compile_time_eval():
        return np.asarray(process_allgather(values)).max(axis=0)


def _filled(shape: tuple[int, ...], value: np.ndarray) -> np.ndarray:
    size = math.prod(shape) * value.itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    start = -raw.ctypes.data % ALIGNMENT
    array = raw[start : start + size].view(value.dtype).reshape(shape)
    array.fill(value)
    return array


def _sorted_by_key(
    entries: Entries, place_of_device: np.ndarray, keys: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers of the entries that this process holds, in order of key, and those
    keys."""
    bits = len(entries.keys).bit_length()
    joint = place_of_device[entries.devices] * keys + entries.keys
    # Sorting each number along with its key is several times faster than a stable `argsort`.
    ordered = np.sort(joint << bits | np.arange(len(joint)))
    ordered = ordered[np.searchsorted(ordered, 0) :]
    return ordered & (2**bits - 1), ordered >> bits


def tabulate(
    pieces: Callable[[], Iterable[Entries]], keys: int, blanks: Fields, mesh: Mesh | None
) -> list[Table]:
    """Return a table for each of this process's devices. `blanks` fills what no synapse does.

    The pieces are made twice, to count and to place, so that they are never held all at once.
    """
    local = local_devices(mesh)
    place_of_device = np.full(1 if mesh is None else mesh.size, -1)
    place_of_device[local] = np.arange(len(local))
    counts = np.zeros(len(local) * keys, np.int64)
    for entries in pieces():
        joint = place_of_device[entries.devices] * keys + entries.keys
        np.add.at(counts, joint[joint >= 0], 1)
    counts = counts.reshape(len(local), keys)
    needed = np.array([(-(-counts // width)).sum(axis=1).max() for width in _WIDTHS])
    needed = largest_anywhere(needed, mesh)
    best = int(np.argmin(needed * (np.array(_WIDTHS) + _ROW_COST)))
    width, rows = _WIDTHS[best], int(needed[best]) + 1
    if len(local) > 1:
        rows += -rows % ALIGNMENT
    first = np.zeros((len(local), keys + 2), np.int32)
    first[:, 1:-1] = np.cumsum(-(-counts // width), axis=1)
    first[:, -1] = first[:, -2]
    fields = {
        name: _filled((len(local), rows, width), np.asarray(blank))
        for name, blank in blanks.items()
    }
    vacant = ((first[:, :keys] + rows * np.arange(len(local))[:, None]) * width).ravel()
    for entries in pieces():
        order, joint = _sorted_by_key(entries, place_of_device, keys)
        starts = np.flatnonzero(np.diff(joint, prepend=-1))
        lengths = np.diff(starts, append=len(joint))
        places = np.repeat(vacant[joint[starts]] - starts, lengths) + np.arange(len(joint))
        vacant[joint[starts]] += lengths
        for name, values in entries.fields().items():
            fields[name].reshape(-1)[places] = values[order] if np.ndim(values) else values
    return [
        Table(first[k], {name: values[k] for name, values in fields.items()})  # pyright: ignore[reportArgumentType]
        for k in range(len(local))
    ]


def on_devices(tables: list[Table], mesh: Mesh | None) -> Table:
    """One table, of which each device holds its own part."""

    def joined(*parts: np.ndarray) -> Array:
        if mesh is None:
            return jax.device_put(parts[0], may_alias=True)
        placed = [
            jax.device_put(part, mesh.devices[k], may_alias=True)
            for k, part in zip(local_devices(mesh), parts, strict=True)
        ]
        shape = (mesh.size * len(parts[0]), *parts[0].shape[1:])
        return jax.make_array_from_single_device_arrays(shape, NamedSharding(mesh, SPLIT), placed)

    with jax.ensure_compile_time_eval():
        return jax.tree.map(joined, *tables)


def for_each_row(
    body: Callable[[Carry, Constants, Array, Array], Carry],
    table: Table,
    keys: Int[Array, " batch"],
    repeats: int,
    carry: Carry,
    operands: Constants,
) -> Carry:
    """Fold `body(carry, operands, which, rows)` over the rows of `keys`; `which` indexes those.

    No key may come more than `repeats` times. Batches are filled up with the empty row.
    """
    rows, width = table.shape
    starts = table.first[keys]
    lengths = table.first[keys + 1] - starts
    ends = jnp.cumsum(lengths)

    def apply(carry: Carry, given: tuple[Constants, Array, Array], ranks: Array) -> Carry:
        operands, shifts, ends = given
        which = jnp.searchsorted(ends[:-1], ranks, "right", method="scan_unrolled")
        chosen = jnp.where(ranks < ends[-1], shifts[which] + ranks, rows - 1)
        return body(carry, operands, *fusion_barrier((which, chosen)))

    # A batch of keys is seldom full, and what a batch of rows has to spare is wasted.
    usual = len(keys) * rows * width / (len(table.first) - 2) / 4
    at_once = evenly_divisible(math.ceil(min(max(usual, _LEAST_AT_ONCE), _MOST_AT_ONCE) / width))
    at_once = min(at_once, rows)
    if not on_cpu():
        least, most = _ON_ACCELERATOR
        reachable = repeats * rows * width
        busy = min(max(_BUSY * reachable, least), most)
        at_once = math.ceil((reachable if reachable <= _WITHOUT_A_LOOP else busy) / width)
    given = operands, starts + lengths - ends, ends
    return in_batches(apply, ends[-1], min(at_once, repeats * rows), repeats * rows, carry, given)
