"""Levenberg-Marquardt as an Optax transformation."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from ..core.numerics import select

# The loss jumps wherever a spike comes or goes, so a step up to this much worse is accepted.
_SLIGHTLY_WORSE = 1.01
# The damping falls by this factor after a gain and rises by it otherwise, within these limits.
_DAMPING_FACTOR, _LEAST_DAMPING, _MOST_DAMPING = 3, 1e-6, 1e5
# This share of each curvature is added to it, to keep float32 from a singular solve.
_RIDGE = 1e-5
# The longest move along any axis of the unit box over which slopes can be believed.
_LONGEST_MOVE = 0.15
# Reweighted least squares overstates a robust loss's curvature, so steps go this much further.
_OVERSHOOT = 1.5


class _Accepted(NamedTuple):
    point: Float[Array, " parameters"]
    value: Float[Array, ""]
    gradient: Float[Array, " parameters"]
    curvature: Float[Array, "parameters parameters"]


class _State(NamedTuple):
    kept: _Accepted
    damping: Float[Array, ""]


def _damped_step(at: _Accepted, damping: Float[Array, ""]) -> Float[Array, " parameters"]:
    """Return the Gauss-Newton step along the axes on which no bound blocks it."""
    blocked = jnp.where(at.gradient > 0, at.point <= 0, at.point >= 1)
    movable = jnp.where(blocked, 0.0, 1.0)
    curvature = at.curvature * jnp.outer(movable, movable)
    ridge = damping + _RIDGE * jnp.diag(curvature)
    step = -jnp.linalg.solve(curvature + jnp.diag(ridge), at.gradient * movable)
    return step / jnp.maximum(1.0, jnp.abs(step).max() / _LONGEST_MOVE)


def levenberg_marquardt(damping: float = 3.0) -> optax.GradientTransformationExtraArgs:
    """Damped Gauss-Newton steps in the unit box. `update` needs `value` and `curvature`.

    A spiking model's parameters trade off strongly against each other, so this needs tens of
    steps where Adam needs hundreds.
    """

    def init(point: Array) -> _State:
        size = len(point)
        start = _Accepted(point, jnp.asarray(jnp.inf, float), 0 * point, jnp.zeros((size, size)))
        return _State(start, jnp.asarray(damping, float))

    def update(
        gradient: Array, state: _State, params: Array, **extra: Array
    ) -> tuple[Array, _State]:
        trial = _Accepted(params, extra["value"], gradient, extra["curvature"])
        improved = trial.value < state.kept.value
        kept = select(trial.value < _SLIGHTLY_WORSE * state.kept.value, trial, state.kept)
        damping = jnp.where(
            improved, state.damping / _DAMPING_FACTOR, state.damping * _DAMPING_FACTOR
        )
        damping = jnp.clip(damping, _LEAST_DAMPING, _MOST_DAMPING)
        step = _OVERSHOOT * _damped_step(kept, damping)
        return kept.point + step - params, _State(kept, damping)

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]
