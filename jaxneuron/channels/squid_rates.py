"""The three shapes of rate in Hodgkin and Huxley's formulas, all in `-(v - half) / scale`.

Scales of 10, 20 and 80 mV are powers of one exponential, which the compiler then evaluates once
for a whole membrane. Exponentials are most of a step's cost.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp

from ..core.component import Scalar
from ..core.fusion import computed_once
from ..core.numerics import linoid

# In mV. Beyond this the rates are held constant, so that quotients of them stay finite.
_FARTHEST = 400.0


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _falling(v: Scalar, scale: int) -> Scalar:
    """`exp(-v / scale)`, whose slope takes one product where JAX's own would take a dozen."""
    base = scale if 80 % scale else 80
    return computed_once(jnp.exp(jnp.clip(v, -_FARTHEST, _FARTHEST) / -base)) ** (base // scale)


@_falling.defjvp
def _(scale: int, primals: tuple[Scalar], tangents: tuple[Scalar]) -> tuple[Scalar, Scalar]:
    (v,), (dv,) = primals, tangents
    value = _falling(v, scale)
    return value, value * jnp.where(jnp.abs(v) < _FARTHEST, dv / -scale, 0.0)


def exponential(v: Scalar, half: float, scale: int) -> Scalar:
    return math.exp(half / scale) * _falling(v, scale)


def logistic(v: Scalar, half: float, scale: int) -> Scalar:
    return 1 / (1 + exponential(v, half, scale))


def linear_above(v: Scalar, half: float, scale: int) -> Scalar:
    return linoid((half - v) / scale, exponential(v, half, scale))
