"""Linear and logistic regression."""

import numpy as np
from jaxtyping import Float

# This share of each column's size is added to it: enough to keep the solve from being singular.
_RIDGE = 1e-10
# An outlier is this many times the median error, which loses 5% of the precision on normal noise.
_OUTLIER, _REWEIGHTINGS = 3.5, 4
# Newton's method ends when the log likelihood gains less than this. Rows with a negligible
# chance add nothing to the curvature.
_NEWTON_STEPS, _CONVERGED, _NEGLIGIBLE = 40, 1e-2, 1e-7


def ridge_regression(
    columns: Float[np.ndarray, "rows columns"],
    target: Float[np.ndarray, " rows"],
    weights: Float[np.ndarray, " rows"] | None = None,
    ridge: float = _RIDGE,
) -> Float[np.ndarray, " columns"]:
    weighted = columns.T if weights is None else columns.T * weights
    gram = weighted @ columns
    sizes = np.where(np.diag(gram) > 0, np.diag(gram), 1.0)
    return np.linalg.solve(gram + np.diag(ridge * sizes), weighted @ target)


def outlier_size(errors: Float[np.ndarray, " rows"]) -> float:
    """The error beyond which a row starts to count as an outlier."""
    return _OUTLIER * float(np.median(np.abs(errors))) + float(np.finfo(np.float32).eps)


def robust_regression(
    columns: Float[np.ndarray, "rows columns"],
    target: Float[np.ndarray, " rows"],
    ridge: float = _RIDGE,
) -> Float[np.ndarray, " columns"]:
    """Under a Cauchy loss, by reweighted least squares."""
    coefficients = ridge_regression(columns, target, None, ridge)
    for _ in range(_REWEIGHTINGS):
        errors = columns @ coefficients - target
        weights = 1 / (1 + (errors / outlier_size(errors)) ** 2)
        coefficients = ridge_regression(columns, target, weights, ridge)
    return coefficients


def logistic_regression(
    columns: Float[np.ndarray, "rows columns"], is_event: Float[np.ndarray, " rows"], ridge: float
) -> Float[np.ndarray, " columns"]:
    """The log odds of a rare event. The last column must be ones, and has no ridge."""
    from scipy.special import expit

    ridges = np.append(np.full(columns.shape[1] - 1, ridge), 0.0)

    def loss(weights: np.ndarray) -> float:
        odds = columns @ weights
        return float(np.sum(np.logaddexp(0, odds) - is_event * odds) + ridges @ weights**2 / 2)

    weights = np.append(np.zeros(len(ridges) - 1), np.log(is_event.mean()))
    value = loss(weights)
    for _ in range(_NEWTON_STEPS):
        chance = expit(columns @ weights)
        gradient = columns.T @ (chance - is_event) + ridges * weights
        near = chance > _NEGLIGIBLE
        curvature = (columns[near].T * (chance * (1 - chance))[near]) @ columns[near]
        step = np.linalg.solve(curvature + np.diag(ridges + _NEGLIGIBLE), gradient)
        while (trial := loss(weights - step)) > value:
            step /= 2
        gain, value, weights = value - trial, trial, weights - step
        if gain < _CONVERGED:
            break
    return weights
