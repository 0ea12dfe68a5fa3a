"""Levenberg-Marquardt as an Optax transformation, and a small evolution strategy."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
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
# The best quarter of a generation leads it. The covariance is renewed by a share within these
# limits: fast, since there are only tens of generations.
_ELITE, _LEARNING = 4, (0.3, 0.6)


class _Accepted(NamedTuple):
    point: Float[Array, " parameters"]
    value: Float[Array, ""]
    gradient: Float[Array, " parameters"]
    curvature: Float[Array, "parameters parameters"]


class _State(NamedTuple):
    kept: _Accepted
    damping: Float[Array, ""]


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
        blocked = jnp.where(kept.gradient > 0, kept.point <= 0, kept.point >= 1)
        movable = jnp.where(blocked, 0.0, 1.0)
        curvature = kept.curvature * jnp.outer(movable, movable)
        ridge = damping + _RIDGE * jnp.diag(curvature)
        step = -jnp.linalg.solve(curvature + jnp.diag(ridge), kept.gradient * movable)
        step = _OVERSHOOT * step / jnp.maximum(1.0, jnp.abs(step).max() / _LONGEST_MOVE)
        return kept.point + step - params, _State(kept, damping)

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]


class Cloud(NamedTuple):
    """The normal distribution from which a generation is drawn."""

    mean: Float[np.ndarray, " parameters"]
    covariance: Float[np.ndarray, "parameters parameters"]


def evolve(
    fitness: Callable[[Float[np.ndarray, "points parameters"]], Float[np.ndarray, " points"]],
    cloud: Cloud,
    generations: int,
    population: int,
    rng: np.random.Generator,
) -> Cloud:
    """Climb `fitness` in the unit box by rank-mu covariance adaptation."""
    mean, covariance = cloud
    elite = population // _ELITE
    weights = np.log(elite + 0.5) - np.log(np.arange(1, elite + 1))
    weights /= weights.sum()
    learning = np.clip(elite / len(mean) ** 2, *_LEARNING)
    for _ in range(generations):
        draws = rng.multivariate_normal(mean, covariance, population, check_valid="ignore")
        draws = np.clip([mean, *draws[1:]], 0, 1)
        moves = draws[np.argsort(-fitness(draws), kind="stable")[:elite]] - mean
        covariance = (1 - learning) * covariance + learning * (weights * moves.T) @ moves
        mean = mean + weights @ moves
    return Cloud(mean, covariance)
