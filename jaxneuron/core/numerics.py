"""Small differentiable functions shared by the models."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .component import Parameter, Scalar, is_traced, slots, without_leaf
from .types import Flag

Tree = TypeVar("Tree")

# exp(40) squared still fits in float32, so quotients of rates keep finite gradients.
_LARGEST_EXPONENT = 40.0
# Within this of zero, `exp(z) - 1` would lose digits and a short series is exact.
_SERIES_REACH = 0.25
# Enough strides to walk across any model's range of voltage and then converge.
_ROOT_STEPS = 48
# Where Newton's method points the wrong way, go this fraction of a stride with the flow.
_BLIND_STRIDE = 0.4


def bounded_exp(z: Scalar) -> Float[Array, ""]:
    """Return `exp(z)`, held constant where it would overflow."""
    return jnp.exp(jnp.clip(z, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def sigmoid(z: Scalar) -> Float[Array, ""]:
    return 1 / (1 + bounded_exp(-z))


def sqrt_or_zero(z: Scalar) -> Float[Array, ""]:
    """Return `sqrt(z)` where `z` is positive, and elsewhere 0 with a finite gradient."""
    return jnp.where(z > 0, jnp.sqrt(jnp.where(z > 0, z, 1.0)), 0.0)


def linoid(z: Scalar, exp_z: Scalar | None = None) -> Float[Array, ""]:
    """Return `z / (exp(z) - 1)`, finite in value and gradient at 0 and far from it.

    Pass `exp_z` if it is already known.
    """
    return jnp.divide(*linoid_fraction(z, bounded_exp(z) if exp_z is None else exp_z))


def linoid_fraction(z: Scalar, exp_z: Scalar) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """Return the numerator and denominator of `linoid`, for a caller that has its own division."""
    # The series reaches far enough that `exp(z) - 1` never cancels; expm1 is much slower.
    near = jnp.abs(z) < _SERIES_REACH
    square = z * z
    tail = 1 / 720
    # Further terms are below the rounding of float32.
    if jnp.result_type(z) == jnp.float64:
        tail -= square * (1 / 30240 - square * (1 / 1209600 - square * (1 / 47900160)))
    series = 1 - 0.5 * z + square * (1 / 12 - square * tail)
    return jnp.where(near, series, z), jnp.where(near, 1.0, exp_z - 1)


@jax.custom_jvp
def quotient(a: Scalar, b: Scalar) -> Scalar:
    """Return `a / b`. Its value and slope take one division, where JAX's own take three."""
    return a / b


@quotient.defjvp
def _(primals: tuple[Scalar, Scalar], tangents: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
    (a, b), (da, db) = primals, tangents
    inverse = 1 / b
    return a * inverse, (da - a * inverse * db) * inverse


def value_and_slope(function: Callable[[Array], Scalar], x: Scalar) -> tuple[Array, Array]:
    x = jnp.asarray(x, float)
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


class _Root(NamedTuple):
    x: Array
    move: Array
    steps: Array


def stable_root(
    function: Callable[[Array], Scalar], start: Scalar, stride: float
) -> Float[Array, ""]:
    """Return where `x' = function(x)` comes to rest from `start`, with implicit gradients.

    Newton steps of at most `stride` follow the flow, so they pass no stable root on the way.
    """

    def solve(function: Callable[[Array], Scalar], x: Array) -> Array:
        def goes_on(now: _Root) -> Flag:
            # Newton's method doubles its digits, so after a move this small none is left to gain.
            small = jnp.finfo(x.dtype).eps ** 0.75 * (1 + jnp.abs(now.x))
            return (now.steps < _ROOT_STEPS) & (jnp.abs(now.move) > small)

        def improve(now: _Root) -> _Root:
            x = now.x
            value, slope = value_and_slope(function, x)
            newton = -value / jnp.where(slope < 0, slope, -1.0)
            move = jnp.where(slope < 0, newton, _BLIND_STRIDE * stride * jnp.sign(value))
            return _Root(x + jnp.clip(move, -stride, stride), move, now.steps + 1)

        first = _Root(x, jnp.full_like(x, jnp.inf), jnp.zeros((), int))
        return jax.lax.while_loop(goes_on, improve, first).x

    def divide(linear: Callable[[Array], Scalar], y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope < 0, slope, -jnp.inf)

    return jax.lax.custom_root(function, jnp.asarray(start, float), solve, divide)


def select(condition: Flag, chosen: Tree, otherwise: Tree) -> Tree:
    """Apply `jnp.where` over two trees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def numpy_for(tree: PyTree) -> ModuleType:
    """NumPy, which compiles nothing, unless something in `tree` is traced and needs JAX's."""
    return jnp if is_traced(tree) else np


def private_copy(tree: Tree) -> Tree:
    """Fresh NumPy leaves, for use at another precision: JAX remembers an array's by identity."""
    return jax.tree.map(lambda x: without_leaf(x) if callable(x) else np.array(x), tree)


def as_floats(tree: PyTree) -> PyTree:
    """Return every leaf as an array of JAX's current default precision."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(float)), tree)


def as_array(leaf: Parameter) -> Parameter:
    """Give an input one strongly typed precision, so that no new value recompiles."""
    if callable(leaf):
        return without_leaf(leaf)
    dtype = jax.dtypes.canonicalize_dtype(float)
    return leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)


def as_arrays(tree: Tree) -> Tree:
    """Apply `as_array` to every leaf, except that seeds become 32-bit whole numbers."""
    leaves = [
        as_seeds(slot.value) if slot.metadata.get("is_seed") else as_array(slot.value)
        for slot in slots(tree)
    ]
    return jax.tree.unflatten(jax.tree.structure(tree), leaves)


def as_seeds(seeds: Parameter) -> Parameter:
    return numpy_for(seeds).asarray(seeds).astype(np.uint32)


def as_count(number: int) -> Parameter:
    """Give a whole number one strong type, so that no new value recompiles."""
    return np.asarray(number, jnp.result_type(int))


def crossing(before: Scalar, after: Scalar) -> Float[Array, ""]:
    """Return the fraction of a step at which a quantity rises through zero; 0 if it starts
    above."""
    rises = (before < 0) & (after >= 0)
    return jnp.where(rises, before, 0.0) / jnp.where(rises, before - after, -1.0)
