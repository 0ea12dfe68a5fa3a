"""What is compared between two networks: numbers that describe one population in one run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..network import Spikes

# The start of a run is left out of everything that takes the activity to be steady.
_SETTLING = 0.1
# In ms: the bins in which cells count as firing together, and those of the spectrum.
_TOGETHER, _BIN = 5.0, 1.0
# With fewer spikes than this in a run, only the rate says anything.
ENOUGH_SPIKES = 50
BANDS = {"slow rhythm": (2.0, 15.0), "fast rhythm": (15.0, 200.0)}
"""In Hz. Each band has at most one rhythm."""
FREQUENCIES = np.geomspace(1.0, 400.0, 241)
# The spectrum is smoothed over this share of each frequency, and over at least this many Hz.
_SMOOTHING, _LEAST_SMOOTHING = 0.08, 0.7
# So many standard errors are taken off a peak's height over its flanks.
_DOUBT = 1.5
# A peak's flanks lie within an octave of it. A broader hump has no frequency to speak of.
_FLANKS = 2 * int(np.searchsorted(FREQUENCIES, 2.0)) + 1


def _steady(spikes: Spikes) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the cells and times after the start, with times from there, and their span in ms."""
    start = _SETTLING * spikes.duration
    cells, times = spikes.events(start)
    is_within = times < spikes.duration
    return cells[is_within], times[is_within] - start, spikes.duration - start


def irregularity(spikes: Spikes) -> float | None:
    """Return the coefficient of variation of the intervals, if a fifth of the cells show one."""
    cells, _, _ = _steady(spikes)
    is_shown = len(cells) >= ENOUGH_SPIKES and np.sum(np.bincount(cells) >= 4) >= spikes.size / 5
    return spikes.irregularity(_SETTLING * spikes.duration) if is_shown else None


def synchrony(spikes: Spikes) -> float | None:
    """Return Golomb's chi of the counts in bins of 5 ms: 1 if locked, and near 0 if independent."""
    cells, times, span = _steady(spikes)
    if len(cells) < ENOUGH_SPIKES or spikes.size < 2:
        return None
    count, ratios = int(span / _TOGETHER) + 1, []
    # A volley that straddles two bins would seem looser, so the bins are laid in four ways.
    for offset in np.arange(4) / 4:
        bins = (times / _TOGETHER + offset).astype(int) % count
        _, own = np.unique(cells.astype(np.int64) * count + bins, return_counts=True)
        means = np.bincount(cells, minlength=spikes.size) / count
        each = np.sum(own.astype(float) ** 2) / count / spikes.size - np.mean(means**2)
        ratios.append(np.var(np.bincount(bins, minlength=count) / spikes.size) / (each or 1.0))
    return float(np.sqrt(np.mean(ratios)))


def _widths(span: float) -> Float[np.ndarray, " frequencies"]:
    return np.maximum(_SMOOTHING * FREQUENCIES, max(_LEAST_SMOOTHING, 1000 / span))


def spectrum(spikes: Spikes) -> Float[np.ndarray, " frequencies"]:
    """Return the power of the population's rate, in units of that of as many Poisson spikes."""
    from scipy.signal import periodogram

    _, times, span = _steady(spikes)
    counts = np.bincount((times / _BIN).astype(int), minlength=int(span / _BIN) + 1)
    hertz, power = periodogram(counts, 1000 / _BIN, ("tukey", 0.25))  # pyright: ignore[reportArgumentType]
    weights = np.exp(-0.5 * ((hertz - FREQUENCIES[:, None]) / _widths(span)[:, None]) ** 2)
    return weights @ power / weights.sum(axis=1) / (2 * max(counts.mean(), 1e-9) * _BIN / 1000)


class Peak(NamedTuple):
    frequency: float
    power: float
    clearness: float
    """The factor by which it stands above its flanks and above Poisson spikes, less chance."""


def peaks(runs: Sequence[Spikes], band: tuple[float, float]) -> list[Peak]:
    """Return the peaks in a band of the runs' mean spectrum, with the highest first."""
    from scipy.signal import find_peaks

    power, (*_, span) = np.mean([*map(spectrum, runs)], axis=0), _steady(runs[0])
    # The smoothed power is a mean of so many independent values, and so has peaks by chance.
    values = len(runs) * span / 1000 * 2 * np.sqrt(np.pi) * _widths(span)
    places, found = find_peaks(np.log(power + 1e-9), prominence=0, wlen=_FLANKS)
    clearness = np.minimum(np.exp(found["prominences"]), power[places])
    clearness /= np.exp(_DOUBT * np.sqrt(2 / values[places]))
    every = map(Peak, *(x.tolist() for x in (FREQUENCIES[places], power[places], clearness)))
    return sorted((p for p in every if band[0] <= p.frequency < band[1]), key=lambda p: -p.power)


def time_course_gap(first: Spikes, second: Spikes) -> float | None:
    """Return the largest gap between the shares of their spikes that two runs have fired so far.

    Each spike is spread over 20 ms, so that the phase of a fast rhythm does not count.
    """
    if len(first.events()[1]) < ENOUGH_SPIKES:
        return None
    shares = []
    for spikes in (first, second):
        counts, _ = np.histogram(spikes.events()[1], np.arange(spikes.duration + 1))
        shares.append(np.cumsum(np.convolve(counts, np.ones(20) / 20)) / max(counts.sum(), 1))
    return float(np.abs(shares[0] - shares[1]).max())


def cell_gap(first: Spikes, second: Spikes) -> float | None:
    """Return how far a cell's count differs between two runs, as a share of the mean count.

    A difference of one spike is forgiven, since the end of a run can cut one off.
    """
    counts = [np.bincount(own.events()[0], minlength=own.size) for own in (first, second)]
    if counts[0].sum() < ENOUGH_SPIKES:
        return None
    return float(np.maximum(np.abs(counts[0] - counts[1]) - 1, 0).mean() / counts[0].mean())
