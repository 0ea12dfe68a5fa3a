"""Who connects to whom."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from ..core.errors import InputError

PIECE = 2**19
"""About this many synapses are made at a time, which keeps the work in the processor's cache."""
# `random` and `fixed_indegree` draw up to this many from one stream. Changing it would change
# the wiring that a seed gives.
_ONE_STREAM = 2**25


class Ends(NamedTuple):
    """What a rule is told about a projection."""

    sources: int
    targets: int
    recurrent: bool
    """Whether the sources are the targets."""
    rng: np.random.Generator
    overlap: Int[np.ndarray, " targets"] | None = None
    """Between two parts of one population: each target's number as a source, or -1."""

    def as_sources(self, targets: np.ndarray) -> np.ndarray:
        if self.overlap is not None:
            return self.overlap[targets]
        return targets if self.recurrent else np.full_like(targets, -1)


Edges: TypeAlias = tuple[np.ndarray, np.ndarray]
Rule: TypeAlias = Callable[[Ends], Edges]


@dataclasses.dataclass(frozen=True, eq=False)
class LocalRule:
    """A rule that can make the synapses of some targets without making the others'."""

    pieces: Callable[[Ends, range], Iterator[Edges]]
    """Those of a range of targets, a piece at a time."""
    indegree: Callable[[Ends], float]
    """Roughly. It also refuses ends that the rule cannot join."""
    is_random: bool = True
    section: int = PIECE
    """About this many synapses are made together, or not at all."""

    def __call__(self, ends: Ends) -> Edges:
        self.indegree(ends)
        sources, targets = zip(*self.pieces(ends, range(ends.targets)), strict=True)
        return np.concatenate(sources), np.concatenate(targets)


def _without_self(edges: Edges, ends: Ends, allowed: bool) -> Edges:
    if allowed or not (ends.recurrent or ends.overlap is not None):
        return edges
    sources, targets = edges
    other = sources != ends.as_sources(targets)
    return sources[other], targets[other]


def _pairs(numbers: np.ndarray, targets: range) -> Edges:
    sources, offsets = np.divmod(numbers, len(targets))
    return sources, offsets + targets.start


def _whole_number(what: str, count: int) -> int:
    if not isinstance(count, int | np.integer) or count < 0:
        raise InputError(f"{what} is a whole number, zero or more, not {count!r}.")
    return int(count)


def all_to_all(self_connections: bool = False) -> Rule:
    """Return the rule that connects every source to every target.

    Args:
        self_connections: Whether a cell may be its own source.
    """

    def pieces(ends: Ends, targets: range) -> Iterator[Edges]:
        edges = _pairs(np.arange(ends.sources * len(targets)), targets)
        yield _without_self(edges, ends, self_connections)

    return LocalRule(pieces, lambda ends: ends.sources, is_random=False)


def random(probability: float, self_connections: bool = False) -> Rule:
    """Return the rule that connects each pair independently.

    Its time and memory follow the number of synapses made, not the number of pairs.

    Args:
        probability: That a given source connects to a given target.
        self_connections: Whether a cell may be its own source.
    """
    if not 0 <= probability <= 1:
        raise InputError(f"A probability lies between 0 and 1, not {probability}.")

    def pieces(ends: Ends, targets: range) -> Iterator[Edges]:
        pairs, latest = ends.sources * len(targets), -1
        if probability == 0:
            yield _pairs(np.zeros(0, int), targets)
        while probability > 0 and latest < pairs:
            skips = ends.rng.geometric(probability, min(int(pairs * probability) + 100, PIECE))
            chosen = latest + np.cumsum(np.minimum(skips, pairs + 1))
            latest = chosen[-1]
            yield _without_self(_pairs(chosen[chosen < pairs], targets), ends, self_connections)

    return LocalRule(pieces, lambda ends: probability * ends.sources, section=_ONE_STREAM)


def fixed_indegree(count: int, self_connections: bool = False) -> Rule:
    """Return the rule by which each target draws the same number of sources at random.

    Args:
        count: The number of different sources that a target gets.
        self_connections: Whether a cell may be its own source.
    """
    count = _whole_number("An indegree", count)

    def avoided(ends: Ends, targets: np.ndarray) -> np.ndarray:
        return np.full_like(targets, -1) if self_connections else ends.as_sources(targets)

    def indegree(ends: Ends) -> float:
        available = ends.sources - bool(np.any(avoided(ends, np.arange(ends.targets)) >= 0))
        if count > available:
            raise InputError(f"A cell cannot draw {count} of {available} sources.")
        return count

    def draw(ends: Ends, itself: int) -> np.ndarray:
        sources = ends.rng.choice(ends.sources - (itself >= 0), count, replace=False)
        return sources + (sources >= itself) if itself >= 0 else sources

    def pieces(ends: Ends, targets: range) -> Iterator[Edges]:
        at_once = max(1, PIECE // max(count, 1))
        for first in targets[::at_once]:
            some = np.arange(first, min(first + at_once, targets.stop))
            sources = [draw(ends, itself) for itself in avoided(ends, some).tolist()]
            yield np.concatenate(sources), np.repeat(some, count)

    return LocalRule(pieces, indegree, section=_ONE_STREAM)


def fixed_total(count: int, self_connections: bool = False) -> Rule:
    """Return the rule that makes so many synapses, each between a random pair.

    Args:
        count: The number of synapses. A pair can be drawn more than once.
        self_connections: Whether a cell may be its own source.
    """
    count = _whole_number("A total of synapses", count)

    def indegree(ends: Ends) -> float:
        is_alone = ends.sources == 1 and np.any(ends.as_sources(np.arange(ends.targets)) >= 0)
        if count and is_alone and not self_connections:
            raise InputError("Its only source is also a target. Allow self_connections.")
        return count / ends.targets

    def pieces(ends: Ends, targets: range) -> Iterator[Edges]:
        own = count * targets.stop // ends.targets - count * targets.start // ends.targets
        chosen = ends.rng.integers(targets.start, targets.stop, own, np.int32)
        sources = ends.rng.integers(0, ends.sources, own, np.int32)
        if not self_connections:
            again = np.flatnonzero(sources == ends.as_sources(chosen))
            others = ends.rng.integers(1, max(ends.sources, 2), len(again))
            sources[again] = (sources[again] + others) % ends.sources
        yield sources, chosen

    return LocalRule(pieces, indegree)


def _within(radius: float, dimensions: int, periodic: bool) -> Rule:
    if not radius > 0:
        raise InputError(f"A radius must be positive, not {radius}.")

    def side(count: int) -> int:
        if dimensions == 2 and math.isqrt(count) ** 2 != count:
            raise InputError(f"A lattice needs a square number of cells, not {count}.")
        return math.isqrt(count) if dimensions == 2 else count

    def indegree(ends: Ends) -> float:
        width, _ = side(ends.sources), side(ends.targets)
        if periodic and 2 * radius >= width:
            raise InputError(f"A radius of {radius} wraps onto itself in a side of {width} cells.")
        return min(2 * radius, width) ** dimensions

    def pieces(ends: Ends, some: range) -> Iterator[Edges]:
        width, target_width = side(ends.sources), side(ends.targets)
        # Both populations cover the same ground, so positions are in the source's spacing.
        place = np.array(
            np.unravel_index(np.arange(some.start, some.stop), (target_width,) * dimensions)
        )
        place = (place + 0.5) * width / target_width - 0.5
        nearest, reach = np.round(place).astype(np.int32), min(math.ceil(radius + 0.5), width)
        sources, targets = [], []
        for offset in np.ndindex((2 * reach + 1,) * dimensions):
            if np.linalg.norm(np.maximum(np.abs(np.array(offset) - reach) - 0.5, 0)) > radius:
                continue
            near = nearest + (np.array(offset, np.int32) - reach)[:, None]
            keep = np.sum((near - place) ** 2, axis=0) <= radius**2 + 1e-9
            keep &= periodic or np.all((near >= 0) & (near < width), axis=0)
            flat = np.ravel_multi_index(tuple(near[:, keep]), (width,) * dimensions, mode="wrap")
            sources.append(flat.astype(np.int32))
            targets.append((some.start + np.flatnonzero(keep)).astype(np.int32))
        yield _without_self((np.concatenate(sources), np.concatenate(targets)), ends, False)

    return LocalRule(pieces, indegree, is_random=False)


def chain(radius: float = 1, periodic: bool = False) -> Rule:
    """Return the rule that lays cells on a line, and connects each to its neighbours.

    Args:
        radius: A target hears the sources within this many source spacings.
        periodic: Whether the ends join, so that every cell has as many neighbours.
    """
    return _within(radius, 1, periodic)


def lattice(radius: float = 1, periodic: bool = False) -> Rule:
    """Return the rule that lays cells on a square grid, row by row, and connects neighbours.

    Args:
        radius: A target hears the sources within this many source spacings.
        periodic: Whether the edges join, so that every cell has as many neighbours.
    """
    return _within(radius, 2, periodic)


def _positions(what: str, positions: ArrayLike, count: int) -> Float[np.ndarray, "cells axes"]:
    found = np.asarray(positions, float)
    if found.ndim not in (1, 2) or len(found) != count or not np.isfinite(found).all():
        raise InputError(
            f"Its {count} {what} each need a finite position, not shape {found.shape}."
        )
    return found.reshape(count, -1)


def by_distance(
    probability: Callable[[np.ndarray], ArrayLike],
    source_positions: ArrayLike,
    target_positions: ArrayLike | None = None,
    reach: float = math.inf,
    period: float | None = None,
) -> Rule:
    """Join each pair of different cells independently, with the `probability` of their distance.

    Args:
        probability: From an array of distances to one of probabilities.
        source_positions: A number or a row of coordinates for each source.
        target_positions: The same for each target; by default the sources' own.
        reach: Pairs further apart are not tried, which saves time in a large sheet.
        period: If given, space wraps around after this length along each axis.
    """

    def rule(ends: Ends) -> Edges:
        from scipy.spatial import KDTree

        here = _positions("sources", source_positions, ends.sources)
        given = source_positions if target_positions is None else target_positions
        there = _positions("targets", given, ends.targets)
        if here.shape[1] != there.shape[1]:
            raise InputError("Its sources and targets need the same number of coordinates.")
        if period is not None:
            # Twice, since a tiny negative number first wraps to the period itself.
            here, there = here % period % period, there % period % period
        tree, sources, targets = KDTree(here, boxsize=period), [], []
        neighbours = np.max(tree.query_ball_point(there[:100], reach, return_length=True))
        at_once = max(1, PIECE // max(int(neighbours), 1))
        for first in range(0, ends.targets, at_once):
            some = KDTree(there[first : first + at_once], boxsize=period)
            pairs = some.sparse_distance_matrix(tree, reach, output_type="ndarray")
            pairs = pairs[np.argsort(pairs["i"] * ends.sources + pairs["j"])]
            chances = np.asarray(probability(pairs["v"]), float)
            if not np.all((chances >= 0) & (chances <= 1)):
                raise InputError("Its function of distance gives a probability outside 0 to 1.")
            kept = pairs[ends.rng.random(len(pairs)) < chances]
            sources.append(kept["j"])
            targets.append(first + kept["i"])
        return _without_self((np.concatenate(sources), np.concatenate(targets)), ends, False)

    return rule


def edges(sources: ArrayLike, targets: ArrayLike) -> Rule:
    """Return the rule that connects the given pairs of cells.

    Args:
        sources: Each synapse's source, counted from 0.
        targets: Each synapse's target. Arrays of weights and delays follow the same order.
    """
    return lambda ends: (np.asarray(sources), np.asarray(targets))
