"""JAX's own random numbers, written so that they are cheap to draw in every step.

On a CPU, JAX runs the rounds of its Threefry hash (Salmon et al. 2011) as a loop over whole arrays.
Written out, they fuse with the code that uses them, and give the same bits sooner.
"""

import math

import jax
import jax.extend.random
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY, _KEY_INJECTIONS = np.uint32(0x1BD11BDA), 5


def _threefry(key: UInt32[Array, " 2"], high: Array | int, low: Array | int) -> tuple[Array, Array]:
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    a, b = (
        jnp.asarray(high).astype(jnp.uint32) + keys[0],
        jnp.asarray(low).astype(jnp.uint32) + keys[1],
    )
    for injection in range(1, _KEY_INJECTIONS + 1):
        for bits in _ROTATIONS[(injection - 1) % 2]:
            a = jax.lax.add(a, b)
            b = a ^ (b << bits | b >> (32 - bits))
        a, b = a + keys[injection % 3], b + (keys[(injection + 1) % 3] + injection)
    return a, b


@jax.jit
def folded(key: UInt32[Array, " 2"], label: Int[Array, ""] | int) -> UInt32[Array, " 2"]:
    """Apply `jax.random.fold_in` to a key's data."""
    return jnp.stack(_threefry(key, 0, label))


@jax.jit
def uniform(key: UInt32[Array, " 2"], stream: Array | int, number: Array | int) -> Float[Array, ""]:
    """Return a float32 between 0 and 1.

    In stream 0 it is that entry of `jax.random.uniform`'s array.
    """
    high, low = _threefry(key, stream, number)
    mantissa = jnp.finfo(jnp.float32).nmant
    bits = (high ^ low) >> (32 - mantissa)
    return bits.astype(jnp.int32).astype(jnp.float32) * 2.0**-mantissa


def normal(key: UInt32[Array, " 2"], stream: Array | int, number: Array | int) -> Float[Array, ""]:
    """Draw a standard normal number. In stream 0 it is that entry of `jax.random.normal`."""
    lowest = np.nextafter(np.float32(-1), np.float32(0))
    return (math.sqrt(2) * jax.lax.erf_inv(2 * uniform(key, stream, number) + lowest)).astype(float)


def _counted(key: UInt32[Array, " 2"], shape: tuple[int, ...]) -> tuple[Array, Array]:
    return _threefry(key, 0, jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape))


def _random_bits(key: UInt32[Array, " 2"], width: int, shape: tuple[int, ...]) -> Array:
    high, low = _counted(key, shape)
    if width == 64:
        return high.astype(jnp.uint64) << 32 | low.astype(jnp.uint64)
    return (high ^ low).astype(f"uint{width}")


_WRITTEN_OUT = jax.extend.random.define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed)),
    split=lambda key, shape: jnp.stack(_counted(key, tuple(shape)), axis=-1),
    random_bits=lambda key, width, shape: _random_bits(key, width, tuple(shape)),
    fold_in=folded,
    name="threefry_written_out",
)


def key_of(data: UInt32[Array, " 2"]) -> PRNGKeyArray:
    """Return a key that any function of `jax.random` takes, except `poisson`."""
    return jax.random.wrap_key_data(data, impl=_WRITTEN_OUT)
