"""Sweeps that hold the same channels, and which of those is the membrane potential."""

from collections.abc import Sequence

import numpy as np

from ...core.errors import InputError
from ...core.types import Samples
from ..remarks import Remarks
from .raw import Channel, RawSweep

# So many samples of each sweep are enough to judge a channel by.
_GLIMPSE = 200_000
# In mV. A cell's voltage mostly lies in the first range, and even a model cell's in the second.
_LIVING, _POSSIBLE = (-150.0, -15.0), (-400.0, 400.0)
# An idle input stays nearer to zero than this, in mV, or moves less.
_IDLE = 5.0
# In pA. A channel that exceeds it is in the wrong unit.
_LARGEST_CURRENT = 1e7


class Channels:
    """A file's channels, each followed through the sweeps."""

    def __init__(self, sweeps: Sequence[RawSweep]) -> None:
        self.sweeps, self.first = sweeps, sweeps[0].channels

    def each(self, index: int) -> list[Channel]:
        return [sweep.channels[index] for sweep in self.sweeps]

    def glimpse(self, index: int) -> Samples:
        """Return some of its finite values."""
        thinned = [
            c._replace(values=c.values[:: len(c.values) // _GLIMPSE + 1]) for c in self.each(index)
        ]
        values = np.concatenate([channel.converted() for channel in thinned])
        return values[np.isfinite(values)]

    def varies(self, index: int) -> bool:
        values = self.glimpse(index)
        return bool(len(values) and np.ptp(values))

    def of(self, quantity: str, command: bool) -> list[int]:
        return [
            k
            for k, c in enumerate(self.first)
            if c.quantity == quantity and c.is_command == command
        ]

    def named(self, choice: int | str, quantity: str) -> int:
        for index, channel in enumerate(self.first):
            if str(choice).lower() in (str(index), channel.name.lower()):
                if channel.quantity != quantity:
                    raise InputError(f"The {channel} is not a {quantity}. Correct it with --units.")
                return index
        raise InputError(f"There is no channel {choice!r}. It has {self}.")

    def __str__(self) -> str:
        return self.listed(range(len(self.first)))

    def listed(self, indices: Sequence[int]) -> str:
        return ", ".join(f"{index}: {self.first[index]}" for index in indices)

    def currents(self) -> list[int]:
        """Return the recorded ones of plausible size."""
        sizes = {
            k: np.abs(self.glimpse(k)).max(initial=-1.0) for k in self.of("current", command=False)
        }
        return [k for k, size in sizes.items() if 0 <= size <= _LARGEST_CURRENT]

    def cells(self) -> list[int]:
        """Return the channels that look like a membrane potential: a living one's, if there are
        any."""
        living, possible = [], []
        for index in self.of("voltage", command=False):
            if not len(values := self.glimpse(index)):
                continue
            low, middle, high = np.percentile(values, [0.1, 50, 99.9])
            if _POSSIBLE[0] < low and high < _POSSIBLE[1] and max(-low, high) > _IDLE:
                if _LIVING[0] < middle < _LIVING[1]:
                    living.append(index)
                elif np.ptp(values) > _IDLE or len(self.of("voltage", command=False)) == 1:
                    possible.append(index)
        return living or possible


def choose_voltage(
    channels: Channels, choice: int | str | None, notes: Remarks, warnings: Remarks
) -> int | None:
    cells = channels.cells()
    if choice is not None:
        index = channels.named(choice, "voltage")
        notes.add(f"Voltage: {channels.first[index]}, as you chose.")
        return index
    if not cells:
        return None
    first, *others = cells
    if others:
        warnings.add(
            f"It holds {len(cells)} cells ({channels.listed(cells)}), and the first was read. "
            "Choose with --voltage-channel."
        )
    notes.add(
        f"Voltage: {channels.first[first]}" + ("." if others else ", whose unit and range fit.")
    )
    return first
