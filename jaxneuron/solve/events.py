"""Work in proportion to the number of spikes, not of cells or synapses."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from .loops import any_cell


def _packed(flags: Bool[Array, " n"]) -> tuple[Array, Array]:
    """The flags as 32-bit words, and the running count of set bits."""
    bits = jnp.pad(flags, (0, -len(flags) % 32)).reshape(-1, 32).astype(jnp.uint32)
    words = jnp.sum(bits << jnp.arange(32, dtype=jnp.uint32), axis=1, dtype=jnp.uint32)
    return words, jnp.cumsum(jax.lax.population_count(words).astype(jnp.int32))


def _positions(words: Array, running: Array, ranks: Int[Array, " k"], missing: int) -> Array:
    """Where the set bits of these ranks are; `missing` for ranks past the last."""
    index = jnp.minimum(
        jnp.searchsorted(running, ranks, "right", method="scan_unrolled"), len(words) - 1
    )
    word = words[index]
    wanted = ranks - running[index] + jax.lax.population_count(word).astype(jnp.int32)
    prefixes = word[:, None] << jnp.arange(31, -1, -1, dtype=jnp.uint32)
    bit = jnp.sum(jax.lax.population_count(prefixes).astype(jnp.int32) <= wanted[:, None], axis=1)
    return jnp.where(ranks < running[-1], 32 * index + bit, missing).astype(jnp.int32)


def for_each_spike(
    body: Callable[[Any, Any, Array, Array], Any],
    fired: Bool[Array, " n"],
    batch: int,
    carry: PyTree,
    operands: PyTree,
) -> PyTree:
    """Fold `body(carry, operands, indices, ranks)` over the set flags, `batch` at a time.

    No spike is ever dropped. Unused indices equal `n`. Gradients take all `n` as one batch, since
    a loop of unknown length has no reverse pass.
    """
    size = len(fired)

    def apply(carry: Any, operands: Any, packed: Any, ranks: Array) -> Any:
        return body(carry, operands, _positions(packed[0], packed[1], ranks, size), ranks)

    @jax.custom_jvp
    def run(carry: Any, operands: Any, packed: Any) -> Any:
        def next_batch(loop: Any) -> Any:
            ranks = loop[0] + jnp.arange(batch, dtype=jnp.int32)
            return loop[0] + batch, apply(loop[1], operands, packed, ranks)

        start = (jnp.zeros((), jnp.int32), carry)
        total = packed[1][-1]
        return jax.lax.while_loop(lambda loop: any_cell(loop[0] < total), next_batch, start)[1]

    @run.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        ranks = jnp.arange(size, dtype=jnp.int32)
        return jax.jvp(lambda c, o: apply(c, o, primals[2], ranks), primals[:2], tangents[:2])

    return run(carry, operands, _packed(fired))


def batch_for(cells: int, dt: float) -> int:
    """About the spikes of one step at 40 Hz."""
    return min(cells, max(8, min(round(0.04 * cells * dt), 512)))
