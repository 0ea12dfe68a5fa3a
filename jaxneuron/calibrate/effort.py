"""How hard a fit searches."""

from __future__ import annotations

import dataclasses

from ..core.errors import InputError
from ..solve.batching import Devices

# An estimate of what a point holds for each ms of data: a few float32 arrays, and copies of them.
_BYTES_PER_MS = 64


@dataclasses.dataclass(frozen=True)
class Effort:
    """How hard a fit searches. Time is roughly proportional to each number.

    Attributes:
        screened: Points tried before any descent.
        starts: Descents that run as one batch.
        rounds: Between rounds the worse starts are replaced by variations of the better.
        steps: Optimiser steps per round.
        polish: Generations of a last gradient-free search on the free-running model. A model
            without a reset also explores in this way before its descent, for about twice as many.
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


def widened(effort: Effort, devices: Devices, data_ms: float) -> Effort:
    """With as many more starts and screened points as accelerators can take side by side."""
    if devices[0].platform == "cpu":
        return effort
    # A start's segments and slopes about fill one multiprocessor of a GPU. A TPU tells no such
    # number, and gets a CPU's batch for each device.
    starts = sum(getattr(device, "core_count", effort.starts) for device in devices)
    memory = sum((device.memory_stats() or {}).get("bytes_limit", 0) for device in devices)
    affordable = memory / (effort.screened * data_ms * _BYTES_PER_MS)
    factor = max(int(min(starts / effort.starts, affordable)), 1)
    return dataclasses.replace(
        effort, screened=factor * effort.screened, starts=factor * effort.starts
    )
