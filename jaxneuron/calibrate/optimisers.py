"""Levenberg-Marquardt as an Optax transformation, and a small evolution strategy."""

from collections.abc import Callable
from typing import NamedTuple

import jax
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


class _Trial(NamedTuple):
    damping: Float[Array, ""]
    point: Float[Array, " parameters"]
    value: Float[Array, ""]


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


def backtracking_levenberg_marquardt(damping: float = 1.0) -> optax.GradientTransformationExtraArgs:
    """The same steps, each damped until it gains. `update` also needs `value_fn`.

    This suits a loss whose value is far cheaper than its curvature.
    """

    def update(
        gradient: Array,
        damping: Array,
        params: Array,
        *,
        value: Array,
        curvature: Array,
        value_fn: Callable[[Array], Array],
        **_: Array,
    ) -> tuple[Array, Array]:
        here = _Accepted(params, value, gradient, curvature)

        def should_retry(trial: _Trial) -> Array:
            return ~(trial.value < value) & (trial.damping < _MOST_DAMPING)

        def retry(trial: _Trial) -> _Trial:
            damping = trial.damping * _DAMPING_FACTOR
            point = jnp.clip(params + _damped_step(here, damping), 0.0, 1.0)
            return _Trial(damping, point, value_fn(point))

        least = jnp.maximum(damping / _DAMPING_FACTOR**2, _LEAST_DAMPING)
        found = jax.lax.while_loop(should_retry, retry, _Trial(least, params, value))
        return jnp.where(found.value < value, found.point - params, 0.0), found.damping

    return optax.GradientTransformationExtraArgs(lambda _: jnp.asarray(damping, float), update)  # pyright: ignore[reportArgumentType]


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
