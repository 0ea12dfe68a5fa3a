"""The compiled work of a search: many points at once, in blocks, over all devices."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from ..core.component import Scalar
from ..core.fusion import on_cpu
from ..solve.batching import Result, map_blocks, tuned_jit
from .objectives.base import AbstractCriterion, AbstractObjective, Points, Slope, Values
from .space import Space

Point: TypeAlias = Float[np.ndarray, " parameters"]
Candidates: TypeAlias = Float[np.ndarray, "points parameters"]

# One AVX-512 register of float32: a block's whole state then stays in cache. Without slopes to
# carry, several fit.
_BLOCK = 16
# Candidates are judged this many at a time, so that judging compiles once.
AT_ONCE = 8 * _BLOCK


def in_batches(
    function: Callable[[Candidates], Values | np.ndarray], points: Candidates
) -> Float[np.ndarray, " points"]:
    batches = -(-len(points) // AT_ONCE)
    padded = np.resize(points, (batches, AT_ONCE, points.shape[1]))
    return np.concatenate([function(batch) for batch in padded])[: len(points)]


def _blockwise(
    function: Callable[[Points, PyTree], Result],
    points: Points,
    shared: PyTree,
    mesh: Mesh | None,
    block: int,
) -> Result:
    return map_blocks(function, points, shared, mesh, block if on_cpu() else None)


def _worst_if_nan(values: Values) -> Values:
    return jnp.where(jnp.isnan(values), jnp.inf, values)


@tuned_jit
def values_of(
    objective: AbstractObjective, space: Space, points: Points, progress: Scalar, mesh: Mesh | None
) -> Values:
    def block(points: Points, shared: tuple[AbstractObjective, Space, Scalar]) -> Values:
        objective, space, progress = shared
        return objective.values(space, points, progress)

    shared = (objective, space, progress)
    return _worst_if_nan(_blockwise(block, points, shared, mesh, 4 * _BLOCK))


@tuned_jit
def judgements(
    criterion: AbstractCriterion, space: Space, points: Points, mesh: Mesh | None
) -> Values:
    def block(points: Points, shared: tuple[AbstractCriterion, Space]) -> Values:
        criterion, space = shared
        return criterion(space, points)

    values = _blockwise(block, points, (criterion, space), mesh, 2 * _BLOCK)
    return jnp.where(jnp.isfinite(values), values, -jnp.inf)


@eqx.filter_jit
def fresh_states(optimiser: optax.GradientTransformationExtraArgs, points: Points) -> PyTree:
    return jax.vmap(optimiser.init)(points)


class Descent(NamedTuple):
    points: Points
    optimiser_state: PyTree
    slope: Slope
    """At the points before the step."""


@tuned_jit
def descent_step(
    objective: AbstractObjective,
    space: Space,
    optimiser: optax.GradientTransformationExtraArgs,
    points: Points,
    state: PyTree,
    progress: Scalar,
    mesh: Mesh | None,
) -> Descent:
    """One Optax step of every start."""

    def block(points: Points, shared: tuple[AbstractObjective, Space, Scalar]) -> Slope:
        objective, space, progress = shared
        return objective.slopes(space, points, progress)

    def value_at(point: Array) -> Array:
        return _worst_if_nan(objective.values(space, point[None], progress)).squeeze()

    def update(point: Array, state: PyTree, slope: Slope) -> tuple[Array, PyTree]:
        move, state = optimiser.update(
            slope.gradient,
            state,
            point,
            value=slope.value,
            curvature=slope.curvature,
            grad=slope.gradient,
            value_fn=value_at,
        )
        return jnp.clip(point + jnp.nan_to_num(move), 0.0, 1.0), state  # pyright: ignore[reportArgumentType]

    slope = _blockwise(block, points, (objective, space, progress), mesh, _BLOCK)
    slope = slope._replace(value=_worst_if_nan(slope.value))
    return Descent(*jax.vmap(update)(points, state, slope), slope)
