"""A loss that the user wrote."""

from collections.abc import Callable, Sequence
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import optax

from ...core.component import Scalar
from ...core.errors import InputError
from ...neurons.base import AbstractNeuron
from ...recordings.recording import Sweep
from ..effort import Effort
from ..space import Space
from .base import AbstractObjective, Points, Slope, Task, Values, along_each_axis

UserLoss: TypeAlias = Callable[[AbstractNeuron, Sequence[Sweep]], Scalar]

# A step that crosses the unit box in some fifty moves.
_ADAM = optax.adam(0.02)


class UserObjective(AbstractObjective):
    function: Callable[[AbstractNeuron], Scalar]
    is_stationary: ClassVar[bool] = False
    suits_float32: ClassVar[bool] = False

    def values(self, space: Space, points: Points, progress: Scalar) -> Values:
        values = jnp.asarray(jax.vmap(lambda point: self.function(space.model_at(point)))(points))
        if values.ndim != 1:
            raise InputError(f"A loss must return one number, not the shape {values.shape[1:]}.")
        return values

    def slopes(self, space: Space, points: Points, progress: Scalar) -> Slope:
        value, gradient, _ = along_each_axis(
            lambda x: (self.values(space, x, progress), None), points
        )
        return Slope(value, jnp.nan_to_num(gradient.T, posinf=0.0, neginf=0.0), None)

    def default_optimiser(self) -> optax.GradientTransformation:
        return _ADAM


def user_task(loss: UserLoss, training: Sequence[Sweep]) -> Task:
    # Without curvature a descent takes many more steps, so it has fewer starts.
    effort = Effort(screened=256, starts=8, rounds=3, steps=60, polish=0)
    return Task(UserObjective(lambda model: loss(model, training)), effort)
