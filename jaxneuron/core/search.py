"""How a model tells `fit` where to look for its parameters."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias

from .component import Scalar
from .errors import InputError

Conversion: TypeAlias = Callable[[Any, Scalar], Scalar]
"""A parameter's value from the model, of whatever class, and the quantity that is searched."""

# No cell's refractory time is longer than this, in ms, however sparsely it fired.
_LONGEST_REFRACTORY = 30.0
REST_LEEWAY = 25.0
"""A fit may put rest this many mV from the reference's, to be right nearer to threshold."""


@dataclasses.dataclass(frozen=True)
class Range:
    """The bounds of one fitted parameter.

    Attributes:
        low: The lower bound.
        high: The upper bound.
        log: Search evenly in the logarithm.
        convert: If given, the bounds apply to some easier quantity `x`, and the parameter is
            `convert(model, x)`, evaluated after the parameters listed before it are set.
    """

    low: float
    high: float
    log: bool = False
    convert: Conversion | None = None

    def __post_init__(self) -> None:
        if not (math.isfinite(self.low) and math.isfinite(self.high) and self.low < self.high):
            raise InputError(f"Bounds must be finite and rising, not {self.low} to {self.high}.")
        if self.log and self.low <= 0:
            raise InputError(f"Logarithmic bounds must be positive, but start at {self.low}.")

    def of_current(self, name: str) -> Range:
        """Return this range of a current's parameter, for the cell that holds it as `name`."""
        if (convert := self.convert) is None:
            return self
        return dataclasses.replace(self, convert=lambda cell, x: convert(cell.currents[name], x))


@dataclasses.dataclass(frozen=True)
class Scales:
    """What the training data looks like, so that bounds can be scaled to it.

    Attributes:
        current: The spread of the input in pA.
        firing_current: The typical input shortly before a spike, in pA.
        rest: The resting potential in mV.
        shortest_interval: The shortest time between two spikes, in ms.
        capacitance: The cell's in pF, if its voltage shows that.
    """

    current: float
    firing_current: float
    rest: float
    shortest_interval: float
    capacitance: float | None = None

    def rheobase(self, convert: Conversion) -> Range:
        """Return a range over the current, in pA, at which a model starts to fire."""
        # From a cell that fires under any input seen to one that fires under none.
        return Range(-3 * self.current, self.firing_current + 4 * self.current, convert=convert)

    def near_rest(self, reach: float = REST_LEEWAY, convert: Conversion | None = None) -> Range:
        """Return the potentials within `reach` mV of the cell's rest."""
        return Range(self.rest - reach, self.rest + reach, convert=convert)

    def refractory(self) -> Range:
        """Return the refractory times that the shortest interval allows."""
        return Range(0.0, min(self.shortest_interval, _LONGEST_REFRACTORY))


def around(value: float, factor: float, positive: bool) -> Range:
    """Bounds for a parameter of which only the present value is known."""
    if positive and value > 0:
        return Range(value / factor, value * factor, log=True)
    reach = max(abs(value), 1.0) * (factor - 1) / 3
    return Range(max(value - reach, 0.0) if positive else value - reach, value + reach)
