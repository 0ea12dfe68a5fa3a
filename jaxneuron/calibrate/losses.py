"""The losses that `fit` descends, for an optimisation loop of your own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..core.checks import positive
from ..core.component import Scalar
from ..core.errors import InputError, unknown
from ..core.numerics import as_arrays
from ..core.precision import exact_products
from ..neurons.base import AbstractNeuron, single
from ..recordings.recording import Recording
from .objectives.base import AbstractObjective
from .objectives.choose import task_for
from .space import Space

_KINDS = ("anchored", "voltage")


class _Loss(eqx.Module):
    objective: AbstractObjective

    def __call__(self, model: AbstractNeuron, progress: Scalar = 1.0) -> Scalar:
        itself = Space(as_arrays(model), np.zeros(0), np.zeros(0), ())
        with exact_products():
            return self.objective.values(itself, jnp.zeros((1, 0)), progress)[0]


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
    if kind not in _KINDS:
        raise unknown("loss with a gradient", str(kind), _KINDS)
    if not isinstance(data, Recording):
        raise InputError("data must be a recording, such as jn.read('cell.abf').")
    task = task_for(kind, single(model), data.current_clamp(), positive("window", window), {})
    return _Loss(task.objective)
