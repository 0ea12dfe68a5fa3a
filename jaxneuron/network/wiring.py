"""A projection's synapses, and the tables through which each device reaches its own."""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..core.checks import ROUNDING
from ..core.component import Parameter, is_traced
from ..core.errors import InputError
from .parts import Projection, checked_indices, fixed_numbers
from .rules import Ends

# Each source keeps one row while padding leaves the table at most this many times too large.
_MOST_PADDING = 4


class Table(NamedTuple):
    """Arrays that start with an axis of devices. Padding points at a target past the last."""

    source: Int[np.ndarray, "devices rows"] | None
    """The source of each row; None where row k is source k."""
    target: Int[np.ndarray, "devices rows width"]
    """Counted within the device's share of the population."""
    synapse: Int[np.ndarray, "devices rows width"] | None
    """Index into per-synapse weights, or None if there is one weight."""
    delay: Float[np.ndarray, "devices ..."]
    """In steps; of shape (devices,) if all are equal."""


@dataclasses.dataclass(frozen=True, eq=False)
class Wiring:
    source: str
    target: str
    site: str
    """The synapse's name on the target cell."""
    source_count: int
    target_count: int
    sources: np.ndarray
    targets: np.ndarray
    delays: np.ndarray
    longest_latency: float = 0.0
    """In ms: the room that is left for the sources' latency."""

    @functools.cached_property
    def _tables(self) -> dict[tuple[float, int, bool, int | None], Table]:
        return {}

    def table(self, dt: float, devices: int, per_synapse: bool, width: int | None = None) -> Table:
        """Rows of one source's synapses. Long rows are split, so padding never dominates."""
        key = (dt, devices, per_synapse, width)
        if key not in self._tables:
            self._tables.clear()
            self._tables[key] = self._build(*key)
        return self._tables[key]

    def steps(self, dt: float) -> np.ndarray:
        steps = self.delays / dt
        return np.where(np.abs(steps - np.round(steps)) < ROUNDING, np.round(steps), steps)

    def _build(self, dt: float, devices: int, per_synapse: bool, width: int | None) -> Table:
        count, share = self.source_count, math.ceil(self.target_count / devices)
        group = (self.targets // share).astype(np.int64) * count + self.sources
        order = np.argsort(group, kind="stable")
        group = group[order]
        degree = np.bincount(group, minlength=devices * count)
        widest, usual = max(int(degree.max()), 1), len(group) / max(np.count_nonzero(degree), 1)
        whole = width is None and widest * count <= _MOST_PADDING * (len(group) + count)
        width = width or (widest if whole else max(1, math.ceil(usual)))
        rows = np.ones_like(degree) if whole else -(-degree // width)
        rows = rows.reshape(devices, count)
        first_row = (np.cumsum(rows, axis=1) - rows).ravel()
        rank = np.arange(len(group)) - (np.cumsum(degree) - degree)[group]
        height = max(int(rows.sum(axis=1).max()), 1)
        place = (group // count * height + first_row[group]) * width + rank

        def laid_out(values: np.ndarray, fill: float, dtype: type) -> np.ndarray:
            table = np.full(devices * height * width, fill, dtype)
            table[place] = values
            return table.reshape(devices, height, width)

        steps = self.steps(dt)
        return Table(
            None if whole else laid_out(self.sources[order], 0, np.int32)[..., 0],
            laid_out(self.targets[order] % share, share, np.int32),
            laid_out(order, 0, np.int32) if per_synapse else None,
            laid_out(steps[order], 0, float) if steps.ndim else np.full(devices, steps),
        )


def wire(projection: Projection, site: str, ends: Ends) -> tuple[Wiring, Parameter]:
    """The checked synapses of a projection, and their weights."""
    connect, entries, shape = projection.connect, None, (ends.sources, ends.targets)
    if to_pairs := getattr(connect, "tocoo", None):
        matrix = to_pairs()
        if matrix.shape != shape:
            raise InputError(f"Its matrix has the shape {matrix.shape}, not {shape}.")
        sources, targets, entries = matrix.row, matrix.col, matrix.data
    elif callable(connect):
        sources, targets = connect(ends)
    else:
        raise InputError("connect must be a rule, such as random(0.1), or a sparse matrix.")
    sources = checked_indices("Its sources", sources, ends.sources)
    targets = checked_indices("Its targets", targets, ends.targets)
    if len(sources) != len(targets):
        raise InputError(f"It has {len(sources)} sources but {len(targets)} targets.")
    weights = per_synapse("weight", projection.weight, len(sources))
    delays = per_synapse("delay", fixed_numbers("Its delays", projection.delay), len(sources))
    if np.any(delays < 0):
        raise InputError(f"A delay cannot be negative, but one is {delays.min():g} ms.")
    if entries is not None:
        weights = per_synapse("weight", weights * entries, len(sources))
    wiring = Wiring(
        projection.source, projection.target, site, *shape, sources, targets, np.asarray(delays)
    )
    return wiring, weights


def per_synapse(name: str, values: Parameter, count: int) -> Parameter:
    if not is_traced(values):
        values = fixed_numbers(f"Its {name}", values)
        if not np.isfinite(values).all():
            raise InputError(f"Its {name} holds NaN or infinity.")
    if np.shape(values) not in ((), (count,)):
        raise InputError(
            f"Its {name} has the shape {np.shape(values)}, but it has {count} synapses."
        )
    return values
