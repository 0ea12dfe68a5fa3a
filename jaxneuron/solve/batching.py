"""Spreading independent cells over blocks and devices."""

import contextlib
import functools
import gc
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ParamSpec, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from ..core.compiler import exact_products, on_cpu
from ..core.component import is_traced, slots
from ..core.errors import InputError
from ..core.numerics import Tree, numpy_for
from ..system.files import cache_folder

AXIS = "cells"
Devices: TypeAlias = Sequence[Any]
"""From `jax.devices()`. JAX gives their class no name that a type checker can read."""
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Blocks of this many cells keep a step's working set in a CPU's first-level cache.
CPU_BLOCK = 256
# In seconds: a program that compiles sooner than this is as quick to compile as to load.
WORTH_KEEPING = 0.05
# Do not add xla_cpu_copy_insertion_use_region_analysis: it is faster, but corrupts spike logs.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # A step is too short to share among threads. Each device has a thread, and its own cells.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # Higher levels take up to half as long again to compile, and run no faster.
    "xla_backend_optimization_level": 1,
}

# Under the usual scheduler, idle threads take over kernels of a cell with many parts, which triples
# the cost of its step. A fit's gradient is twice as slow under this one.
_IN_TURN = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}


@functools.cache
def _is_known(option: str, value: int | str) -> bool:
    """Return whether this XLA has an option. Ours change only the speed, so any can be left out."""
    try:
        jax.jit(lambda: None).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def keep_compiled_code() -> None:
    """Have JAX keep compiled code for later processes, unless the user has set its cache up."""
    is_set = "JAX_COMPILATION_CACHE_DIR" in os.environ or jax.config.jax_compilation_cache_dir  # pyright: ignore[reportAttributeAccessIssue]
    if is_set or not jax.config.jax_enable_compilation_cache:  # pyright: ignore[reportAttributeAccessIssue]
        return
    # With nowhere to keep it, code is compiled each time.
    with contextlib.suppress(OSError, RuntimeError):
        (folder := cache_folder()).mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", WORTH_KEEPING)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes millions of objects that last, and the collector would keep walking them."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def is_outermost(tree: PyTree) -> bool:
    """Return whether no `jit`, `vmap` or `grad` surrounds this call."""
    # Naming a value is the cheapest operation, since it runs no compiled code.
    return not is_traced((tree, checkpoint_name(np.int32(0), "probe")))


def evenly_divisible(length: int) -> int:
    """Round up by at most a tenth, since XLA gives up vector code where threads share unevenly."""
    unit = next((unit for unit in (240, 48, 8, 2) if 10 * unit <= length), 1)
    return length + -length % unit


def mesh_of(devices: Devices) -> Mesh | None:
    """Return a mesh of these devices, or `None` where JAX's default placement does the same."""
    if not isinstance(devices, Sequence):
        raise InputError(f"devices takes a list, such as jax.devices()[:1], not {devices!r:.60}.")
    is_default = list(devices) in ([], jax.local_devices()[:1])
    return None if is_default else Mesh(np.array(devices), (AXIS,))


def simulation_jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    return tuned_jit(function, _CPU_OPTIONS | _IN_TURN)


def tuned_jit(
    function: Callable[Arguments, Result], tuning: Mapping[str, int | str] = _CPU_OPTIONS
) -> Callable[Arguments, Result]:
    """Apply `jit` with everything but arrays static, and CPU tuning wherever JAX accepts it."""

    def combined(arrays: PyTree, rest: tuple[tuple[object, ...], PyTree]) -> Result:
        leaves, structure = rest
        positional, named = eqx.combine(arrays, jax.tree.unflatten(structure, leaves))
        with exact_products():
            return function(*positional, **named)  # pyright: ignore[reportCallIssue]

    combined.__name__ = function.__name__
    plain = jax.jit(combined, static_argnums=1)

    @functools.cache
    def tuned() -> "jax.stages.Wrapped":
        options = {name: value for name, value in tuning.items() if _is_known(name, value)}
        return jax.jit(combined, static_argnums=1, compiler_options=options)

    @functools.wraps(function)
    def call(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        arrays, rest = eqx.partition((positional, named), eqx.is_array)
        leaves, structure = jax.tree.flatten(rest)
        # Only an outermost jit takes compiler options.
        chosen = tuned() if is_outermost(arrays) and on_cpu() else plain
        keep_compiled_code()
        with _without_collection():
            return chosen(arrays, (tuple(leaves), structure))

    return call


def map_blocks(
    function: Callable[[PyTree, PyTree], Result],
    varying: PyTree,
    shared: PyTree,
    mesh: Mesh | None,
    block: int | None,
) -> Result:
    """Apply `function(block of varying, shared)` along a first axis, on every device."""
    size = len(jax.tree.leaves(varying)[0])
    devices = 1 if mesh is None else mesh.size
    per_device = math.ceil(size / devices)
    blocks = 1 if block is None else math.ceil(per_device / block)
    width = math.ceil(per_device / blocks)
    padding = devices * blocks * width - size
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def in_blocks(x: Array) -> Array:
        if padding:
            # Left to itself, XLA would pad each device's share and then shift them all along.
            x = on_every_device(jnp.concatenate([x, jnp.repeat(x[-1:], padding, axis=0)]), mesh)
        return x.reshape(devices * blocks, width, *x.shape[1:])

    def on_device(varying: PyTree, arrays: PyTree) -> Result:
        return jax.lax.map(lambda part: function(part, eqx.combine(arrays, rest)), varying)

    run = on_device
    if mesh is not None:
        split, whole = PartitionSpec(AXIS), PartitionSpec()
        run = jax.shard_map(
            on_device, mesh=mesh, in_specs=(split, whole), out_specs=split, check_vma=False
        )
    outputs = run(jax.tree.map(in_blocks, varying), arrays)
    return gathered(jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:size], outputs), mesh)


def on_every_device(tree: Tree, mesh: Mesh | None) -> Tree:
    if mesh is None:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def gathered(tree: Tree, mesh: Mesh | None) -> Tree:
    """Across several processes, give every one the whole result."""
    return tree if jax.process_count() == 1 else on_every_device(tree, mesh)


def split_batch(tree: Tree, shape: tuple[int, ...]) -> tuple[Tree, Tree]:
    """Return the batched parameters, flattened to one leading axis, and the others."""
    structure, varying, shared = jax.tree.structure(tree), [], []
    for slot in slots(tree):
        own = np.shape(slot.value)[len(slot.batch_shape) :]
        flat = None
        if slot.batch_shape:
            spread = numpy_for(slot.value).broadcast_to(slot.value, shape + own)
            flat = spread.reshape(math.prod(shape), *own)
        varying.append(flat)
        shared.append(None if slot.batch_shape else slot.value)
    return jax.tree.unflatten(structure, varying), jax.tree.unflatten(structure, shared)
