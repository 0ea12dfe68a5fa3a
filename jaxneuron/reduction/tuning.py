"""Moving each type's threshold until the copy fires as the original did in its training runs.

A fit sees a few dozen cells, one at a time. Where cells seldom reach threshold, an error of a
fraction of a millivolt there still doubles their rate, and only the whole network shows it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..core.types import Progress
from .building import Builder
from .description import Training

# In mV: the move that measures a slope, the move that is expected, and the most in one round.
_PROBE, _EXPECTED, _LONGEST_MOVE = 0.4, 1.0, 1.5
_ROUNDS, _SHARES = 3, (1.0, 0.5)
# Besides its Poisson error, a count is uncertain by this share and by so many spikes.
_SHARE, _SPIKES = 0.05, 3.0
# The run nearest the network's own drive counts this much more, as it does in the verdict.
_OWN_DRIVE = 1.7
# A copy is good if no error is over the first. It is far better with this share of their squares.
_GOOD, _FAR_BETTER = 2.0, 0.6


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

    wanted = _stabilised(np.concatenate([by_type(run.spikes.numbers) for run in runs]))
    nearest = min(runs, key=lambda run: abs(run.drive - 1))
    weights = np.repeat(
        [_OWN_DRIVE if run is nearest else 1.0 for run in runs], len(described.types)
    )

    def errors(shifts: np.ndarray, seed: int) -> np.ndarray:
        counts = []
        for network in networks:
            moved = builder.shifted(network, dict(zip(numbers, shifts, strict=True)))
            spikes = moved.simulate(duration, seed=seed, throw=False).spikes
            populations = described.populations.items()
            counts.append(
                by_type(np.concatenate([c[spikes[n].events()[0]] for n, c in populations]))
            )
        return np.append(
            weights * (_stabilised(np.concatenate(counts)) - wanted), shifts / _EXPECTED
        )

    shifts, best = np.zeros(len(numbers)), np.zeros(len(weights))
    for number in range(_ROUNDS if numbers else 0):
        report("tuning thresholds", number / _ROUNDS)
        now, probes = errors(shifts, seed + number), _PROBE * np.eye(len(numbers))
        rises = [
            errors(shifts + x, seed + number) - errors(shifts - x, seed + number) for x in probes
        ]
        move = np.linalg.lstsq(np.transpose(rises) / (2 * _PROBE), -now)[0]
        move *= min(1.0, _LONGEST_MOVE / (np.abs(move).max() or 1.0))
        tried = [(errors(shifts + x * move, seed + number), shifts + x * move) for x in _SHARES]
        best, shifts = min([(now, shifts), *tried], key=lambda pair: pair[0] @ pair[0])
        # A gain of less than one standard error is not worth another round.
        if now @ now - best @ best < 1:
            break
    best[: len(weights)] /= weights
    return Tuned(builder, dict(zip(numbers, shifts.tolist(), strict=True)), best)
