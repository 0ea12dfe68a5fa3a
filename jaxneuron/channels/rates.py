"""The three shapes of rate in Hodgkin and Huxley's formulas, with x = (v - midpoint) / scale.

Scales of 10, 20 and 80 mV are powers of one exponential, which the compiler then evaluates once
for a whole membrane. Exponentials are most of a step's cost: with one for each rate, the squid
axon takes three quarters as long again.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp

from ..core.compiler import computed_once
from ..core.component import Scalar
from ..core.numerics import linoid

# In mV. Beyond this the rates are held constant, so that quotients of them stay finite.
_FARTHEST = 400.0


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _falling(v: Scalar, scale: int) -> Scalar:
    """Return `exp(-v / scale)`. Its slope takes one product, where JAX's own would take a dozen."""
    base = scale if 80 % scale else 80
    return computed_once(jnp.exp(jnp.clip(v, -_FARTHEST, _FARTHEST) / -base)) ** (base // scale)


@_falling.defjvp
def _(scale: int, primals: tuple[Scalar], tangents: tuple[Scalar]) -> tuple[Scalar, Scalar]:
    (v,), (dv,) = primals, tangents
    value = _falling(v, scale)
    return value, value * jnp.where(jnp.abs(v) < _FARTHEST, dv / -scale, 0.0)


def exponential(v: Scalar, *, midpoint: float, scale: int) -> Scalar:
    """Return `exp(-x)`."""
    return math.exp(midpoint / scale) * _falling(v, scale)


def logistic(v: Scalar, *, midpoint: float, scale: int) -> Scalar:
    """Return `1 / (1 + exp(-x))`."""
    return 1 / (1 + exponential(v, midpoint=midpoint, scale=scale))


def exp_linear(v: Scalar, *, midpoint: float, scale: int) -> Scalar:
    """Return `x / (1 - exp(-x))`, which is 1 at the midpoint."""
    return linoid((midpoint - v) / scale, exponential(v, midpoint=midpoint, scale=scale))
