"""What a network run returns, and measures of it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..core.checks import positive, steps_within
from ..core.errors import InputError, optional_import
from ..solve.trace import concrete
from ..system.files import PathLike
from .engine.request import End
from .wiring import Values

if TYPE_CHECKING:
    import neo
    import pandas
    from matplotlib.figure import Figure

# After this many times its `memory`, a spike has faded from a snapshot.
_FADED = 5


class Spikes(eqx.Module):
    """A population's spikes in the order they happened, to within one step.

    Attributes:
        cells: The index of each spike's cell, padded with -1.
        times: Its time in ms, padded with infinity. Gradients flow through these.
        count: How many spikes there were.
        began: When the run began, in ms: 0 unless it went on from another.
        size: The number of cells in the population.
        duration: Of the run, in ms.
    """

    cells: Int[Array, " room"]
    times: Float[Array, " room"]
    count: Int[Array, ""]
    size: int = eqx.field(static=True)
    duration: float = eqx.field(static=True)
    began: float = eqx.field(static=True, default=0.0)
    _surrogate_count: Float[Array, " cells"] | None = None

    @property
    def counts(self) -> Float[Array, "*batch cells"]:
        """The number of each cell's spikes, as floats. Under a surrogate they have a gradient."""

        def counted(cells: Int[Array, " room"]) -> Float[Array, " cells"]:
            return jnp.zeros(self.size).at[cells].add(1.0, mode="drop", wrap_negative_indices=False)

        # A loss that reads only these leaves the log of spikes out of the compiled program.
        if self._surrogate_count is not None:
            return self._surrogate_count
        return jnp.vectorize(counted, signature="(room)->(cells)")(self.cells)

    def events(self, start: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells and times of the spikes from `start` ms on, without padding."""
        count = int(concrete(self.count, "A measure of a network's spikes", "spikes.times"))
        times = concrete(self.times, "A measure of a network's spikes", "spikes.times")[:count]
        cells = np.asarray(self.cells)[:count]
        return cells[times >= start], times[times >= start]

    def trains(self) -> list[np.ndarray]:
        """Return each cell's spike times."""
        cells, times = self.events()
        order = np.argsort(cells, kind="stable")
        return np.split(times[order], np.cumsum(np.bincount(cells, minlength=self.size))[:-1])

    def first_times(self) -> Float[np.ndarray, " cells"]:
        """Return each cell's first spike time, or infinity."""
        first = np.full(self.size, np.inf)
        np.minimum.at(first, *self.events())
        return first

    def mean_rate(self, start: float = 0.0) -> float:
        """Spikes per cell and second from `start` ms on."""
        _, times = self.events(start)
        span = self.began + self.duration - max(start, self.began)
        if span <= 0:
            raise InputError(f"The run ends before {start:g} ms, so it has no rate from then on.")
        return 1000 * len(times) / self.size / span

    def population_rate(self, width: float = 5.0) -> tuple[np.ndarray, np.ndarray]:
        """Return the centres of bins of `width` ms, and the rate per cell in Hz in each.

        Only whole bins are given. A run shorter than `width` makes one bin of its own length.
        """
        width = min(positive("width", width), self.duration)
        edges = self.began + np.arange(steps_within(self.duration, width) + 1) * width
        _, times = self.events()
        counts, _ = np.histogram(times, edges)
        return edges[1:] - width / 2, counts * 1000 / width / self.size

    def coherence(self, width: float = 1.0, start: float = 0.0) -> float:
        """Wang and Buzsaki's kappa: how often pairs share bins of `width` ms; 1 is locked."""
        cells, times = self.events(start)
        bins, cells = np.divmod(
            np.unique((times // width).astype(np.int64) * self.size + cells), self.size
        )
        weights = 1 / np.sqrt(np.bincount(cells)[cells])
        shared = np.sum(np.bincount(bins, weights) ** 2) - np.sum(weights**2)
        return float(shared / max(self.size * (self.size - 1), 1))

    def irregularity(self, start: float = 0.0) -> float:
        """Return the intervals' coefficient of variation, averaged over cells with three or
        more."""
        intervals = [np.diff(train[train >= start]) for train in self.trains()]
        variations = [np.std(own, ddof=1) / np.mean(own) for own in intervals if len(own) >= 3]
        if not variations:
            raise InputError(f"No cell fired four times from {start:g} ms on.")
        return float(np.mean(variations))

    def wave_speed(self) -> float:
        """Cells per ms of a wave from cell 0 along a chain; 0 if it fails to get through."""
        return wave_speed(self.first_times())

    def snapshot(self, time: float, memory: float = 10.0) -> np.ndarray:
        """Return a square lattice at `time` ms: 1 where a cell has just fired, fading over
        `memory` ms."""
        side = math.isqrt(self.size)
        if side * side != self.size:
            raise InputError(f"A snapshot needs a square number of cells, not {self.size}.")
        cells, times = self.events(time - _FADED * memory)
        latest = np.full(self.size, -np.inf)
        np.maximum.at(latest, cells[times <= time], times[times <= time])
        return np.exp((latest - time) / memory).reshape(side, side)

    def plot(self) -> Figure:
        """Draw the raster and the population rate."""
        from ..report.networks import rasters

        return rasters({"": self})

    def plot_snapshots(self, times: Sequence[float]) -> Figure:
        """Draw the lattice at each of `times` ms."""
        from ..report.networks import snapshots

        return snapshots(self, times)

    def animate(self, path: PathLike, every: float = 5.0) -> None:
        """Write the lattice as a GIF with a frame every `every` ms."""
        from ..report.networks import animation

        animation(self, path, every)


def wave_speed(first_times: np.ndarray) -> float:
    """Return the wave's speed in the middle of the chain, clear of the kick and the far edge."""
    cells = np.arange(len(first_times) // 4, len(first_times) * 9 // 10)
    if (
        len(cells) < 2
        or not np.isfinite(first_times[cells]).all()
        or np.ptp(first_times[cells]) == 0
    ):
        return 0.0
    ms_per_cell, _ = np.polyfit(cells, first_times[cells], 1)
    return float(1 / ms_per_cell)


class Activity(eqx.Module):
    """The result of `Network.simulate`.

    Attributes:
        time: Sample times in ms.
        voltage: By population, (recorded cells, samples) in mV.
        spikes: By population.
        status: 0 unless the run failed.
        recorded: By population and name, (recorded cells, samples).
        end: The whole state at the end. Pass it to `simulate` as `start` to go on.
        weights: By projection, at the end. Learned ones follow the order of `Network.edges`.
    """

    time: Float[Array, " samples"]
    voltage: dict[str, Float[Array, "cells samples"]]
    spikes: dict[str, Spikes]
    status: Int[Array, ""]
    recorded: dict[str, dict[str, Float[Array, "cells samples"]]] | None = None
    end: End | None = eqx.field(default=None, repr=False)
    weights: dict[str, Values] | None = None

    def plot(self) -> Figure:
        """Draw every population's raster and rate."""
        from ..report.networks import rasters

        return rasters(self.spikes)

    def to_pandas(self) -> pandas.DataFrame:
        """Return a row for each spike, in order of time: `population`, `cell` and `time_ms`."""
        library, tables = optional_import("pandas", "pandas"), []
        for name, spikes in self.spikes.items():
            cells, times = spikes.events()
            tables.append(library.DataFrame({"population": name, "cell": cells, "time_ms": times}))
        if not tables:
            return library.DataFrame(columns=["population", "cell", "time_ms"])
        return library.concat(tables).sort_values("time_ms", kind="stable", ignore_index=True)

    def to_neo(self) -> neo.Block:
        """Return one segment, whose trains are annotated with `population` and `cell`."""
        library = optional_import("neo", "neo")
        trains, segment, block = [], library.Segment(), library.Block()
        for name, spikes in self.spikes.items():
            _, times = spikes.events()
            # Latency can date a spike past the end, and rounding before the start.
            first = float(times.min(initial=spikes.began))
            last = float(times.max(initial=spikes.began + spikes.duration))
            trains += [
                library.SpikeTrain(
                    own.astype(float), last, "ms", t_start=first, population=name, cell=cell
                )
                for cell, own in enumerate(spikes.trains())
            ]
        segment.spiketrains = trains
        block.segments.append(segment)
        return block
