"""Work in proportion to the number of spikes, not of cells or synapses."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, UInt32

from ..core.compiler import computed_once, on_cpu
from ..core.loops import Carry, Constants, any_cell
from ..core.types import Count

# Spikes are visited about as many at a time as one step brings at this rate, in kHz: fewer than
# the least waste the loop's overhead, and more than the most fall out of the cache.
_USUAL_RATE, _LEAST_AT_ONCE, _MOST_AT_ONCE = 0.04, 8, 512
# An accelerator takes all that there can be, since idle lanes cost it less than a loop.
_MOST_ON_ACCELERATOR = 2**21


def looked_up(values: Array, indices: Int[Array, "..."]) -> Array:
    """Return `values[indices]`, for indices that are known to be in range."""
    return computed_once(
        values.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


class Packed(NamedTuple):
    words: UInt32[Array, " words"]
    running: Int[Array, " words"]
    """The number of set bits up to and including each word."""

    @property
    def total(self) -> Count:
        return self.running[-1]

    def set_up_to(self, places: Int[Array, " k"]) -> Int[Array, " k"]:
        """Return the number of set bits up to and including each of these."""
        index, bit = jnp.divmod(places, 32)
        beyond = self.words[index] >> bit.astype(jnp.uint32) >> 1
        return self.running[index] - jax.lax.population_count(beyond).astype(jnp.int32)


def packed(values: Float[Array, " n"]) -> Packed:
    """Pack the flags of the `values` that are not negative."""
    if len(values) % 32:
        # The sum gets vector code only if it reads straight from memory.
        values = computed_once(jnp.pad(values, (0, -len(values) % 32), constant_values=-1))
    bits = jnp.where(values.reshape(-1, 32) >= 0, 1 << np.arange(32, dtype=np.uint32), 0)
    words = jnp.sum(bits, axis=1, dtype=jnp.uint32)
    return Packed(words, jnp.cumsum(jax.lax.population_count(words).astype(jnp.int32)))


def positions(flags: Packed, ranks: Int[Array, " k"], missing: int) -> Array:
    """Return where the set bits of these ranks are; `missing` for ranks past the last."""
    words, running = flags
    index = jnp.minimum(
        jnp.searchsorted(running, ranks, "right", method="scan_unrolled"), len(words) - 1
    )
    word = words[index]
    wanted = ranks - running[index] + jax.lax.population_count(word).astype(jnp.int32)
    prefixes = word[:, None] << jnp.arange(31, -1, -1, dtype=jnp.uint32)
    bit = jnp.sum(jax.lax.population_count(prefixes).astype(jnp.int32) <= wanted[:, None], axis=1)
    return jnp.where(ranks < running[-1], 32 * index + bit, missing).astype(jnp.int32)


def in_batches(
    body: Callable[[Carry, Constants, Array], Carry],
    count: Count,
    batch: int,
    most: int,
    carry: Carry,
    operands: Constants,
) -> Carry:
    """Fold `body(carry, operands, ranks)` over the ranks below `count`, `batch` at a time.

    The last batch runs past `count`. Gradients take the `most` that there can be as one batch,
    since a loop of unknown length has no reverse pass. `body` may close over no traced value.
    """

    @jax.custom_jvp
    def run(carry: Carry, operands: Constants, count: Count) -> Carry:
        def any_left(loop: tuple[Count, Carry]) -> Array:
            done, _ = loop
            return any_cell(done < count)

        def next_batch(loop: tuple[Count, Carry]) -> tuple[Count, Carry]:
            done, carry = loop
            return done + batch, body(carry, operands, done + jnp.arange(batch, dtype=jnp.int32))

        loop = jnp.zeros((), jnp.int32), carry
        if not on_cpu():
            # The host waits for each test of a loop, so the first batch is taken without one.
            loop = next_batch(loop)
        _, carry = (
            jax.lax.while_loop(any_left, next_batch, loop) if on_cpu() or batch < most else loop
        )
        return carry

    @run.defjvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[Carry, Carry]:
        ranks = jnp.arange(most, dtype=jnp.int32)
        return jax.jvp(lambda c, o: body(c, o, ranks), primals[:-1], tangents[:-1])

    return run(carry, operands, count)


def for_each_spike(
    body: Callable[[Carry, Constants, Array, Array], Carry],
    when: Float[Array, " n"],
    batch: int,
    carry: Carry,
    operands: Constants,
) -> Carry:
    """Fold `body(carry, operands, indices, ranks)` over the places where `when` is not negative.

    Unused indices equal `n`.
    """
    size, flags = len(when), packed(when)

    def apply(carry: Carry, given: tuple[Constants, Packed], ranks: Array) -> Carry:
        operands, flags = given
        return body(carry, operands, positions(flags, ranks, size), ranks)

    return in_batches(apply, flags.total, batch, size, carry, (operands, flags))


def batch_for(cells: int, dt: float) -> int:
    """Return how many spikes to visit at a time, where up to `cells` can come in a step."""
    if not on_cpu():
        return min(cells, _MOST_ON_ACCELERATOR)
    return min(cells, max(_LEAST_AT_ONCE, min(round(_USUAL_RATE * cells * dt), _MOST_AT_ONCE)))
