"""The fitted parameters, with what to be wary of."""

import dataclasses

import numpy as np
from jaxtyping import Float

from ..scoring.tallies import INTERVAL
from .space import Space

# Shares of a parameter's range: this near an end is on it, and a spread this wide pins nothing.
_ON_BOUND, _WIDE_SPREAD = 0.01, 0.25
# Enough draws to place the ends of an interval within a few per cent of its width.
_DRAWS = 2000


@dataclasses.dataclass(frozen=True)
class Estimate:
    """The field names are the keys of `scores.json`."""

    value: float
    bounds: list[float]
    """With the other parameters held."""
    on_bound: bool
    poorly_determined: bool
    interval: list[float] | None = None
    """`None` if the parameter is not determined."""


def estimates(
    space: Space,
    point: Float[np.ndarray, " parameters"],
    spread: Float[np.ndarray, " parameters"],
    covariance: Float[np.ndarray, "parameters parameters"] | None = None,
) -> dict[str, Estimate]:
    """`spread` is that of equally good starts, and `covariance` that of `point` over other data."""
    count, axes = len(point), np.eye(len(point), dtype=bool)
    draws = np.tile(point, (_DRAWS, 1))
    if covariance is not None:
        rng = np.random.default_rng(0)
        draws = rng.multivariate_normal(point, covariance, _DRAWS, check_valid="ignore")
    is_wide = np.ptp(np.quantile(draws, INTERVAL, axis=0), axis=0) > _WIDE_SPREAD
    points = [[point], np.where(axes, 0.0, point), np.where(axes, 1.0, point), draws.clip(0, 1)]
    (values,), lows, highs, drawn = np.split(
        space.values_at(np.concatenate(points)), [1, 1 + count, 1 + 2 * count]
    )
    found = {}
    for k, name in enumerate(space.names):
        is_loose = bool(spread[k] > _WIDE_SPREAD or is_wide[k])
        has_interval = covariance is not None and not is_loose and np.isfinite(drawn[:, k]).all()
        found[name] = Estimate(
            value=float(values[k]),
            bounds=sorted([float(lows[k, k]), float(highs[k, k])]),
            on_bound=bool(min(point[k], 1 - point[k]) < _ON_BOUND),
            poorly_determined=is_loose,
            interval=np.quantile(drawn[:, k], INTERVAL).tolist() if has_interval else None,
        )
    return found
