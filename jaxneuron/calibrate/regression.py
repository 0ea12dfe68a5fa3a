"""Linear, robust and logistic regression, through SciPy."""

import numpy as np
from jaxtyping import Float

# An outlier is this many times the median error, which loses 5% of the precision on normal noise.
_OUTLIER, _REWEIGHTINGS = 3.5, 4
# A combination of columns that varies less than this share of their size is taken as constant.
_NEGLIGIBLE = 1e-10


def linear_regression(
    columns: Float[np.ndarray, "rows columns"],
    target: Float[np.ndarray, " rows"],
    weights: Float[np.ndarray, " rows"] | float = 1.0,
    cutoff: float = _NEGLIGIBLE,
) -> Float[np.ndarray, " columns"]:
    """Return the least-squares weights, by the normal equations, since rows are many."""
    sizes = np.linalg.norm(columns, axis=0)
    columns = columns / np.where(sizes > 0, sizes, np.inf)
    weighted = columns.T * weights
    found = np.linalg.lstsq(weighted @ columns, weighted @ target, cutoff)[0]
    return found / np.where(sizes > 0, sizes, np.inf)


def outlier_size(errors: Float[np.ndarray, " rows"]) -> float:
    """Return the error beyond which a row starts to count as an outlier."""
    return _OUTLIER * float(np.median(np.abs(errors))) + float(np.finfo(np.float32).eps)


def robust_regression(
    columns: Float[np.ndarray, "rows columns"],
    target: Float[np.ndarray, " rows"],
    cutoff: float = _NEGLIGIBLE,
) -> Float[np.ndarray, " columns"]:
    """Return the weights under a Cauchy loss, whose scale follows the errors as they shrink."""
    found = linear_regression(columns, target, 1.0, cutoff)
    for _ in range(_REWEIGHTINGS):
        errors = columns @ found - target
        found = linear_regression(
            columns, target, 1 / (1 + (errors / outlier_size(errors)) ** 2), cutoff
        )
    return found


def logistic_regression(
    columns: Float[np.ndarray, "rows columns"], is_event: Float[np.ndarray, " rows"], ridge: float
) -> Float[np.ndarray, " columns"]:
    """Return the weights of a rare event's log odds. The last column is ones, and has no ridge."""
    from scipy.optimize import minimize
    from scipy.special import expit

    ridges = np.append(np.full(columns.shape[1] - 1, ridge), 0.0)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        odds = columns @ weights
        value = np.sum(np.logaddexp(0, odds) - is_event * odds) + ridges @ weights**2 / 2
        return value, columns.T @ (expit(odds) - is_event) + ridges * weights

    def curvature(weights: np.ndarray) -> np.ndarray:
        chance = expit(columns @ weights)
        return (columns.T * (chance * (1 - chance))) @ columns + np.diag(ridges)

    first = np.append(np.zeros(len(ridges) - 1), np.log(np.mean(is_event)))
    options = {"gtol": 1e-2, "initial_trust_radius": 10.0}
    return minimize(loss, first, jac=True, hess=curvature, method="trust-exact", options=options).x
