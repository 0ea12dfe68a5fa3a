"""Where each population lies in its group, and which part of a group each device holds."""

import hashlib
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Generic, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PyTree

from ...core.compiler import fusion_barrier, on_cpu
from ...core.component import Slot, is_traced, slots
from ...core.loops import Carry
from ...core.numerics import Tree, numpy_for
from ...core.types import Count
from ...solve.batching import AXIS, Result

SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()
_BLOCK, _BLOCKS_IN_CACHE = 3840, 4
# The widest tile is taken that leaves a group no more than so many times its size.
_TILES, _MOST_PADDED = (256, 128, 64, 32, 16, 1), 1.25


class Divided(eqx.Module, Generic[Tree]):
    """Arrays of which each device holds an equal part of the first axis, which it sees as `own`."""

    own: Tree


def specs_of(tree: PyTree) -> PyTree[PartitionSpec]:
    return jax.tree.map(
        lambda node: SPLIT if isinstance(node, Divided) else WHOLE,
        tree,
        is_leaf=lambda node: isinstance(node, Divided),
    )


def spread(
    function: Callable[..., Result], mesh: Mesh | None, inputs: PyTree, outputs: PyTree
) -> Callable[..., Result]:
    """Return `function` as every device runs it on its own shard."""
    if mesh is None:
        return function
    return jax.shard_map(function, mesh=mesh, in_specs=inputs, out_specs=outputs, check_vma=False)


class Block(NamedTuple):
    """The cells of a shard that are stepped at once."""

    first: Count | int
    width: int


class ShardLayout(NamedTuple):
    """Populations laid end to end, and cut into a shard for each device.

    Where their models have different tables, each population is padded to whole *tiles* of cells.
    The cells of a tile share one copy of the tables.
    """

    sizes: tuple[int, ...]
    devices: int
    tile: int = 1

    @classmethod
    def of(cls, sizes: Sequence[int], devices: int, models: Sequence[PyTree]) -> "ShardLayout":
        sizes, columns = tuple(map(int, sizes)), zip(*map(slots, models), strict=True)
        if not any(alike[0].metadata.get("ndim") and _is_by_population(alike) for alike in columns):
            return cls(sizes, devices)
        layouts = (cls(sizes, devices, tile) for tile in _TILES)
        return next(own for own in layouts if own.size <= _MOST_PADDED * sum(sizes))

    @property
    def _padded_sizes(self) -> tuple[int, ...]:
        return tuple(size + -size % self.tile for size in self.sizes)

    @property
    def size(self) -> int:
        """The number of cells, with those that fill tiles."""
        return sum(self._padded_sizes)

    @property
    def blocks(self) -> int:
        """A shard that is too large for a CPU's cache is stepped in this many parts."""
        blocks = math.ceil(self.size / self.devices / _BLOCK)
        return blocks if on_cpu() and blocks > _BLOCKS_IN_CACHE else 1

    @property
    def shard(self) -> int:
        width = math.ceil(self.size / self.devices / self.blocks)
        # Spikes are found in words of 32 cells, and a small group would only lose by padding.
        unit = max(self.tile, 32 if width > 64 else 1)
        return self.blocks * (width + -width % unit)

    @property
    def padding(self) -> int:
        return self.shard * self.devices - self.size

    @property
    def offsets(self) -> Int[np.ndarray, " populations"]:
        return np.cumsum((0, *self._padded_sizes[:-1]), dtype=np.int32)

    @property
    def device(self) -> Count:
        return jax.lax.axis_index(AXIS) if self.devices > 1 else jnp.zeros((), jnp.int32)

    @property
    def first(self) -> Count:
        """The first cell of this device's shard."""
        return self.device * self.shard

    def member_of(self, cells: Int[Array, "..."]) -> Int[Array, "..."]:
        """Return the population that holds each of these cells."""
        return jnp.searchsorted(self.offsets, cells, "right", method="compare_all") - 1

    def identities(self, numbers: Int[np.ndarray, " populations"]) -> tuple[Array, Array]:
        """Return for each cell of this device its population's number, and its own there."""
        cells = self.first + jnp.arange(self.shard, dtype=jnp.int32)
        member = self.member_of(cells)
        return jnp.asarray(numbers)[member], cells - jnp.asarray(self.offsets)[member]

    def is_real(self) -> Bool[Array, " shard"]:
        """Return which of this device's cells are not padding."""
        sizes, places = self.identities(np.array(self.sizes, np.int32))
        return places < sizes

    def in_blocks(
        self,
        function: Callable[[Block, Tree, PyTree, Carry], tuple[Tree, Carry]],
        changing: Tree,
        fixed: PyTree,
        whole: Carry,
    ) -> tuple[Tree, Carry]:
        """Return `changing` and `whole` after `function(block, changing, fixed, whole)`.

        It is called for each block in turn, with that block's rows of `changing` and `fixed`.
        """
        width = self.shard // self.blocks

        def block(number: Count, now: tuple[Tree, Carry]) -> tuple[Tree, Carry]:
            # Each array has a barrier of its own, so that one that nothing reads is not copied.
            def cut(values: Array) -> Array:
                rows = len(values) // self.blocks
                return fusion_barrier(jax.lax.dynamic_slice_in_dim(values, number * rows, rows))

            def put(values: Array, part: Array) -> Array:
                return jax.lax.dynamic_update_slice_in_dim(values, part, number * len(part), 0)

            changing, whole = now
            own, given = jax.tree.map(cut, (changing, fixed))
            parts, whole = function(Block(number * width, width), own, given, whole)
            return jax.tree.map(put, changing, fusion_barrier(parts)), whole

        if self.blocks == 1:
            return function(Block(0, width), changing, fixed, whole)
        return jax.lax.fori_loop(0, self.blocks, block, (changing, whole))

    def everywhere(self, values: Float[Array, " shard"]) -> Float[Array, " cells"]:
        """Return the whole group's values from each device's shard."""
        whole = values if self.devices == 1 else jax.lax.all_gather(values, AXIS, tiled=True)
        return whole[: self.size]

    def summed(self, values: Tree) -> Tree:
        return values if self.devices == 1 else jax.lax.psum(values, AXIS)

    def joined(self, trees: Sequence[Tree]) -> Tree:
        """Lay a tree for each population end to end. Its last cell fills its last tile."""

        def one(*parts: Array) -> Array:
            return numpy_for(parts).concatenate([*map(_filled_to, parts, self._padded_sizes)])

        return jax.tree.map(one, *trees)

    def padded(self, values: Array) -> Array:
        """Repeat the last cell until the devices have equal shards."""
        return _filled_to(values, self.shard * self.devices)

    def stacked(self, trees: Sequence[Tree]) -> tuple[Tree, Tree]:
        """Join a tree for each population into what differs from cell to cell, and the rest."""
        varying, shared = [], []
        for alike in zip(*map(slots, trees), strict=True):
            is_shared = all(_is_same(slot, alike[0]) for slot in alike)
            varying.append(None if is_shared else self.padded(self._per_cell(alike)))
            shared.append(alike[0].value if is_shared else None)
        structure = jax.tree.structure(trees[0])
        return jax.tree.unflatten(structure, varying), jax.tree.unflatten(structure, shared)

    def tiled(self, trees: Sequence[Tree]) -> tuple[Tree, list[Tree]]:
        """Return for each tile what differs only by population, and trees that agree in that."""
        tiles = np.arange(0, self.shard * self.devices, self.tile)
        members = np.searchsorted(self.offsets, tiles, "right") - 1
        by_tile, left = [], []
        for alike in zip(*map(slots, trees), strict=True):
            values, is_tiled = [s.value for s in alike], self.tile > 1 and _is_by_population(alike)
            by_tile.append(numpy_for(values).stack(values)[members] if is_tiled else None)
            left.append(values[:1] * len(values) if is_tiled else values)
        rebuilt = jax.tree.structure(trees[0]).unflatten
        return rebuilt(by_tile), [*map(rebuilt, zip(*left, strict=True))]

    def _per_cell(self, alike: Sequence[Slot]) -> Array:
        xp = numpy_for([slot.value for slot in alike])
        return self.joined(
            [
                xp.broadcast_to(slot.value, (size, *np.shape(slot.value)[len(slot.batch_shape) :]))
                for slot, size in zip(alike, self.sizes, strict=True)
            ]
        )


def _filled_to(values: Array, length: int) -> Array:
    if len(values) == length:
        return values
    xp = numpy_for(values)
    return xp.concatenate([values, xp.repeat(values[-1:], length - len(values), axis=0)])


def _is_by_population(alike: Sequence[Slot]) -> bool:
    """Return whether a parameter has one value in each population, and not the same in all."""
    is_single = not any(slot.batch_shape for slot in alike)
    return is_single and not all(_is_same(slot, alike[0]) for slot in alike)


def _is_same(slot: Slot, other: Slot) -> bool:
    if slot.batch_shape or other.batch_shape:
        return False
    if slot.value is other.value:
        return True
    return not is_traced((slot.value, other.value)) and np.array_equal(slot.value, other.value)


class Member(NamedTuple):
    """A population's place."""

    group: int
    number: int
    """Among the group's populations."""
    layout: ShardLayout

    @property
    def offset(self) -> int:
        return int(self.layout.offsets[self.number])

    @property
    def size(self) -> int:
        return self.layout.sizes[self.number]

    @property
    def cells(self) -> slice:
        return slice(self.offset, self.offset + self.size)


def fingerprint(tree: PyTree, owner: str) -> Hashable:
    """Equal for equal trees. Traced values cannot be compared, so they stay with their `owner`."""
    if is_traced(tree):
        return owner
    leaves, structure = jax.tree.flatten(tree)
    arrays = [np.asarray(leaf) for leaf in leaves]
    return structure, *((a.shape, hashlib.blake2b(a.tobytes()).digest()) for a in arrays)
