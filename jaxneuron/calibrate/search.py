"""The search: screen many points, descend from the best in one batch, keep what runs best."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from ..core.errors import InputError, SimulationError
from ..solve.batching import map_blocks, mesh_of, on_cpu, tuned_jit
from .losses import AbstractLoss, FreeRunning
from .optimisers import evolve, levenberg_marquardt
from .space import Space

Progress = Callable[[str, float], None]

# One AVX-512 register of float32: a block's whole state then stays in cache.
_BLOCK = 16


@dataclasses.dataclass(frozen=True)
class Effort:
    """How hard a fit searches. Time is roughly proportional to each number.

    Attributes:
        screened: Points tried before any descent.
        starts: Descents that run as one batch.
        rounds: Between rounds the worse starts are replaced by variations of the better.
        steps: Optimiser steps per round.
        polish: Generations of a last gradient-free search on the free-running model.
        patience: Rounds without progress after which the descent ends early.
    """

    screened: int = 2048
    starts: int = 32
    rounds: int = 12
    steps: int = 10
    polish: int = 80
    patience: int = 4

    def __post_init__(self) -> None:
        if min(self.screened, self.starts, self.steps) < 1 or min(self.rounds, self.polish) < 0:
            raise InputError(f"An effort needs a point, a start and a step at least: {self}.")


def _blockwise(function: Any, points: Any, shared: Any, mesh: Any, block: int) -> Any:
    return map_blocks(function, points, shared, mesh, block if on_cpu() else None)


def _value(loss: AbstractLoss, residuals: Any, weights: Any) -> Any:
    value = residuals[0] if loss.is_scalar else weights @ jnp.log1p(residuals**2)
    return jnp.where(jnp.isnan(value), jnp.inf, value)


@tuned_jit
def _values(loss: AbstractLoss, space: Space, points: Any, progress: Any, mesh: Any) -> Any:
    def block(points: Any, shared: Any) -> Any:
        return _value(shared[0], *shared[0].residuals(shared[1], points, shared[2]))

    return _blockwise(block, points, (loss, space, progress), mesh, 4 * _BLOCK)


@tuned_jit
def _merits(merit: FreeRunning, space: Space, points: Any, mesh: Any) -> Any:
    values = _blockwise(lambda x, s: s[0](s[1], x), points, (merit, space), mesh, 2 * _BLOCK)
    return jnp.where(jnp.isfinite(values), values, -jnp.inf)


def _linearised(points: Any, shared: Any) -> Any:
    """Each start's loss, gradient and Gauss-Newton curvature. Forward mode needs no tape."""
    loss, space, progress = shared

    def along(direction: Any) -> Any:
        tangent = jnp.broadcast_to(direction, points.shape)
        return jax.jvp(
            lambda x: loss.residuals(space, x, progress), (points,), (tangent,), has_aux=True
        )

    residuals, jacobian, weights = jax.vmap(along, out_axes=(None, 0, None))(
        jnp.eye(points.shape[1])
    )
    value = _value(loss, residuals, weights)
    if loss.is_scalar:
        return value, jnp.nan_to_num(jacobian[:, 0].T, posinf=0.0, neginf=0.0), None
    size = jnp.sqrt(jnp.sum(jacobian**2, axis=0))
    usable = jnp.isfinite(size) & jnp.isfinite(residuals)
    size, residuals, jacobian = (jnp.where(usable, x, 0.0) for x in (size, residuals, jacobian))
    pull = 2 * weights[:, None] / (1 + residuals**2)
    # A spike that only grazes threshold has a huge slope that holds for no distance.
    typical = jnp.exp((pull * jnp.log1p(size)).sum(axis=0) / pull.sum(axis=0))
    weighted = jacobian * (pull / (1 + (size / (10 * typical)) ** 2))
    gradient = jnp.sum(weighted * residuals, axis=1).T
    return value, gradient, jnp.einsum("prs,qrs->spq", weighted, jacobian)


@tuned_jit
def descent_step(
    loss: AbstractLoss,
    space: Space,
    optimiser: Any,
    points: Any,
    state: Any,
    progress: Any,
    mesh: Any,
) -> Any:
    """One Optax step of every start: the new points and state, and the old points' loss."""
    value, gradient, curvature = _blockwise(
        _linearised, points, (loss, space, progress), mesh, _BLOCK
    )

    def update(point: Any, state: Any, value: Any, gradient: Any, curvature: Any) -> Any:
        def value_fn(point: Any) -> Any:
            return _value(loss, *loss.residuals(space, point[None], progress))[0]

        move, state = optimiser.update(
            gradient,
            state,
            point,
            value=value,
            curvature=curvature,
            grad=gradient,
            value_fn=value_fn,
        )
        return jnp.clip(point + jnp.nan_to_num(move), 0.0, 1.0), state

    return *jax.vmap(update)(points, state, value, gradient, curvature), value, curvature


_LEVENBERG_MARQUARDT = levenberg_marquardt()


class Search:
    """One search, whose findings so far can be read at any time."""

    def __init__(
        self,
        loss: AbstractLoss,
        space: Space,
        effort: Effort,
        optimiser: Any,
        seed: int,
        report: Progress,
    ) -> None:
        if optimiser is None:
            optimiser = optax.adam(0.02) if loss.is_scalar else _LEVENBERG_MARQUARDT
        self.loss, self.space = (
            jax.device_put((loss, space)) if not loss.is_scalar else (loss, space)
        )
        self.optimiser = optax.with_extra_args_support(optimiser)
        self.effort, self.report, self.rng = effort, report, np.random.default_rng(seed)
        self.mesh = mesh_of(jax.devices())
        self.points = space.present()[None]
        self.values = np.array([np.inf])
        self.curvature: Any = None
        self.visited: list[tuple[np.ndarray, np.ndarray]] = []

    @property
    def best(self) -> np.ndarray:
        return self.points[np.argmin(self.values)]

    def screen(self) -> None:
        from scipy.stats import qmc

        self.report("screening", 0.0)
        count = max(self.effort.screened, self.effort.starts)
        points = qmc.LatinHypercube(len(self.space.axes), rng=self.rng).random(count)
        points[0] = self.points[0]
        values = np.asarray(
            _values(self.loss, self.space, _floats(points), _floats(0.0), self.mesh)
        )
        if not np.isfinite(values).any():
            raise SimulationError("The model diverged at every starting point. Narrow its bounds.")
        best = np.argsort(values, kind="stable")[: self.effort.starts]
        self.points, self.values = points[best], values[best]

    def descend(self) -> None:
        rounds, steps, patience = self.effort.rounds, self.effort.steps, self.effort.patience
        for number in range(rounds):
            if number:
                self._renew()
            points, progress = _floats(self.points), _floats((number + 1) / rounds)
            state = jax.tree.map(np.asarray, jax.vmap(self.optimiser.init)(points))
            values = np.full(len(points), np.inf)
            for step in range(steps):
                self.report("descending", 0.1 + 0.7 * (number * steps + step) / (rounds * steps))
                moved, state, now, curvature = jax.device_get(
                    descent_step(
                        self.loss, self.space, self.optimiser, points, state, progress, self.mesh
                    )
                )
                better = now < values
                values = np.where(better, now, values)
                self.points, self.values = np.where(better[:, None], points, self.points), values
                if better[np.argmin(values)] and curvature is not None:
                    self.curvature = curvature[np.argmin(values)]
                points = moved
            self.visited.append((self.points, self.values))
            history = [values.min() for _, values in self.visited[-1 - patience :]]
            if self.loss.is_stationary and number >= patience and history[-1] > 0.995 * history[0]:
                break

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

    def merits(self, merit: FreeRunning, points: np.ndarray) -> np.ndarray:
        # One batch size, so one compilation.
        size = 8 * _BLOCK
        padded = _floats(np.resize(points, (-(-len(points) // size), size, points.shape[1])))
        parts = [_merits(merit, self.space, part, self.mesh) for part in padded]
        return np.concatenate(parts)[: len(points)]

    def select(self, training: FreeRunning, validation: FreeRunning | None) -> None:
        """Keep the point that does best when it runs free, after any polish."""
        self.report("selecting", 0.8)
        training = jax.device_put(training)
        candidates = np.concatenate([self.points, *(points for points, _ in self.visited)])
        merits = self.merits(training, candidates)
        finalists = candidates[np.argsort(-merits, kind="stable")[:16]]
        self.points, self.values = finalists[:1], np.zeros(1)
        if self.effort.polish and self.curvature is not None:
            spread = np.linalg.inv(self.curvature.astype(float) + 3 * np.eye(len(self.best))) / 50
            means = evolve(
                lambda points: self.merits(training, points),
                self.best,
                spread,
                self.effort.polish,
                8 * _BLOCK,
                self.rng,
            )
            gain = self.merits(training, means[-1:])[0] - merits.max()
            # A gain that chance could give on this many spikes does not carry over to new input.
            if validation is not None or gain > 1 / np.sqrt(training.spike_count):
                finalists = np.concatenate([means[-1:], finalists])
        if validation is not None:
            finalists = finalists[np.argsort(-self.merits(validation, finalists), kind="stable")]
        self.points = finalists[:1]

    def spread(self) -> np.ndarray:
        """The share of each parameter's range covered by starts about as good as the best."""
        if not self.visited:
            return np.zeros(len(self.space.axes))
        points, values = (np.concatenate(side) for side in zip(*self.visited, strict=True))
        return np.ptp(points[values <= values.min() + 0.03 * abs(values.min())], axis=0)


def _floats(values: Any) -> np.ndarray:
    return np.asarray(values, jnp.result_type(float))
