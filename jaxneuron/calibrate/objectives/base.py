"""The contract of an objective, and the robust least squares that most of them are."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from ...core.component import Scalar
from ...recordings.recording import Sweep
from ..effort import Effort
from ..optimisers import levenberg_marquardt
from ..space import Space

Points: TypeAlias = Float[Array, "starts parameters"]
Values: TypeAlias = Float[Array, " starts"]

VOLTAGE_TOLERANCE = 3.0
"""The error in mV beyond which a sample starts to count as an outlier."""
# A residual whose slope is this many times the typical one is given less and less say.
_GRAZING = 10
# Errors that follow each other are alike, so the gradient's scatter is taken between this many
# stretches of each kind of residual.
_STRETCHES = 40
# The true curvature of a robust loss is taken to be at least this share of the reweighted one.
_FLATTEST = 0.2
# One object, so that every search reuses the compiled step.
LEVENBERG_MARQUARDT = levenberg_marquardt()


class Slope(NamedTuple):
    value: Values
    gradient: Points
    curvature: Float[Array, "starts parameters parameters"] | None
    scatter: Float[Array, "starts parameters parameters"] | None = None
    """The covariance that the gradient would have over other data of the same kind."""


class AbstractObjective(eqx.Module):
    """What a search descends. `progress` is 0 while screening and rises to 1 as it goes on."""

    is_stationary: ClassVar[bool]
    """Whether values at different `progress` can be compared."""
    suits_float32: ClassVar[bool]
    """Single precision is twice as fast, and ample for a search on our own objectives."""

    @abc.abstractmethod
    def values(self, space: Space, points: Points, progress: Scalar) -> Values:
        """Lower is better."""

    @abc.abstractmethod
    def slopes(self, space: Space, points: Points, progress: Scalar) -> Slope: ...

    @abc.abstractmethod
    def default_optimiser(self) -> optax.GradientTransformation: ...


class AbstractCriterion(eqx.Module):
    """What picks among a search's results. It needs no gradient, and higher is better."""

    @abc.abstractmethod
    def __call__(self, space: Space, points: Points) -> Values: ...

    @abc.abstractmethod
    def chance_gain(self) -> float:
        """The gain that chance alone could give on this much data."""

    def shaped_like(self, other: Self) -> Self:
        """The same criterion, in a form that shares the compiled code of `other` if it can."""
        return self


class Task(NamedTuple):
    """An objective made ready for one model and its data."""

    objective: AbstractObjective
    effort: Effort
    criterion: Callable[[Sequence[Sweep]], AbstractCriterion] | None = None
    is_rough: bool = False
    """Whether the objective has so many small ridges that slopes alone do not cross it."""


def scatter_of(terms: Float[Array, "parameters terms starts"]) -> Array:
    """From the terms of a gradient, in order of time."""
    parameters, count, starts = terms.shape
    padded = jnp.pad(terms, ((0, 0), (0, -count % _STRETCHES), (0, 0)))
    sums = padded.reshape(parameters, _STRETCHES, -1, starts).sum(axis=2)
    return jnp.einsum("pbs,qbs->spq", sums, sums)


class Residuals(NamedTuple):
    errors: Float[Array, "residuals starts"]
    """In units of what is tolerated."""
    weights: Float[Array, " residuals"]

    @classmethod
    def joined(cls, *parts: tuple[Float[Array, "... starts"], Float[Array, "..."]]) -> "Residuals":
        errors = jnp.concatenate([error.reshape(-1, error.shape[-1]) for error, _ in parts])
        weights = jnp.concatenate([weight.ravel() for _, weight in parts])
        return cls(jnp.where(weights[:, None] > 0, errors, 0.0), weights)

    def cauchy_loss(self) -> Values:
        return self.weights @ jnp.log1p(self.errors**2)


def along_each_axis(function: Callable[[Array], tuple], points: Points) -> tuple:
    """`function`'s value, its slope along each parameter, and its second output.

    Forward mode stores nothing of a long run, and a fit has few parameters.
    """

    def along(direction: Array) -> tuple:
        return jax.jvp(
            function, (points,), (jnp.broadcast_to(direction, points.shape),), has_aux=True
        )

    return jax.vmap(along, out_axes=(None, 0, None))(jnp.eye(points.shape[1]))


class AbstractResidualObjective(AbstractObjective):
    """`sum(weight * log(1 + error^2))`, which outliers cannot dominate."""

    suits_float32: ClassVar[bool] = True

    @property
    def kinds_begin(self) -> list[int]:
        """Where each further kind of residual begins, if there are several."""
        return []

    @abc.abstractmethod
    def residuals(self, space: Space, points: Points, progress: Scalar) -> Residuals: ...

    def values(self, space: Space, points: Points, progress: Scalar) -> Values:
        return self.residuals(space, points, progress).cauchy_loss()

    def slopes(self, space: Space, points: Points, progress: Scalar) -> Slope:
        """The gradient and the Gauss-Newton curvature, by reweighted least squares."""
        errors, jacobian, weights = along_each_axis(
            lambda x: self.residuals(space, x, progress), points
        )
        value = Residuals(errors, weights).cauchy_loss()
        size = jnp.sqrt(jnp.sum(jacobian**2, axis=0))
        usable = jnp.isfinite(size) & jnp.isfinite(errors)
        size, errors, jacobian = (jnp.where(usable, x, 0.0) for x in (size, errors, jacobian))
        say = 2 * weights[:, None] / (1 + errors**2)
        # A spike that only grazes threshold has a huge slope that holds for no distance.
        typical = jnp.exp((say * jnp.log1p(size)).sum(axis=0) / say.sum(axis=0))
        weighted = jacobian * (say / (1 + (size / (_GRAZING * typical)) ** 2))
        terms = weighted * errors
        flatter = jnp.sum(say * (1 - errors**2) / (1 + errors**2), axis=0) / say.sum(axis=0)
        scatter = sum(map(scatter_of, jnp.split(terms, self.kinds_begin, axis=1)))
        return Slope(
            value,
            terms.sum(axis=1).T,
            jnp.einsum("prs,qrs->spq", weighted, jacobian),
            scatter / jnp.maximum(flatter, _FLATTEST)[:, None, None] ** 2,
        )

    def default_optimiser(self) -> optax.GradientTransformation:
        return LEVENBERG_MARQUARDT
