"""The contract of an objective, and the robust least squares that most of them are."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float

from ...core.component import Scalar
from ...core.fusion import fusion_barrier
from ...core.types import Count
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
# stretches of them.
_STRETCHES = 40
# The true curvature of a robust loss is taken to be at least this fraction of the reweighted one.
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


class Sums(NamedTuple):
    """Over the terms of a loss, taken in stretches of time."""

    gradients: Float[Array, "stretches parameters starts"]
    curvature: Float[Array, "starts parameters parameters"]

    @classmethod
    def of(
        cls,
        jacobian: Float[Array, "parameters terms starts"],
        pull: Float[Array, "terms starts"],
        stiffness: Float[Array, "terms starts"],
    ) -> "Sums":
        """`pull` and `stiffness` are a term's two derivatives. If both are 0, it is left out."""
        length = math.ceil(len(pull) / _STRETCHES)

        # A stretch fits in a CPU's cache, which makes this ten times faster than all at once.
        def in_stretch(first: Count) -> "Sums":
            # The last stretches are moved back to fit, and so overlap those before.
            begin = jnp.minimum(first, len(pull) - length)
            slopes, own_pull, own_stiffness = (
                jax.lax.dynamic_slice_in_dim(values, begin, length, axis=-2)
                for values in (jacobian, pull, stiffness)
            )
            is_new = begin + jnp.arange(length)[:, None] >= first
            counts = is_new & ((own_pull != 0) | (own_stiffness != 0))
            slopes = fusion_barrier(jnp.where(counts, slopes, 0.0))
            curvature = jnp.einsum("prs,qrs->spq", fusion_barrier(slopes * own_stiffness), slopes)
            return cls(jnp.sum(slopes * own_pull, axis=1), curvature)

        gradients, curvatures = jax.lax.map(in_stretch, length * jnp.arange(_STRETCHES))
        return cls(gradients, curvatures.sum(axis=0))

    def slope(self, value: Values, flatness: Values | float = 1.0) -> Slope:
        """`flatness` is the true curvature's share of this one."""
        scaled = self.gradients / flatness
        scatter = jnp.einsum("bps,bqs->spq", scaled, scaled)
        return Slope(value, self.gradients.sum(axis=0).T, self.curvature, scatter)


class Residuals(NamedTuple):
    errors: Float[Array, "residuals starts"]
    """In units of what is tolerated."""
    weights: Float[Array, " residuals"]

    @classmethod
    def of(cls, errors: Float[Array, "... starts"], weights: ArrayLike) -> "Residuals":
        errors, weights = errors.reshape(-1, errors.shape[-1]), jnp.ravel(weights)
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

    @abc.abstractmethod
    def residuals(self, space: Space, points: Points, progress: Scalar) -> Residuals: ...

    def values(self, space: Space, points: Points, progress: Scalar) -> Values:
        return self.residuals(space, points, progress).cauchy_loss()

    def slopes(self, space: Space, points: Points, progress: Scalar) -> Slope:
        """The gradient and the Gauss-Newton curvature, by reweighted least squares."""
        errors, jacobian, weights = fusion_barrier(
            along_each_axis(lambda x: self.residuals(space, x, progress), points)
        )
        value = Residuals(errors, weights).cauchy_loss()
        size = jnp.sqrt(jnp.sum(jacobian**2, axis=0))
        usable = jnp.isfinite(size) & jnp.isfinite(errors)
        size, errors = (jnp.where(usable, x, 0.0) for x in (size, errors))
        robust_weight = 2 * weights[:, None] / (1 + errors**2)
        # A spike that only grazes threshold has a huge slope that holds for no distance.
        typical = jnp.exp((robust_weight * jnp.log1p(size)).sum(axis=0) / robust_weight.sum(axis=0))
        stiffness = jnp.where(usable, robust_weight / (1 + (size / (_GRAZING * typical)) ** 2), 0.0)
        flatness = jnp.sum(
            robust_weight * (1 - errors**2) / (1 + errors**2), axis=0
        ) / robust_weight.sum(axis=0)
        sums = Sums.of(jacobian, stiffness * errors, stiffness)
        return sums.slope(value, jnp.maximum(flatness, _FLATTEST))

    def default_optimiser(self) -> optax.GradientTransformation:
        return LEVENBERG_MARQUARDT
