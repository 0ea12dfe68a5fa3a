"""Small differentiable functions shared by the models."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .component import Scalar

# exp(40) squared still fits in float32, so quotients of rates keep finite gradients.
_LARGEST_EXPONENT = 40.0


def bounded_exp(z: Scalar) -> Float[Array, ""]:
    """`exp(z)`, held constant where it would overflow."""
    return jnp.exp(jnp.clip(z, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def sigmoid(z: Scalar) -> Float[Array, ""]:
    return 1 / (1 + bounded_exp(-z))


def sqrt_or_zero(z: Scalar) -> Float[Array, ""]:
    """`sqrt(z)` where `z` is positive and 0 elsewhere, with a finite gradient there."""
    return jnp.where(z > 0, jnp.sqrt(jnp.where(z > 0, z, 1.0)), 0.0)


def linoid(z: Scalar, exp_z: Scalar | None = None) -> Float[Array, ""]:
    """`z / (exp(z) - 1)`, finite in value and gradient at 0 and far from it.

    Pass `exp_z` if it is already known.
    """
    return jnp.divide(*linoid_fraction(z, bounded_exp(z) if exp_z is None else exp_z))


def linoid_fraction(z: Scalar, exp_z: Scalar) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The numerator and denominator of `linoid`, for a caller that has its own division."""
    # The series reaches far enough that `exp(z) - 1` never cancels; expm1 is much slower.
    near = jnp.abs(z) < 0.25
    square = z * z
    tail = 1 / 30240 - square * (1 / 1209600 - square * (1 / 47900160))
    series = 1 - 0.5 * z + square * (1 / 12 - square * (1 / 720 - square * tail))
    return jnp.where(near, series, z), jnp.where(near, 1.0, exp_z - 1)


@jax.custom_jvp
def quotient(a: Scalar, b: Scalar) -> Scalar:
    """`a / b`, whose value and slope together take one division where JAX's own take three."""
    return a / b


@quotient.defjvp
def _(primals: Any, tangents: Any) -> Any:
    (a, b), (da, db) = primals, tangents
    inverse = 1 / b
    return a * inverse, (da - a * inverse * db) * inverse


def value_and_slope(function: Callable[[Any], Any], x: Scalar) -> tuple[Any, Any]:
    x = jnp.asarray(x, float)
    return jax.jvp(function, (x,), (jnp.ones_like(x),))


def stable_root(function: Callable[[Any], Any], start: Scalar, stride: float) -> Float[Array, ""]:
    """Where `x' = function(x)` comes to rest from `start`, with implicit gradients.

    Newton steps of at most `stride` follow the flow, so they pass no stable root on the way.
    """

    def solve(function: Callable[[Any], Any], x: Array) -> Array:
        def improve(_: Any, x: Array) -> Array:
            value, slope = value_and_slope(function, x)
            newton = -value / jnp.where(slope < 0, slope, -1.0)
            move = jnp.where(slope < 0, newton, 0.4 * stride * jnp.sign(value))
            return x + jnp.clip(move, -stride, stride)

        return jax.lax.fori_loop(0, 48, improve, x)

    def divide(linear: Callable[[Any], Any], y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope < 0, slope, -jnp.inf)

    return jax.lax.custom_root(function, jnp.asarray(start, float), solve, divide)


def select(condition: Any, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`jnp.where` over two trees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def private_copy(tree: PyTree) -> PyTree:
    """Fresh NumPy leaves, for use at another precision: JAX remembers an array's by identity."""
    return jax.tree.map(np.array, tree)


def as_floats(tree: PyTree) -> PyTree:
    """Every leaf as an array of JAX's current default precision."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(float)), tree)
