"""First-order filters of sampled signals."""

import math

import numpy as np

from .types import Samples


def decaying_sum(events: Samples, tau: float, dt: float) -> Samples:
    """At each sample, the sum of the events so far, which decay with the time constant `tau`."""
    # `scipy.signal` would take a second to import.
    from scipy.linalg.blas import dtbsv  # pyright: ignore[reportAttributeAccessIssue]

    diagonals = np.outer(np.ones(len(events)), [1.0, -math.exp(-dt / tau)]).T
    return dtbsv(1, diagonals, events, lower=True, diag=True)


def relaxed(values: Samples, tau: float, dt: float) -> Samples:
    """`tau y' = values - y`, at the end of each sample, starting from a steady state."""
    return values[0] - math.expm1(-dt / tau) * decaying_sum(values - values[0], tau, dt)


def low_pass(values: Samples, tau: float, dt: float) -> Samples:
    """The same in the middle of each sample."""
    ends = relaxed(values, tau, dt)
    return (ends + np.append(values[0], ends[:-1])) / 2
