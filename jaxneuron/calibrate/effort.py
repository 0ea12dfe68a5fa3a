"""How hard a fit searches."""

import dataclasses

from ..core.errors import InputError


@dataclasses.dataclass(frozen=True)
class Effort:
    """How hard a fit searches. Time is roughly proportional to each number.

    Attributes:
        screened: Points tried before any descent.
        starts: Descents that run as one batch.
        rounds: Between rounds the worse starts are replaced by variations of the better.
        steps: Optimiser steps per round.
        polish: Generations of a last gradient-free search on the free-running model.
        patience: Rounds without progress after which the descent ends early.
    """

    screened: int = 2048
    starts: int = 32
    rounds: int = 12
    steps: int = 10
    polish: int = 80
    patience: int = 4

    def __post_init__(self) -> None:
        if min(self.screened, self.starts, self.steps) < 1 or min(self.rounds, self.polish) < 0:
            raise InputError(f"An effort needs a point, a start and a step at least: {self}.")
