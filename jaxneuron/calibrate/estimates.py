"""The fitted parameters, with what to be wary of."""

import dataclasses

import numpy as np
from jaxtyping import Float

from .space import Space

# Shares of a parameter's range: this near an end is on it, and a spread this wide pins nothing.
_ON_BOUND, _WIDE_SPREAD = 0.01, 0.25


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The field names are the keys of `scores.json`."""

    value: float
    bounds: list[float]
    """With the other parameters held."""
    on_bound: bool
    poorly_determined: bool


def estimates(
    space: Space, point: Float[np.ndarray, " parameters"], spread: Float[np.ndarray, " parameters"]
) -> dict[str, Estimate]:
    fitted, found = space.model_at(point).parameters(), {}
    for index, name in enumerate(space.names):
        moved = [np.where(np.arange(len(point)) == index, end, point) for end in (0.0, 1.0)]
        found[name] = Estimate(
            value=float(fitted[name]),
            bounds=sorted(float(space.model_at(x).parameters()[name]) for x in moved),
            on_bound=bool(min(point[index], 1 - point[index]) < _ON_BOUND),
            poorly_determined=bool(spread[index] > _WIDE_SPREAD),
        )
    return found
