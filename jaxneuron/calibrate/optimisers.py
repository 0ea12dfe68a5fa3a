"""Levenberg-Marquardt as an Optax transformation, and a small evolution strategy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax

from ..core.numerics import select


class _Accepted(NamedTuple):
    point: Any
    value: Any
    gradient: Any
    curvature: Any


def levenberg_marquardt(damping: float = 3.0) -> optax.GradientTransformationExtraArgs:
    """Damped Gauss-Newton steps in the unit box. `update` needs `value` and `curvature`.

    A spiking model's parameters trade off strongly against each other, so this needs tens of
    steps where Adam needs hundreds. A step that is slightly worse is accepted, because the loss
    jumps wherever a spike comes or goes.
    """

    def init(point: Any) -> Any:
        size = len(point)
        start = _Accepted(point, jnp.asarray(jnp.inf, float), 0 * point, jnp.zeros((size, size)))
        return start, jnp.asarray(damping, float)

    def update(gradient: Any, state: Any, params: Any = None, **extra: Any) -> Any:
        kept, damping = state
        trial = _Accepted(params, extra["value"], gradient, extra["curvature"])
        improved = trial.value < kept.value
        kept = select(trial.value < 1.01 * kept.value, trial, kept)
        damping = jnp.clip(jnp.where(improved, damping / 3, damping * 3), 1e-6, 1e5)
        blocked = jnp.where(kept.gradient > 0, kept.point <= 0, kept.point >= 1)
        movable = jnp.where(blocked, 0.0, 1.0)
        curvature = kept.curvature * jnp.outer(movable, movable)
        ridge = damping + 1e-5 * jnp.diag(curvature)
        step = -jnp.linalg.solve(curvature + jnp.diag(ridge), kept.gradient * movable)
        # Reweighted least squares overstates a robust loss's curvature, so step further.
        step = 1.5 * step / jnp.maximum(1.0, jnp.abs(step).max() / 0.15)
        return kept.point + step - params, (kept, damping)

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]


def evolve(
    merit: Callable[[np.ndarray], np.ndarray],
    mean: np.ndarray,
    covariance: np.ndarray,
    generations: int,
    population: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Climb `merit` in the unit box by rank-mu covariance adaptation. Returns each new mean."""
    elite = population // 4
    weights = np.log(elite + 0.5) - np.log(np.arange(1, elite + 1))
    weights /= weights.sum()
    means, learning = [], np.clip(elite / len(mean) ** 2, 0.3, 0.6)
    for _ in range(generations):
        draws = rng.multivariate_normal(mean, covariance, population, check_valid="ignore")
        draws = np.clip([mean, *draws[1:]], 0, 1)
        moves = draws[np.argsort(-merit(draws), kind="stable")[:elite]] - mean
        covariance = (1 - learning) * covariance + learning * (weights * moves.T) @ moves
        mean = mean + weights @ moves
        means.append(mean)
    return np.array(means)
