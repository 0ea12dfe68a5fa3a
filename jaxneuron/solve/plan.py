"""The shape of a run: everything that must be known before it is compiled."""

import dataclasses
import math
from typing import Any

from ..core.component import Scalar
from ..core.errors import InputError

MOST_STEPS = 2**31 - 1


@dataclasses.dataclass(frozen=True)
class Plan:
    duration: float
    dt: float | None
    sample_every: float
    max_spikes: int
    max_steps: int
    record_states: bool
    cells: int

    @property
    def samples(self) -> int:
        return math.floor(self.duration / self.sample_every + 1e-6) + 1

    @property
    def frame_limit(self) -> float:
        """The longest stretch, in ms, for which room for two spikes is enough."""
        return max(self.duration, 16.0) / self.max_spikes

    def observe(self, neuron: Any, state: Any) -> tuple[Scalar, Any]:
        return neuron.voltage(state), state if self.record_states else None


def positive(name: str, value: Any) -> float:
    """`value` as a plain positive number, since it sets the shapes of arrays."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a plain number, fixed outside jit, vmap and grad, not {value!r:.60}."
        ) from None
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be positive and finite, but is {number:g}.")
    return number


def whole_steps(name: str, interval: float, dt: float) -> int:
    steps = round(interval / dt)
    if steps < 1 or abs(steps * dt - interval) > 1e-6 * interval:
        raise InputError(
            f"{name} ({interval:g} ms) must be a multiple of dt ({dt:g} ms), "
            f"such as {max(steps, 1) * dt:g}."
        )
    return steps
