"""The search: screen many points, descend from the best in one batch, keep what runs best."""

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
from ..core.errors import SimulationError
from ..core.numerics import Tree, as_array
from ..core.types import Progress
from ..solve.batching import Result, map_blocks, mesh_of, on_cpu, tuned_jit
from .effort import Effort
from .objectives.base import AbstractCriterion, AbstractObjective, Points, Slope, Values
from .optimisers import evolve
from .space import Space

Point: TypeAlias = Float[np.ndarray, " parameters"]
Candidates: TypeAlias = Float[np.ndarray, "points parameters"]

# One AVX-512 register of float32: a block's whole state then stays in cache. Without slopes to
# carry, several fit.
_BLOCK = 16
# Candidates are judged this many at a time, so that judging compiles once.
_JUDGED_AT_ONCE = 8 * _BLOCK
# So few go on to the validation data that choosing among them cannot overfit it.
_FINALISTS = 16
# A descent has stalled if its best value stays above this share of what it was.
_STALLED = 0.995
# Starts within this share of the best value are about as good.
_AS_GOOD = 0.03
# The polish starts well inside the valley that the curvature shows; the ridge keeps a flat
# direction within the box.
_POLISH_VARIANCE, _POLISH_RIDGE = 1 / 50, 3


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
def _values(
    objective: AbstractObjective, space: Space, points: Points, mesh: Mesh | None
) -> Values:
    def block(points: Points, shared: tuple[AbstractObjective, Space]) -> Values:
        objective, space = shared
        return objective.values(space, points, jnp.zeros(()))

    return _worst_if_nan(_blockwise(block, points, (objective, space), mesh, 4 * _BLOCK))


@tuned_jit
def _judged(
    criterion: AbstractCriterion, space: Space, points: Points, mesh: Mesh | None
) -> Values:
    def block(points: Points, shared: tuple[AbstractCriterion, Space]) -> Values:
        criterion, space = shared
        return criterion(space, points)

    values = _blockwise(block, points, (criterion, space), mesh, 2 * _BLOCK)
    return jnp.where(jnp.isfinite(values), values, -jnp.inf)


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
        value, gradient, curvature = slope
        move, state = optimiser.update(
            gradient,
            state,
            point,
            value=value,
            curvature=curvature,
            grad=gradient,
            value_fn=value_at,
        )
        return jnp.clip(point + jnp.nan_to_num(move), 0.0, 1.0), state  # pyright: ignore[reportArgumentType]

    slope = _blockwise(block, points, (objective, space, progress), mesh, _BLOCK)
    slope = slope._replace(value=_worst_if_nan(slope.value))
    return Descent(*jax.vmap(update)(points, state, slope), slope)


def _on_device(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if eqx.is_array(leaf) else leaf, tree)


class _Round(NamedTuple):
    points: Candidates
    values: Float[np.ndarray, " points"]


class Search:
    """One search, whose findings so far can be read at any time."""

    def __init__(
        self,
        objective: AbstractObjective,
        space: Space,
        effort: Effort,
        optimiser: optax.GradientTransformation | None,
        seed: int,
        report: Progress,
    ) -> None:
        self.objective, self.space = _on_device((objective, space))
        self.optimiser = optax.with_extra_args_support(optimiser or objective.default_optimiser())
        self.effort, self.report, self.rng = effort, report, np.random.default_rng(seed)
        self.mesh = mesh_of(jax.devices())
        self.points = space.present()[None]
        self.values = np.array([np.inf])
        self.curvature: Float[np.ndarray, "parameters parameters"] | None = None
        self.rounds: list[_Round] = []

    @property
    def best(self) -> Point:
        return self.points[np.argmin(self.values)].astype(float)

    def screen(self) -> None:
        from scipy.stats import qmc

        self.report("screening", 0.0)
        count = max(self.effort.screened, self.effort.starts)
        points = qmc.LatinHypercube(len(self.space.axes), rng=self.rng).random(count)
        points[0] = self.points[0]
        values = np.asarray(_values(self.objective, self.space, as_array(points), self.mesh))
        if not np.isfinite(values).any():
            raise SimulationError("The model diverged at every starting point. Narrow its bounds.")
        best = np.argsort(values, kind="stable")[: self.effort.starts]
        self.points, self.values = points[best], values[best]

    def descend(self) -> None:
        for number in range(self.effort.rounds):
            if number:
                self._renew()
            self._descend_round(number)
            self.rounds.append(_Round(self.points, self.values))
            if self.objective.is_stationary and number >= self.effort.patience:
                earlier = self.rounds[-1 - self.effort.patience].values.min()
                if self.values.min() > _STALLED * earlier:
                    break

    def _descend_round(self, number: int) -> None:
        rounds, steps = self.effort.rounds, self.effort.steps
        points, progress = as_array(self.points), as_array((number + 1) / rounds)
        state = jax.tree.map(np.asarray, jax.vmap(self.optimiser.init)(points))
        values = np.full(len(points), np.inf)
        for step in range(steps):
            self.report("descending", 0.1 + 0.7 * (number * steps + step) / (rounds * steps))
            moved, state, slope = jax.device_get(
                descent_step(
                    self.objective, self.space, self.optimiser, points, state, progress, self.mesh
                )
            )
            better = slope.value < values
            values = np.where(better, slope.value, values)
            self.points, self.values = np.where(better[:, None], points, self.points), values
            if better[np.argmin(values)] and slope.curvature is not None:
                self.curvature = slope.curvature[np.argmin(values)].astype(float)
            points = moved

    def _renew(self) -> None:
        """Replace the worse half by the better half, moved along differences within it."""
        order = np.argsort(self.values, kind="stable")
        kept = self.points[order[: (len(order) + 1) // 2]]
        count = len(order) - len(kept)
        parents = kept[(self.rng.random(count) ** 2 * len(kept)).astype(int)]
        a, b = kept[self.rng.integers(len(kept), size=(2, count))]
        # Redrawing a few parameters lets a start try a mechanism that its parent had switched off.
        redrawn = self.rng.random(parents.shape) < 1.0 / parents.shape[1]
        children = np.where(redrawn, self.rng.random(parents.shape), parents + 0.5 * (a - b))
        self.points = np.concatenate([kept, np.clip(children, 0, 1)])
        self.values = np.append(self.values[order[: len(kept)]], np.full(count, np.inf))

    def _judge(
        self, criterion: AbstractCriterion, points: Candidates
    ) -> Float[np.ndarray, " points"]:
        batches = -(-len(points) // _JUDGED_AT_ONCE)
        padded = np.resize(points, (batches, _JUDGED_AT_ONCE, points.shape[1]))
        parts = [_judged(criterion, self.space, as_array(part), self.mesh) for part in padded]
        return np.concatenate(parts)[: len(points)]

    def select(self, training: AbstractCriterion, validation: AbstractCriterion | None) -> None:
        """Keep the point that the criterion likes best, after any polish."""
        self.report("selecting", 0.8)
        training = _on_device(training)
        candidates = np.concatenate([self.points, *(past.points for past in self.rounds)])
        scores = self._judge(training, candidates)
        finalists = candidates[np.argsort(-scores, kind="stable")[:_FINALISTS]]
        self.points, self.values = finalists[:1], np.zeros(1)
        if self.effort.polish and self.curvature is not None:
            ridged = self.curvature + _POLISH_RIDGE * np.eye(len(self.best))
            polished = evolve(
                lambda points: self._judge(training, points),
                self.best,
                np.linalg.inv(ridged) * _POLISH_VARIANCE,
                self.effort.polish,
                _JUDGED_AT_ONCE,
                self.rng,
            )[None]
            gain = self._judge(training, polished).item() - scores.max()
            # A gain that chance could give does not carry over to new input.
            if validation is not None or gain > training.chance_gain():
                finalists = np.concatenate([polished, finalists])
        if validation is not None:
            finalists = finalists[np.argsort(-self._judge(validation, finalists), kind="stable")]
        self.points = finalists[:1]

    def spread(self) -> Point:
        """The share of each parameter's range covered by starts about as good as the best."""
        if not self.rounds:
            return np.zeros(len(self.space.axes))
        points, values = (np.concatenate(field) for field in zip(*self.rounds, strict=True))
        return np.ptp(points[values <= values.min() + _AS_GOOD * abs(values.min())], axis=0)
