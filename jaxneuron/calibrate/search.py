"""The search: screen many points, descend from the best in one batch, keep what runs best."""

import copy
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Float, PyTree

from ..core.errors import SimulationError
from ..core.numerics import Tree, as_array
from ..core.precompiling import precompile
from ..core.types import Progress
from ..solve.batching import mesh_of
from .effort import Effort
from .evaluation import (
    AT_ONCE,
    Candidates,
    Descent,
    Point,
    descent_step,
    fresh_states,
    in_batches,
    judgements,
    values_of,
)
from .evolution import Evolution
from .objectives.base import AbstractCriterion, AbstractObjective, Points, Slope
from .space import Space

# The fractions of a search that are reported as done.
_BEFORE_DESCENT, _AFTER_DESCENT = 0.1, 0.8
# So few go on to the validation data that choosing among them cannot overfit it.
_FINALISTS = 16
# A descent has stalled if its best value stays above this fraction of what it was.
_STALLED = 0.995
# Starts within this fraction of the best value are about as good.
_AS_GOOD = 0.03
# Less than this fraction of a parameter's own curvature is lost in the rounding of float32.
_UNSEEN = 1e-6
# The polish starts well inside the valley that the curvature shows; the ridge keeps a flat
# direction within the box.
_POLISH_VARIANCE, _POLISH_RIDGE = 1 / 50, 3
# Exploring begins with this share of the starts' variance, and at least this spread on every axis.
_EXPLORING_VARIANCE, _LEAST_SPREAD = 0.3, 0.02
# Many of its searches end in a poor valley, and soon show it. So each stage takes up this many of
# the best, for this fraction of the polish's generations.
_EXPLORING_STAGES = ((6, 0.2), (2, 0.5))


def _on_device(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if eqx.is_array(leaf) else leaf, tree)


def latin_hypercube(count: int, axes: int, rng: np.random.Generator) -> Candidates:
    """One point in each of `count` equal parts of every axis. SciPy's is slow to import."""
    parts = rng.permuted(np.tile(np.arange(count)[:, None], axes), axis=0)
    return (parts + rng.random(parts.shape)) / count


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

    def _values_at(self, points: Candidates, progress: float) -> Float[np.ndarray, " points"]:
        return np.asarray(
            values_of(self.objective, self.space, as_array(points), as_array(progress), self.mesh)
        )

    def _losses(self, points: Candidates) -> Float[np.ndarray, " points"]:
        """The objective as it is at the end of a descent, at any number of points."""
        return in_batches(lambda batch: self._values_at(batch, 1.0), points)

    def precompile(self, space: Space, criterion: AbstractCriterion | None) -> None:
        """Have the descent and the selection compiled for the `space` that the search ends in."""
        later = copy.copy(self)
        later.widen(space)
        if criterion is not None:
            precompile(lambda: later._judge(_on_device(criterion), later.points))
        precompile(later._slope_at_best)

    def screen(self) -> None:
        self.report("screening", 0.0)
        count = max(self.effort.screened, self.effort.starts)
        points = latin_hypercube(count, len(self.space.axes), self.rng)
        points[0] = self.points[0]
        values = self._values_at(points, 0.0)
        if not np.isfinite(values).any():
            raise SimulationError("The model diverged at every starting point. Narrow its bounds.")
        best = np.argsort(values, kind="stable")[: self.effort.starts]
        self.points, self.values = points[best], values[best]

    def widen(self, space: Space) -> None:
        """Go on in a space with more axes, along which every point so far is the model as given."""
        known, present = [space.names.index(name) for name in self.space.names], space.present()

        def lifted(points: Candidates) -> Candidates:
            result = np.tile(present, (len(points), 1))
            result[:, known] = points
            return result

        self.rounds = [_Round(lifted(points), values) for points, values in self.rounds]
        self.points, self.space, self.curvature = lifted(self.points), _on_device(space), None

    def explore(self) -> list[Point]:
        """Where a gradient-free search, which steps over small ridges, leads the best starts."""
        covariance = _EXPLORING_VARIANCE * np.cov(self.points.T, ddof=0)
        covariance = covariance + _LEAST_SPREAD**2 * np.eye(len(self.space.axes))
        searches = [Evolution(point, covariance, AT_ONCE, self.rng) for point in self.points]
        values = self.values
        for count, fraction in _EXPLORING_STAGES:
            searches = [searches[k] for k in np.argsort(values, kind="stable")[:count]]
            for search in searches:
                for _ in range(round(fraction * self.effort.polish)):
                    self.report("exploring", _BEFORE_DESCENT)
                    search.advance(self._losses)
            values = self._losses(np.array([search.mean for search in searches]))
        return [search.mean for search in searches]

    def add_starts(self, points: Candidates) -> None:
        """Put the best of these in the place of the worst starts, up to half of them."""
        values = self._losses(points)
        best = np.argsort(values, kind="stable")[: max(len(self.points) // 2, 1)]
        kept = np.argsort(self.values, kind="stable")[: len(self.points) - len(best)]
        self.points = np.concatenate([self.points[kept], points[best]])
        self.values = np.append(self.values[kept], values[best])

    def descend(self, rounds: int | None = None) -> None:
        rounds = self.effort.rounds if rounds is None else rounds
        for number in range(rounds):
            if number:
                self._renew()
            self._descend_round(number, rounds)
            self.rounds.append(_Round(self.points, self.values))
            if self.objective.is_stationary and number >= self.effort.patience:
                earlier = self.rounds[-1 - self.effort.patience].values.min()
                if self.values.min() > _STALLED * earlier:
                    break

    def _fresh_state(self, points: Points) -> PyTree:
        return jax.device_get(fresh_states(self.optimiser, points))

    def _step(self, points: Points, state: PyTree, progress: float) -> Descent:
        return jax.device_get(
            descent_step(
                self.objective,
                self.space,
                self.optimiser,
                points,
                state,
                as_array(progress),
                self.mesh,
            )
        )

    def _descend_round(self, number: int, rounds: int) -> None:
        steps, points = self.effort.steps, as_array(self.points)
        state, values = self._fresh_state(points), np.full(len(points), np.inf)
        for step in range(steps):
            done = (number * steps + step) / (rounds * steps)
            self.report("descending", _BEFORE_DESCENT + (_AFTER_DESCENT - _BEFORE_DESCENT) * done)
            moved, state, slope = self._step(points, state, (number + 1) / rounds)
            better = slope.value < values
            values = np.where(better, slope.value, values)
            self.points, self.values = np.where(better[:, None], points, self.points), values
            if better[np.argmin(values)] and slope.curvature is not None:
                self.curvature = np.asarray(slope.curvature[np.argmin(values)], float)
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
        return in_batches(
            lambda batch: judgements(criterion, self.space, as_array(batch), self.mesh), points
        )

    def select(self, training: AbstractCriterion, validation: AbstractCriterion | None) -> None:
        """Keep the point that the criterion likes best, after any polish."""
        self.report("selecting", _AFTER_DESCENT)
        training = _on_device(training)
        candidates = np.concatenate([self.points, *(past.points for past in self.rounds)])
        scores = self._judge(training, candidates)
        finalists = candidates[np.argsort(-scores, kind="stable")[:_FINALISTS]]
        self.points, self.values = finalists[:1], np.zeros(1)
        if self.effort.polish and self.curvature is not None:
            # Rounding can leave a flat direction with a curvature below zero.
            stiffness, axes = np.linalg.eigh(self.curvature)
            variances = _POLISH_VARIANCE / (np.maximum(stiffness, 0) + _POLISH_RIDGE)
            polish = Evolution(self.best, axes * variances @ axes.T, AT_ONCE, self.rng)
            for _ in range(self.effort.polish):
                polish.advance(lambda points: -self._judge(training, points))
            polished = polish.mean[None]
            gain = self._judge(training, polished).item() - scores.max()
            # A gain that chance could give does not carry over to new input.
            if validation is not None or gain > training.chance_gain():
                finalists = np.concatenate([polished, finalists])
        if validation is not None:
            scores = self._judge(validation.shaped_like(training), finalists)
            finalists = finalists[np.argsort(-scores, kind="stable")]
        self.points = finalists[:1]

    def _slope_at_best(self) -> Slope:
        # A whole batch, so that the descent's compiled step serves.
        points = as_array(np.tile(self.best, (self.effort.starts, 1)))
        return self._step(points, self._fresh_state(points), 1.0).slope

    def covariance(self) -> Float[np.ndarray, "parameters parameters"] | None:
        """How the best point would vary over other data, by the sandwich estimate."""
        if self.curvature is None:
            return None
        slope = self._slope_at_best()
        if slope.curvature is None or slope.scatter is None:
            return None
        curvature, scatter = (np.asarray(x[0], float) for x in (slope.curvature, slope.scatter))
        # A direction that the data do not see is left as wide as the box.
        ridge = np.diag(_UNSEEN * np.diag(curvature) + np.finfo(np.float32).tiny)
        inverse = np.linalg.inv(curvature + ridge)
        covariance = inverse @ (scatter + ridge @ ridge) @ inverse
        return covariance if np.isfinite(covariance).all() else None

    def spread(self) -> Point:
        """The fraction of each parameter's range covered by starts about as good as the best."""
        if not self.rounds:
            return np.zeros(len(self.space.axes))
        points, values = (np.concatenate(field) for field in zip(*self.rounds, strict=True))
        return np.ptp(points[values <= values.min() + _AS_GOOD * abs(values.min())], axis=0)
