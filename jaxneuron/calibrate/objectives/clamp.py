"""The error of a channel's current under voltage clamp."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...analysis.clamp import as_membrane, clamp_currents
from ...core.component import Scalar
from ...recordings.recording import Sweep
from ..space import Space
from .base import AbstractResidualObjective, Points, Residuals
from .segments import stacked

# A change of the command by more than this many mV in one sample charges the membrane.
_JUMP = 1.0


class ClampObjective(AbstractResidualObjective):
    dts: Float[np.ndarray, " sweeps"]
    commands: Float[np.ndarray, "sweeps samples"]
    measured: Float[np.ndarray, "sweeps samples"]
    weights: Float[np.ndarray, "sweeps samples"]
    tolerance: float = eqx.field(static=True)
    is_stationary: ClassVar[bool] = False

    @classmethod
    def of(cls, sweeps: Sequence[Sweep], blank: float, tolerance: float) -> "ClampObjective":
        """`blank` ms after each jump are ignored; `tolerance` is in pA."""
        rows = []
        for sweep in sweeps:
            assert sweep.voltage is not None
            jumps = sweep.time[1:][np.abs(np.diff(sweep.voltage)) > _JUMP]
            so_far, settled = (
                np.searchsorted(jumps, sweep.time - lag, "right") for lag in (0, blank)
            )
            rows.append((sweep.dt, sweep.voltage, sweep.current, so_far == settled))
        dts, commands, measured, weights = jax.tree.map(stacked, *rows)
        return cls(dts, commands, measured, weights, tolerance)

    def residuals(self, space: Space, points: Points, progress: Scalar) -> Residuals:
        def current(point: Array, command: Array, dt: Scalar) -> Array:
            currents, _ = clamp_currents(as_membrane(space.model_at(point)), command, dt)
            return jnp.asarray(sum(currents.values()))

        over_starts = jax.vmap(current, (0, None, None), out_axes=-1)
        predicted = jax.vmap(over_starts, (None, 0, 0))(
            points, jnp.asarray(self.commands), jnp.asarray(self.dts)
        )
        errors = (predicted - self.measured[..., None]) / self.tolerance
        return Residuals.of(errors, jnp.asarray(self.weights / self.weights.sum()))
