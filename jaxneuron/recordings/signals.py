"""First-order filters and small measurements of a sampled signal."""

import math

import numpy as np
from jaxtyping import Bool, Int

from ..core.types import Samples, SpikeTimes


def decaying_sum(events: Samples, tau: float, dt: float) -> Samples:
    """Return at each sample the sum of the events so far, each decaying with `tau`."""
    from scipy.signal import lfilter

    return np.asarray(lfilter([1.0], [1.0, -math.exp(-dt / tau)], events))


def relaxed(values: Samples, tau: float, dt: float) -> Samples:
    """Solve `tau y' = values - y`, for the end of each sample, starting from a steady state."""
    return values[0] - math.expm1(-dt / tau) * decaying_sum(values - values[0], tau, dt)


def low_pass(values: Samples, tau: float, dt: float) -> Samples:
    """Solve the equation of `relaxed` for the middle of each sample."""
    ends = relaxed(values, tau, dt)
    return (ends + np.append(values[0], ends[:-1])) / 2


# In ms: over this long, a signal changes by its noise alone.
_NOISE_LAG_MS = 0.2
# An edge is this fraction of the current's range, and this many times its usual change.
_EDGE, _SHARP = 0.2, 10.0


def robust_spread(changes: Samples) -> float:
    """Return the samples' standard deviation, as if there were no spikes among them."""
    return 1.48 * float(np.median(np.abs(changes))) if len(changes) else 0.0


def noise_of(values: Samples, dt: float) -> float:
    lag = max(1, round(_NOISE_LAG_MS / dt))
    return robust_spread(values[lag:] - values[:-lag]) / np.sqrt(2)


def running_median(values: Samples, dt: float, briefest: float) -> Samples:
    """Return the values without what lasts less than `briefest` ms. Edges stay where they are."""
    from scipy.ndimage import median_filter, uniform_filter1d

    width = 2 * min(max(1, round(briefest / dt)), len(values) // 2) - 1
    # A median does not remove interference that alternates from sample to sample, as a mean does.
    means = uniform_filter1d(
        np.asarray(values, float), max(1, round(briefest / dt / 8)), mode="nearest"
    )
    return median_filter(means, width, mode="nearest")


def is_clear(
    times: Samples, spikes: SpikeTimes, before: float, after: float
) -> Bool[np.ndarray, " samples"]:
    """Return which of `times` lie neither `before` ms before nor `after` ms after any of the
    spikes."""
    return np.searchsorted(spikes, times + before) == np.searchsorted(spikes, times - after)


def edges_of(current: Samples) -> Int[np.ndarray, " edges"]:
    """Return the samples just after which the current jumps."""
    change = np.abs(current[2:] - current[:-2])
    jumps = change > max(_EDGE * np.ptp(current), _SHARP * np.median(change))
    return np.flatnonzero(jumps & ~np.append(False, jumps[:-1])) + 1
