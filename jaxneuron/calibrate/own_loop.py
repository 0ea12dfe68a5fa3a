"""The losses, residuals and bounds of `fit`, for an optimisation loop of your own."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.checks import positive
from ..core.compiler import exact_products
from ..core.component import Scalar
from ..core.errors import InputError, unknown
from ..core.numerics import as_arrays
from ..core.search import Range
from ..neurons.base import AbstractNeuron, single
from ..recordings.recording import Recording, Sweep
from .anchored import Anchored
from .objective import AbstractResidualLoss, Residuals
from .space import Choices, Space, default_ranges, scales_of
from .teacher_forced import TeacherForced

_OBJECTIVES = {"anchored": Anchored(), "voltage": TeacherForced()}


def _sweeps(data: Recording) -> list[Sweep]:
    if not isinstance(data, Recording):
        raise InputError("data must be a recording, such as jn.read('cell.abf').")
    return data.current_clamp()


def _laid_out(
    objective: Anchored | TeacherForced, model: AbstractNeuron, data: Recording, window: float
) -> AbstractResidualLoss:
    if not isinstance(objective, Anchored | TeacherForced) or getattr(objective, "minibatch", 0):
        raise InputError("Only Anchored and TeacherForced, without minibatches, have residuals.")
    objective.check(single(model), sweeps := _sweeps(data))
    return objective.loss(Space.of(model, {}), sweeps, positive("window", window))


class _AbstractFunction(eqx.Module):
    loss: AbstractResidualLoss

    def _residuals(self, model: AbstractNeuron, progress: Scalar) -> Residuals:
        with exact_products():
            return self.loss.residuals(Space.of(as_arrays(model), {}), jnp.zeros((1, 0)), progress)


class _LossFunction(_AbstractFunction):
    def __call__(self, model: AbstractNeuron, progress: Scalar = 1.0) -> Scalar:
        with exact_products():
            return self._residuals(model, progress).total()[0]


class _ResidualFunction(_AbstractFunction):
    def __call__(
        self, model: AbstractNeuron, progress: Scalar = 1.0
    ) -> tuple[Float[Array, " terms"], Float[Array, " terms"]]:
        errors, weights, _ = self._residuals(model, progress)
        return errors[:, 0], weights


def loss_function(
    kind: Literal["anchored", "voltage"],
    model: AbstractNeuron,
    data: Recording,
    window: float = 2.0,
) -> Callable[..., Scalar]:
    """Return one of the losses that `fit` descends, as a function of the model.

    Args:
        kind: `"anchored"` restarts the model at each of the data's spikes, and measures how early
            or late it then fires. `"voltage"` measures the voltage's error while the model is
            pulled towards the data, which keeps their spikes aligned.
        model: A model of the form that the loss will be given.
        data: The sweeps to fit.
        window: The coincidence window in ms, which sets the error in time that is tolerated.

    Returns:
        `loss(model, progress=1.0)`, a number that is lower for a better model. `jit` and `grad`
        work through it; for a map use `jacfwd`. A fit raises `progress` from 0 to 1 as it goes,
        which weakens the pull.

    Examples:
        >>> step = jn.Step(600.0)
        >>> data = jn.as_recording(jn.simulate(jn.LIF(), step, 300.0, dt=0.1), step)
        >>> loss = jn.loss_function("anchored", jn.LIF(), data)
        >>> bool(loss(jn.LIF()) < loss(jn.LIF(g_leak=15.0)))
        True
    """
    if kind not in _OBJECTIVES:
        raise unknown("loss with a gradient", str(kind), _OBJECTIVES)
    return _LossFunction(_laid_out(_OBJECTIVES[kind], model, data, window))


def residual_function(
    objective: Anchored | TeacherForced, model: AbstractNeuron, data: Recording, window: float = 2.0
) -> Callable[..., tuple[Array, Array]]:
    """Return an objective's residuals as a function of the model.

    Args:
        objective: `Anchored()` or `TeacherForced()`.
        model: A model of the form that the function will be given.
        data: The sweeps to fit.
        window: The coincidence window in ms, which sets the error in time that is tolerated.

    Returns:
        `residuals(model, progress=1.0)`, which gives the errors in units of what is tolerated, and
        their weights. `fit` minimises `sum(weights * log(1 + errors²))`, and for a GIF with escape
        noise adds the negative log likelihood of the spikes.

    Examples:
        >>> step = jn.Step(600.0)
        >>> data = jn.as_recording(jn.simulate(jn.LIF(), step, 300.0, dt=0.1), step)
        >>> residuals = jn.calibrate.residual_function(jn.calibrate.Anchored(), jn.LIF(), data)
        >>> errors, weights = residuals(jn.LIF())
        >>> bool(weights @ errors**2 < 0.01)
        True
    """
    return _ResidualFunction(_laid_out(objective, model, data, window))


def space_for(
    model: AbstractNeuron,
    data: Recording,
    free: Iterable[str] = (),
    freeze: Iterable[str] = (),
    bounds: Mapping[str, Range | tuple[float, float]] | None = None,
) -> Space:
    """Return the unit box in which `fit` would search for `model` on `data`.

    `free`, `freeze` and `bounds` are those of `fit`.
    """
    defaults = default_ranges(single(model), scales_of(_sweeps(data)))
    return Space.of(model, Choices.of(free, freeze, bounds).ranges(model, defaults))
