"""The three shapes of rate in Hodgkin and Huxley's formulas, all in `-(v - half) / scale`.

Scales of 10, 20 and 80 mV are powers of one exponential, which the compiler then evaluates once
for a whole membrane. Exponentials are most of a step's cost.
"""

import math

import jax.numpy as jnp

from ..core.component import Scalar
from ..core.numerics import bounded_exp, linoid


def exponential(v: Scalar, half: float, scale: int) -> Scalar:
    if 80 % scale:
        return bounded_exp((half - v) / scale)
    return math.exp(half / scale) * jnp.exp(jnp.clip(-v / 80, -5, 5)) ** (80 // scale)


def logistic(v: Scalar, half: float, scale: int) -> Scalar:
    return 1 / (1 + exponential(v, half, scale))


def linear_above(v: Scalar, half: float, scale: int) -> Scalar:
    return linoid((half - v) / scale, exponential(v, half, scale))
