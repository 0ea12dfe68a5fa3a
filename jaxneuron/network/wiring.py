"""A projection's synapses. Those of a built-in rule are made when needed, and never stored."""

import dataclasses
import functools
import math
import zlib
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int, PyTree

from ..core.component import Parameter, is_traced
from ..core.errors import InputError
from .distributions import AbstractDistribution
from .parts import PerSynapse, Projection, checked_indices, fixed_numbers
from .rules import PIECE, Edges, Ends, LocalRule

Values: TypeAlias = Parameter | AbstractDistribution
"""One number, one for each synapse, or where to draw them from."""
# These tell a projection's streams of random numbers apart.
_PAIRS, _WEIGHTS, _DELAYS = range(3)


class Side(NamedTuple):
    """The cells at one end of a projection."""

    population: str
    size: int
    """Of the whole population."""
    cells: Int[np.ndarray, " cells"] | None
    """The part of it that is meant, or None for all."""

    @property
    def number(self) -> int:
        return self.size if self.cells is None else len(self.cells)

    def in_population(self, indices: np.ndarray) -> np.ndarray:
        return indices if self.cells is None else self.cells[indices]

    def in_part(self, cells: np.ndarray) -> np.ndarray:
        """Return the place of each of the population's `cells` among those meant, or -1."""
        if self.cells is None:
            return cells
        places = np.full(self.size, -1)
        places[self.cells] = np.arange(len(self.cells))
        return places[cells]


class Piece(NamedTuple):
    """Some of a projection's synapses, with cells numbered as in their whole populations."""

    sources: Int[np.ndarray, " synapses"]
    targets: Int[np.ndarray, " synapses"]
    entropy: tuple[int, ...]
    """Whatever is drawn for these synapses follows from it."""
    first: int
    """The number of its first synapse in the projection, if no piece was left out."""

    def _drawn(self, values: Values, stream: int) -> Parameter:
        if isinstance(values, AbstractDistribution):
            return values.draw(np.random.default_rng([*self.entropy, stream]), len(self.sources))
        return values[self.first : self.first + len(self.sources)] if np.ndim(values) else values

    def site_numbers(self, wiring: "Wiring") -> Parameter:
        return self._drawn(wiring.site_numbers, _PAIRS)

    def weights(self, values: Values) -> Parameter:
        return self._drawn(values, _WEIGHTS)

    def delays(self, values: Values) -> Parameter:
        return self._drawn(values, _DELAYS)


@dataclasses.dataclass(frozen=True, eq=False)
class Wiring:
    source: Side
    target: Side
    sites: tuple[str, ...]
    """The names on the target cell of the synapses that it reaches. Most projections have one."""
    rule: LocalRule | Edges
    entropy: tuple[int, int]
    delays: Values = 0.0
    longest_latency: float = 0.0
    """In ms: the room that is left for the sources' latency."""
    adds_synapse: bool = False
    """Whether it gave the target's model that synapse."""
    is_drawn: bool = False
    """Whether its weights or delays came from a distribution, which ties them to its sections."""
    site_numbers: Int[np.ndarray, "..."] | int = 0
    """Which of the `sites` each synapse reaches, or all of them do."""

    @functools.cached_property
    def laid_out(self) -> dict[Hashable, PyTree]:
        """The latest tables that began with this projection, for the next run to use again."""
        return {}

    def ends(self, section: int = 0) -> Ends:
        source, target = self.source, self.target
        rng = np.random.default_rng([*self.entropy, *([section, _PAIRS] if section else [])])
        is_within = source.population == target.population
        if is_within and not (source.cells is None and target.cells is None):
            overlap = source.in_part(target.in_population(np.arange(target.number)))
            is_same = np.array_equal(overlap, np.arange(source.number))
            return Ends(source.number, target.number, is_same, rng, overlap)
        return Ends(source.number, target.number, is_within, rng)

    def _made(self, wanted: range | None) -> Iterator[tuple[int, Iterator[Edges]]]:
        """Yield each section's number and pieces, unless it has no target in `wanted`."""
        count = self.target.number
        if not isinstance(self.rule, LocalRule):
            yield 0, _cut(self.rule)
        elif wanted is None and not (self.rule.is_random or self.is_drawn):
            # A rule without chance has an order that arrays of weights rely on.
            yield 0, _cut(self.rule(self.ends()))
        else:
            size = math.ceil(self.rule.section / max(self.rule.indegree(self.ends()), 1))
            for number, first in enumerate(range(0, count, size)):
                section = range(first, min(first + size, count))
                cells = self.target.in_population(np.arange(section.start, section.stop))
                if wanted is None or np.any((cells >= wanted.start) & (cells < wanted.stop)):
                    yield number, self.rule.pieces(self.ends(number), section)

    def pieces(self, wanted: range | None = None) -> Iterator[Piece]:
        """Yield all the synapses in order, or in any order at least those onto `wanted`."""
        first = 0
        for section, made in self._made(wanted):
            for number, (sources, targets) in enumerate(made):
                yield Piece(
                    self.source.in_population(sources).astype(np.int32, copy=False),
                    self.target.in_population(targets).astype(np.int32, copy=False),
                    (*self.entropy, section, number + 1),
                    first,
                )
                first += len(sources)

    @functools.cached_property
    def count(self) -> int:
        return sum(len(piece.sources) for piece in self.pieces())

    @functools.cached_property
    def checksum(self) -> int:
        sources, targets = self.edges()
        delays = np.broadcast_to(self.every_delay().astype(np.float32), sources.shape)
        return zlib.crc32(sources.tobytes() + targets.tobytes() + delays.tobytes())

    def edges(self) -> Edges:
        sources, targets, *_ = zip(*self.pieces(), strict=True)
        return np.concatenate(sources), np.concatenate(targets)

    def every_weight(self, weights: Values) -> Parameter:
        """Return `weights`, drawn if need be."""
        if not isinstance(weights, AbstractDistribution):
            return weights
        return np.concatenate([piece.weights(weights) for piece in self.pieces()])

    def every_delay(self) -> Float[np.ndarray, "..."]:
        if not isinstance(self.delays, AbstractDistribution):
            return np.asarray(self.delays)
        return np.concatenate([piece.delays(self.delays) for piece in self.pieces()])


def _cut(edges: Edges) -> Iterator[Edges]:
    sources, targets = edges
    for first in range(0, max(len(sources), 1), PIECE):
        yield sources[first : first + PIECE], targets[first : first + PIECE]


def _from_matrix(matrix: Parameter, shape: tuple[int, int]) -> tuple[Edges, Parameter]:
    if not hasattr(matrix, "tocoo") and not is_traced(matrix):
        if np.ndim(matrix) != 2:
            raise InputError("connect must be a rule, such as random(0.1), or a matrix.")
        matrix = fixed_numbers("Its matrix", matrix)
    if matrix.shape != shape:
        raise InputError(f"Its matrix has the shape {matrix.shape}, not {shape}.")
    if tocoo := getattr(matrix, "tocoo", None):
        pairs = tocoo()
        return (pairs.row, pairs.col), pairs.data
    # Which entries are zero is not known while they are traced.
    sources, targets = np.nonzero(np.ones(shape) if is_traced(matrix) else matrix)
    return (sources, targets), matrix[sources, targets]


def wire(
    projection: Projection, source: Side, target: Side, site: np.ndarray, entropy: tuple[int, int]
) -> tuple[Wiring, Values]:
    """Return the checked synapses of a projection, and their weights.

    `site` is the name on the target cell of all its synapses, or of each.
    """
    names, numbers = np.unique(site, return_inverse=True)
    connect, entries = projection.connect, None
    given = projection.weight, projection.delay
    is_drawn = any(isinstance(values, AbstractDistribution) for values in given)
    no_edges = np.zeros(0), np.zeros(0)
    unwired = Wiring(source, target, tuple(names.tolist()), no_edges, entropy, is_drawn=is_drawn)
    if isinstance(connect, LocalRule):
        connect.indegree(unwired.ends())
        rule = connect
    else:
        if callable(connect):
            sources, targets = connect(unwired.ends())
        else:
            (sources, targets), entries = _from_matrix(connect, (source.number, target.number))
        sources = checked_indices("Its sources", sources, source.number)
        targets = checked_indices("Its targets", targets, target.number)
        if len(sources) != len(targets):
            raise InputError(f"It has {len(sources)} sources but {len(targets)} targets.")
        rule = sources, targets
    wiring = dataclasses.replace(unwired, rule=rule)
    if site.ndim:
        numbers = _checked("synapse", numbers.reshape(site.shape), wiring).astype(np.int32)
        wiring = dataclasses.replace(wiring, site_numbers=numbers)
    weights = per_synapse("weight", projection.weight, wiring)
    if entries is not None:
        weights = per_synapse("weight", wiring.every_weight(weights) * entries, wiring)
    delays = per_synapse("delay", projection.delay, wiring)
    if isinstance(delays, AbstractDistribution):
        shortest = delays.low
    else:
        shortest = np.min(fixed_numbers("Its delays", delays), initial=0.0)
    if shortest < 0:
        raise InputError(f"A delay cannot be negative, but these reach down to {shortest:g} ms.")
    return dataclasses.replace(wiring, delays=delays), weights


def _evaluated(name: str, function: Callable[..., Parameter], wiring: Wiring) -> Parameter:
    rng = np.random.default_rng([*wiring.entropy, 0, _WEIGHTS if name == "weight" else _DELAYS])
    try:
        return function(*wiring.edges(), rng)
    except TypeError as error:
        raise InputError(
            f"Its {name} must be a number, an array, or a function of (sources, targets, rng): "
            f"{error}"
        ) from error


def per_synapse(name: str, given: PerSynapse, wiring: Wiring) -> Values:
    """Return the weights or delays, as `name` says, checked and in the order of the synapses."""
    if isinstance(given, AbstractDistribution):
        return given
    return _checked(name, _evaluated(name, given, wiring) if callable(given) else given, wiring)


def _checked(name: str, values: Parameter, wiring: Wiring) -> Parameter:
    values = values if is_traced(values) else fixed_numbers(f"Its {name}", values)
    if np.shape(values) == (wiring.source.number, wiring.target.number):
        sources, targets = wiring.edges()
        values = values[wiring.source.in_part(sources), wiring.target.in_part(targets)]
    if not is_traced(values) and not np.isfinite(np.asarray(values)).all():
        raise InputError(f"Its {name} holds NaN or infinity.")
    if np.ndim(values) and np.shape(values) != (wiring.count,):
        raise InputError(
            f"Its {name} has the shape {np.shape(values)}, but it has {wiring.count} synapses."
        )
    return values
