"""Projections between two groups, gathered into one table of synapses."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PyTree

from ...core.checks import ROUNDING
from ...core.component import Parameter
from ...core.numerics import Tree, as_array, numpy_for
from ...solve.events import looked_up
from ..distributions import AbstractDistribution
from ..wiring import Piece, Values, Wiring
from .layout import Divided, Member, ShardLayout
from .tables import Entries, Fields, Table, largest_anywhere, local_devices, on_devices, tabulate

# Choosing among this many is faster than looking one up.
_FEW_WEIGHTS = 10
# In a larger table the memory matters more.
_MOST_COPIED = 2**24


class PlacedProjection(NamedTuple):
    """A projection, placed between its groups."""

    name: str
    wiring: Wiring
    weights: Values
    source: Member
    target: Member
    sites: tuple[str, ...]
    """For each of its wiring's sites, the synapse that holds the state."""
    edition: Parameter = 0.0
    """Tells its weights from equal ones that were set at another time."""

    @property
    def is_drawn(self) -> bool:
        return isinstance(self.weights, AbstractDistribution)

    @property
    def is_listed(self) -> bool:
        """Whether it has an array of weights."""
        return not isinstance(self.weights, AbstractDistribution) and np.ndim(self.weights) > 0

    @property
    def flight_keys(self) -> dict[str, str]:
        """Its sites, by the names under which an `End` keeps the spikes on their way there."""
        if len(self.sites) == 1:
            return {self.name: self.sites[0]}
        both = zip(self.wiring.sites, self.sites, strict=True)
        return {f"{self.name} to {own}": site for own, site in both}

    def pieces(self, held: range) -> Iterator[Piece]:
        """Yield the projection's synapses onto at least these cells of the target group."""
        wiring, offset = self.wiring, self.target.offset
        has_listed_delays = not isinstance(wiring.delays, AbstractDistribution) and np.ndim(
            wiring.delays
        )
        is_listed = self.is_listed or has_listed_delays or np.ndim(wiring.site_numbers)
        if is_listed or (self.is_drawn and not wiring.is_drawn):
            return wiring.pieces()
        return wiring.pieces(range(held.start - offset, held.stop - offset))


def in_steps(delays: Parameter, dt: float) -> np.ndarray:
    """A delay that only rounding keeps from a whole number of steps is that number."""
    steps = np.asarray(delays, float) / dt
    nearest = np.round(steps)
    return np.where(np.abs(steps - nearest) <= ROUNDING * np.maximum(nearest, 1), nearest, steps)


def shortest_delay(wiring: Wiring, dt: float) -> int:
    """Return the projection's shortest delay in whole steps."""
    delays = wiring.delays
    least = delays.low if isinstance(delays, AbstractDistribution) else np.min(delays, initial=1e6)
    return math.floor(in_steps(least, dt))


def smallest_type(count: int) -> type[np.integer]:
    """Return the smallest integer type that holds the numbers up to `count`."""
    return np.uint8 if count < 2**8 else np.uint16 if count < 2**16 else np.int32


class Synapses(eqx.Module):
    """A table of synapses by source, which leaves out what is the same for all."""

    table: Divided[Table]
    weights: Float[Array, " given"]
    """Every projection's, end to end: one, an array, or 1 for those that were drawn."""
    delay: Parameter
    """In steps, where the table has none."""

    def _field(self, name: str, rows: Int[Array, " rows"] | None) -> Array:
        values = self.table.own.fields[name]
        return values if rows is None else looked_up(values, rows)

    def columns(self, rows: Int[Array, " rows"] | None = None) -> Int[Array, "rows width"]:
        """Return the site times the shard, plus the cell on this device; past all that if blank."""
        return self._field("column", rows).astype(jnp.int32)

    def weights_of(self, rows: Int[Array, " rows"] | None = None) -> Float[Array, "..."]:
        fields, given = self.table.own.fields, self.weights[0]
        if "given" in fields:
            which = self._field("given", rows).astype(jnp.int32)
            is_short = len(self.weights) <= _FEW_WEIGHTS
            for k in range(1, len(self.weights) - 1 if is_short else 0):
                given = jnp.where(which == k, self.weights[k], given)
            given = given if is_short else looked_up(self.weights, which)
        return given * self._field("drawn", rows).astype(float) if "drawn" in fields else given

    def with_weights_in_rows(self) -> "Synapses":
        """Return them with any listed weights copied into the table, which saves each a look-up."""
        table = self.table.own
        if len(self.weights) <= _FEW_WEIGHTS or math.prod(table.shape) > _MOST_COPIED:
            return self
        fields = {name: values for name, values in table.fields.items() if name != "given"}
        table = Table(table.first, fields | {"drawn": self.weights_of()})
        return Synapses(Divided(table), jnp.ones(1), self.delay)

    def delays_of(self, rows: Int[Array, " rows"] | None = None) -> Float[Array, "..."]:
        is_listed = "delay" in self.table.own.fields
        return self._field("delay", rows) if is_listed else jnp.asarray(self.delay)


class Bundle(NamedTuple):
    projections: Sequence[PlacedProjection]
    dt: float
    mesh: Mesh | None

    @property
    def source(self) -> ShardLayout:
        return self.projections[0].source.layout

    @property
    def target(self) -> ShardLayout:
        return self.projections[0].target.layout

    @property
    def sites(self) -> tuple[str, ...]:
        return tuple(sorted({site for projection in self.projections for site in projection.sites}))

    @property
    def blank_column(self) -> np.ndarray:
        count = len(self.sites) * self.target.shard
        return np.asarray(count, smallest_type(count))

    def cached(self, build: Callable[["Bundle"], Tree]) -> Tree:
        """Return `build(self)`, and keep it for a next run that differs only in the weights."""
        forms = [
            (s.source, s.target, s.sites, s.weights if s.is_drawn else s.is_listed)
            for s in self.projections
        ]
        others = [projection.wiring for projection in self.projections[1:]]
        key = build, self.dt, self.mesh, jnp.result_type(float), *others, *forms
        kept: dict[Hashable, PyTree] = self.projections[0].wiring.laid_out
        if key not in kept:
            kept.clear()
            kept[key] = build(self)
        return kept[key]

    def placed(
        self, projection: PlacedProjection, targets: np.ndarray, site_numbers: Parameter
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the device and the column of the synapses onto these cells of its population."""
        shard = self.target.shard
        devices = (targets + projection.target.offset) // shard
        sites = np.array([*map(self.sites.index, projection.sites)], np.int32)[site_numbers]
        return devices, targets + projection.target.offset + (sites - devices) * shard

    def _given(self) -> list[Parameter]:
        return [as_array(1.0 if s.is_drawn else s.weights).reshape(-1) for s in self.projections]

    def _common_delay(self) -> np.ndarray | None:
        delays = [projection.wiring.delays for projection in self.projections]
        if any(isinstance(delay, AbstractDistribution) or np.ndim(delay) for delay in delays):
            return None
        return in_steps(delays[0], self.dt) if len(set(map(float, delays))) == 1 else None  # pyright: ignore[reportArgumentType]

    def _blanks(self) -> Fields:
        blanks, count = {"column": self.blank_column}, sum(map(len, self._given()))
        if count > 1 and not all(projection.is_drawn for projection in self.projections):
            blanks["given"] = np.zeros((), smallest_type(count))
        if any(projection.is_drawn for projection in self.projections):
            blanks["drawn"] = np.zeros((), np.float32)
        if self._common_delay() is None:
            blanks["delay"] = np.zeros((), jnp.result_type(float))
        return blanks

    def _entries(
        self, projection: PlacedProjection, piece: Piece, first_given: int, wanted: Fields
    ) -> Entries:
        devices, columns = self.placed(
            projection, piece.targets, piece.site_numbers(projection.wiring)
        )

        def fields() -> Fields:
            found: dict[str, Parameter] = {"column": columns}
            if "given" in wanted:
                own = piece.first + np.arange(len(columns)) if projection.is_listed else 0
                found["given"] = first_given + own
            if "drawn" in wanted:
                found["drawn"] = piece.weights(projection.weights) if projection.is_drawn else 1.0
            if "delay" in wanted:
                found["delay"] = in_steps(piece.delays(projection.wiring.delays), self.dt)
            return found

        return Entries(devices, piece.sources + projection.source.offset, fields)

    def _table(self) -> tuple[Table, float]:
        blanks, local, shard = self._blanks(), local_devices(self.mesh), self.target.shard
        held = range(local[0] * shard, (local[-1] + 1) * shard)
        firsts = np.cumsum([0, *map(len, self._given())])

        def pieces() -> Iterator[Entries]:
            for projection, first in zip(self.projections, firsts, strict=False):
                for piece in projection.pieces(held):
                    yield self._entries(projection, piece, int(first), blanks)

        tables = tabulate(pieces, self.source.size, blanks, self.mesh)
        longest = self._common_delay()
        if longest is None:
            longest = np.max([np.max(table.fields["delay"]) for table in tables])
        return on_devices(tables, self.mesh), float(
            largest_anywhere(np.asarray(longest), self.mesh)
        )

    def synapses(self) -> tuple[Synapses, float]:
        """Return all the bundle's synapses, and their longest delay in steps."""
        (table, longest), given = self.cached(Bundle._table), self._given()
        # The weight of a blank is looked up too, even if there is no synapse at all.
        weights = numpy_for(given).concatenate([*given, as_array([0.0])])
        return Synapses(Divided(table), weights, as_array(longest)), longest
