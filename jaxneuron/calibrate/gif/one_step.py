"""Weights that predict the next voltage and the next spike from the recording's own state."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..regression import logistic_regression, outlier_size, robust_regression
from .features import Blank, Weights
from .outline import Steps

# More rows than this cost time and gain nothing.
_MOST_ROWS = 30_000
# A unit starts with about this spread of input, where tanh is gently curved, and with this share
# of the tolerated error as its output.
_FIRST_SPREAD, _FIRST_FRACTION = 0.5, 0.1
# The damping falls by this factor after a gain, and rises by its square otherwise.
_FIRST_DAMPING, _DAMPING_FACTOR, _RETRIES = 1e-2, 3.0, 6
# A weight that has no effect yet is damped as if it had this fraction of the mean curvature.
_LEAST_SIZE = 1e-3
# For each row: they keep the linear weights finite, and the units from fitting single samples.
_RIDGE, _DECAY = 1e-6, 1e-5


def with_units(weights: Weights, features: Float[np.ndarray, "rows features"]) -> np.ndarray:
    """The columns that `rise` and `hazard` weigh."""
    units = np.tanh(features @ np.asarray(weights.units).T + np.asarray(weights.biases))
    return np.column_stack([features, units, np.ones(len(features), features.dtype)])


class _Trial(NamedTuple):
    value: float
    errors: Float[np.ndarray, " rows"]
    units: Float[np.ndarray, "rows units"]


def regressed(
    features: Float[np.ndarray, "ticks features"],
    steps: Steps,
    units: int,
    iterations: int,
    rng: np.random.Generator,
) -> Weights:
    """A linear regression, and then Levenberg-Marquardt on all weights of the voltage."""
    rows = np.flatnonzero(steps.is_usable)
    if len(rows) > _MOST_ROWS:
        rows = rng.choice(rows, _MOST_ROWS, replace=False)
    size, rise = np.std(steps.current[rows]) or 1.0, steps.rise[rows]
    plain = np.column_stack([features[rows], np.ones(len(rows)), steps.current[rows] / size])
    linear = robust_regression(plain, rise, _RIDGE)
    tolerance = outlier_size(plain @ linear - rise)
    # Single precision halves the time, which goes to one product of matrices.
    plain, rise = plain.astype(np.float32), (rise / tolerance).astype(np.float32)
    inputs, width = plain[:, :-1], plain.shape[1] - 1

    # One vector: each unit's weights with its bias, each unit's share, and the linear weights.
    inner = rng.standard_normal((units, width)) * _FIRST_SPREAD / np.sqrt(width)
    inner[:, -1] = rng.standard_normal(units) * _FIRST_SPREAD
    read_out, ends = _FIRST_FRACTION * rng.standard_normal(units), [inner.size, inner.size + units]
    vector = np.concatenate([inner.ravel(), read_out, linear / tolerance])
    decays = np.where(np.arange(len(vector)) < inner.size, _DECAY * len(rows), 0.0)

    def tried(vector: np.ndarray) -> _Trial:
        inner, read_out, linear = np.split(vector.astype(np.float32), ends)
        outputs = np.tanh(inputs @ inner.reshape(units, width).T)
        errors = plain @ linear + outputs @ read_out - rise
        return _Trial(np.log1p(errors**2).sum(dtype=float) + decays @ vector**2, errors, outputs)

    damping, now = _FIRST_DAMPING, tried(vector)
    for _ in range(iterations):
        _, read_out, _ = np.split(vector.astype(np.float32), ends)
        robust_weight = 1 / np.sqrt(1 + now.errors[:, None] ** 2)
        by_inner = ((1 - now.units**2) * read_out * robust_weight)[:, :, None] * inputs[:, None]
        jacobian = np.column_stack(
            [by_inner.reshape(len(rows), -1), now.units * robust_weight, plain * robust_weight]
        )
        curvature = jacobian.T @ jacobian + np.diag(decays)
        gradient = jacobian.T @ (robust_weight.ravel() * now.errors) + decays * vector
        sizes = np.diag(curvature) + _LEAST_SIZE * np.diag(curvature).mean()
        for _ in range(_RETRIES):
            moved = vector - np.linalg.solve(curvature + np.diag(damping * sizes), gradient)
            if (trial := tried(moved)).value < now.value:
                vector, now, damping = moved, trial, damping / _DAMPING_FACTOR
                break
            damping *= _DAMPING_FACTOR**2
    inner, read_out, linear = np.split(vector, ends)
    inner, outer = inner.reshape(units, width), np.insert(linear[:-1], -1, read_out)
    response = tolerance * linear[-1] / size
    return Weights(inner[:, :-1], inner[:, -1], tolerance * outer, response, 0 * outer)


def with_hazard(
    weights: Weights,
    features: Float[np.ndarray, "rows features"],
    fires: Float[np.ndarray, " rows"],
    ridge: float,
) -> Weights:
    return weights._replace(hazard=logistic_regression(with_units(weights, features), fires, ridge))


def towards_passive(weights: Weights, blank: Blank, steps: Steps, trust: float) -> Weights:
    """Only the share `trust` of the way from the outline's membrane to `weights`."""
    response, rise = float(blank.model.response), np.zeros(len(weights.rise))
    # The first feature is the voltage less its mean, at which the mean current is balanced.
    rise[: len(blank.whitening)] = (
        -response * blank.model.g_leak * np.linalg.inv(blank.whitening)[:, 0]
    )
    rise[-1] = -response * steps.current[steps.is_usable].mean()
    return weights._replace(
        rise=rise + trust * (weights.rise - rise),
        response=response + trust * (weights.response - response),
    )
