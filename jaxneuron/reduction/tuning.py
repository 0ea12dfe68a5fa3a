"""Moving each type's threshold until the copy fires as the original did in its training runs.

A fit sees a few dozen cells, one at a time. Where cells seldom reach threshold, an error of a
fraction of a millivolt there still doubles their rate, and only the whole network shows it.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.types import Progress
from .building import Builder
from .description import Training

# In mV: the move that measures a slope, the move that is expected, and the most in one round.
_PROBE, _EXPECTED, _LONGEST_MOVE = 0.4, 1.0, 1.5
_ROUNDS, _SHARES, _SEEDS = 3, (1.0, 0.5), 6
# A move is made only if it lowers the sum of the squared errors by more than chance would.
_BY_CHANCE = 2.0
# Besides its Poisson error, a count is uncertain by this share and by so many spikes.
_SHARE, _SPIKES = 0.05, 3.0
# A run this near the network's own drive counts this much more, as it does in the verdict.
_NEAR, _OWN_DRIVE = 0.1, 1.7
# A copy is good if no error is over the first. It is far better with this share of their squares.
_GOOD, _FAR_BETTER = 2.5, 0.6


class Tuned(NamedTuple):
    builder: Builder
    shifts: dict[int, float]
    """The mV by which to raise the threshold of each fitted type."""
    errors: Float[np.ndarray, " errors"]
    """What is left in each type's count in each run, and then each shift, in standard errors."""

    @property
    def is_good(self) -> bool:
        return bool(np.all(np.abs(self.errors) <= _GOOD))

    def is_far_better_than(self, other: "Tuned") -> bool:
        return self.errors @ self.errors < _FAR_BETTER * other.errors @ other.errors


def _stabilised(counts: Float[np.ndarray, " counts"]) -> Float[np.ndarray, " counts"]:
    """Return the counts on a scale on which each is uncertain by 1."""
    return 2 / _SHARE * np.arcsinh(_SHARE * np.sqrt(counts + _SPIKES**2))


def tuned(
    builder: Builder, runs: Sequence[Training], duration: float, seed: int, report: Progress
) -> Tuned:
    """Find the shifts by the method of Gauss and Newton, with slopes from pairs of runs."""
    described, numbers = builder.survey.network, list(builder.fitted)
    networks = [builder.network(run.drive, played=run.played) for run in runs]

    def by_type(cells: np.ndarray) -> np.ndarray:
        return np.bincount(builder.types[cells], minlength=len(described.types))

    def counts(shifts: np.ndarray, seeds: range) -> Float[np.ndarray, "seeds counts"]:
        moved = [builder.shifted(own, dict(zip(numbers, shifts, strict=True))) for own in networks]
        found = []
        for each, network in itertools.product(seeds, moved):
            spikes = network.simulate(duration, seed=each, throw=False).spikes
            cells = [own[spikes[name].events()[0]] for name, own in described.populations.items()]
            found.append(by_type(np.concatenate(cells)))
        return _stabilised(np.reshape(found, (len(seeds), -1)))

    report("tuning thresholds", 0.0)
    shifts, wanted = np.zeros(len(numbers)), [by_type(run.spikes.numbers) for run in runs]
    wanted, first = _stabilised(np.concatenate(wanted)), counts(shifts, range(seed, seed + _SEEDS))
    # The original is taken to vary from run to run as the copy does, and that is not to be fitted.
    deviations = np.sqrt(1 + first.var(axis=0, ddof=1))
    seeds = range(seed, seed + (_SEEDS // 2 if np.ptp(first, axis=0).any() else 1))
    by_run = [_OWN_DRIVE if abs(run.drive - 1) < _NEAR else 1.0 for run in runs]
    weights = np.append(np.repeat(by_run, len(described.types)), np.ones(len(numbers)))

    def errors(shifts: np.ndarray, found: np.ndarray | None = None) -> np.ndarray:
        found = counts(shifts, seeds) if found is None else found
        return weights * np.append((found.mean(axis=0) - wanted) / deviations, shifts / _EXPECTED)

    now = errors(shifts, first)
    for number in range(_ROUNDS):
        if not numbers or now @ now <= _BY_CHANCE:
            break
        rises = [errors(shifts + x) - errors(shifts - x) for x in _PROBE * np.eye(len(numbers))]
        move = np.linalg.lstsq(np.transpose(rises) / (2 * _PROBE), -now)[0]
        move *= min(1.0, _LONGEST_MOVE / (np.abs(move).max() or 1.0))
        tried = [(errors(shifts + x * move), shifts + x * move) for x in _SHARES]
        best, moved = min(tried, key=lambda pair: pair[0] @ pair[0])
        if now @ now - best @ best <= _BY_CHANCE:
            break
        now, shifts = best, moved
        report("tuning thresholds", (number + 1) / _ROUNDS)
    return Tuned(builder, dict(zip(numbers, shifts.tolist(), strict=True)), now / weights)
