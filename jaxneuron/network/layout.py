"""A network's state as it lies on several devices, and as it would on one."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..solve.batching import gathered, tuned_jit
from .engine import Engine, Local
from .links import InFlight


def padded(values: Array, devices: int, axis: int = 0) -> Array:
    """With the last cell repeated until the devices have equal shares."""
    size = values.shape[axis]
    return jnp.take(values, jnp.minimum(jnp.arange(size + -size % devices), size - 1), axis)


@tuned_jit
def _joined(engine: Engine, local: Local, devices: int) -> Local:
    def one_copy(values: Array) -> Array:
        return values[: len(values) // devices]

    cells = {
        name: jax.tree.map(lambda x, size=group.size: x[:size], local.cells[name])
        for name, group in engine.cells.items()
    }
    in_flight = {}
    for name, link in engine.spike_links.items():
        ring, terminals = local.spike_links[name]
        by_slot = ring.reshape(devices, link.slots, -1).swapaxes(0, 1).reshape(link.slots, -1)
        ring = by_slot[:, : engine.cells[link.target].size].ravel()
        in_flight[name] = InFlight(ring, jax.tree.map(one_copy, terminals))
    graded = jax.tree.map(one_copy, local.graded_links)
    return gathered(Local(cells, in_flight, graded), engine.mesh)


def as_on_one_device(engine: Engine, local: Local) -> Local:
    return local if engine.mesh is None else _joined(engine, local, engine.mesh.size)


def as_spread(engine: Engine, local: Local) -> Local:
    if engine.mesh is None:
        return local
    devices, in_flight = engine.mesh.size, {}

    def copies(values: Array) -> Array:
        return jnp.concatenate([values] * devices)

    for name, link in engine.spike_links.items():
        ring, terminals = local.spike_links[name]
        by_slot = padded(ring.reshape(link.slots, -1), devices, axis=1)
        ring = by_slot.reshape(link.slots, devices, -1).swapaxes(0, 1).ravel()
        in_flight[name] = InFlight(ring, jax.tree.map(copies, terminals))
    cells = jax.tree.map(lambda x: padded(x, devices), local.cells)
    return Local(cells, in_flight, jax.tree.map(copies, local.graded_links))
