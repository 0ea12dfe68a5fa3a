"""Surrogate gradients: a slope for the number of spikes, which in truth has none.

A cell near threshold is treated as if raising its voltage made it fire a little more (Neftci,
Mostafa and Zenke 2019). That little is a term whose value is zero, so the run itself is unchanged.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp

from ..core.component import Scalar
from ..core.errors import InputError
from ..core.numerics import value_and_slope
from ..neurons.base import AbstractNeuron
from .cell import Cell

Surrogate: TypeAlias = Callable[[Scalar], Scalar]
"""From the mV by which a cell is above threshold, a smooth stand-in for its spikes per ms."""

# Zenke and Ganguli's SuperSpike, for a cell that rests 20 mV below threshold and steps by 1 ms.
_WIDTH, _HEIGHT = 2.0, 0.1


def fast_sigmoid(above: Scalar) -> Scalar:
    return _HEIGHT * above / (_WIDTH + jnp.abs(above))


def chosen_surrogate(surrogate: bool | Surrogate) -> Surrogate | None:
    if not callable(surrogate) and not isinstance(surrogate, bool):
        raise InputError(f"surrogate is True, or a function of mV, not {surrogate!r:.60}.")
    return surrogate if callable(surrogate) else fast_sigmoid if surrogate else None


def surrogate_count(model: AbstractNeuron, cell: Cell, surrogate: Surrogate, dt: float) -> Scalar:
    """Return zero, with the gradient of the spikes that the cell fires in the next `dt` ms."""
    state = cell.state
    _, mv_per_unit = value_and_slope(lambda v: model.voltage(state | {"v": v}), state["v"])
    above = model.past_threshold(state) * jax.lax.stop_gradient(jnp.abs(mv_per_unit))
    is_refractory = cell.refractory_left is not None and cell.refractory_left > dt / 2
    # Without a reset, a cell above threshold is in the midst of a spike that is already counted.
    is_free = jnp.logical_not(model.is_held(state, is_refractory)) & (model.resets | (above < 0))
    rate = surrogate(above)
    return jnp.where(is_free, dt * (rate - jax.lax.stop_gradient(rate)), 0.0)
