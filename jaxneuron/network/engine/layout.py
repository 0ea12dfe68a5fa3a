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
from jaxtyping import Array, Float, Int, PyTree

from ...core.compiler import fusion_barrier, on_cpu
from ...core.component import Slot, is_traced, slots
from ...core.numerics import Tree, numpy_for
from ...core.types import Count
from ...solve.batching import AXIS, Result, evenly_divisible

SPLIT, WHOLE = PartitionSpec(AXIS), PartitionSpec()
_BLOCK, _BLOCKS_IN_CACHE = 3840, 4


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


class ShardLayout(NamedTuple):
    """Populations laid end to end, and cut into a shard for each device."""

    sizes: tuple[int, ...]
    devices: int

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def blocks(self) -> int:
        """A shard that is too large for a CPU's cache is stepped in this many parts."""
        blocks = math.ceil(self.size / self.devices / _BLOCK)
        return blocks if on_cpu() and blocks > _BLOCKS_IN_CACHE else 1

    @property
    def shard(self) -> int:
        return self.blocks * evenly_divisible(math.ceil(self.size / self.devices / self.blocks))

    @property
    def padding(self) -> int:
        return self.shard * self.devices - self.size

    @property
    def offsets(self) -> Int[np.ndarray, " populations"]:
        return np.cumsum((0, *self.sizes[:-1]), dtype=np.int32)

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

    def in_blocks(
        self, function: Callable[[Tree, PyTree], Tree], changing: Tree, fixed: PyTree
    ) -> Tree:
        """Apply `function(changing, fixed)`, which treats each cell apart, a block at a time."""
        width = self.shard // self.blocks

        def block(number: Count, whole: Tree) -> Tree:
            def cut(values: Array) -> Array:
                return jax.lax.dynamic_slice_in_dim(values, number * width, width)

            def put(values: Array, part: Array) -> Array:
                return jax.lax.dynamic_update_slice_in_dim(values, part, number * width, 0)

            return jax.tree.map(
                put,
                whole,
                fusion_barrier(function(*fusion_barrier(jax.tree.map(cut, (whole, fixed))))),
            )

        if self.blocks == 1:
            return function(changing, fixed)
        return jax.lax.fori_loop(0, self.blocks, block, changing)

    def everywhere(self, values: Float[Array, " shard"]) -> Float[Array, " cells"]:
        """Return the whole group's values from each device's shard."""
        whole = values if self.devices == 1 else jax.lax.all_gather(values, AXIS, tiled=True)
        return whole[: self.size]

    def summed(self, values: Tree) -> Tree:
        return values if self.devices == 1 else jax.lax.psum(values, AXIS)

    def padded(self, values: Array) -> Array:
        """Repeat the last cell until the devices have equal shards."""
        xp = numpy_for(values)
        return xp.concatenate([values, xp.repeat(values[-1:], self.padding, axis=0)])

    def stacked(self, trees: Sequence[Tree]) -> tuple[Tree, Tree]:
        """Join a tree for each population into what differs from cell to cell, and the rest."""
        varying, shared = [], []
        for alike in zip(*map(slots, trees), strict=True):
            is_shared = all(_is_same(slot, alike[0]) for slot in alike)
            varying.append(None if is_shared else self.padded(self._per_cell(alike)))
            shared.append(alike[0].value if is_shared else None)
        structure = jax.tree.structure(trees[0])
        return jax.tree.unflatten(structure, varying), jax.tree.unflatten(structure, shared)

    def _per_cell(self, alike: Sequence[Slot]) -> Array:
        xp = numpy_for([slot.value for slot in alike])
        return xp.concatenate(
            [
                xp.broadcast_to(slot.value, (size, *np.shape(slot.value)[len(slot.batch_shape) :]))
                for slot, size in zip(alike, self.sizes, strict=True)
            ]
        )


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
