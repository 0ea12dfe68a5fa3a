"""Who connects to whom."""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import InputError


class Ends(NamedTuple):
    """What a rule is told about a projection."""

    sources: int
    targets: int
    recurrent: bool
    rng: np.random.Generator


Edges: TypeAlias = tuple[np.ndarray, np.ndarray]
Rule: TypeAlias = Callable[[Ends], Edges]


def _without_self(edges: Edges, ends: Ends, allowed: bool) -> Edges:
    if allowed or not ends.recurrent:
        return edges
    sources, targets = edges
    return sources[sources != targets], targets[sources != targets]


def all_to_all(self_connections: bool = False) -> Rule:
    """Every source to every target."""

    def rule(ends: Ends) -> Edges:
        edges = np.divmod(np.arange(ends.sources * ends.targets), ends.targets)
        return _without_self(edges, ends, self_connections)

    return rule


def random(probability: float, self_connections: bool = False) -> Rule:
    """Each pair independently. Time and memory follow the number of synapses made."""
    if not 0 <= probability <= 1:
        raise InputError(f"A probability lies between 0 and 1, not {probability}.")

    def rule(ends: Ends) -> Edges:
        pairs, found = ends.sources * ends.targets, [np.array([-1])]
        while probability > 0 and found[-1][-1] < pairs:
            skips = ends.rng.geometric(probability, int(pairs * probability) + 100)
            found.append(found[-1][-1] + np.cumsum(skips))
        chosen = np.concatenate(found)[1:]
        return _without_self(
            np.divmod(chosen[chosen < pairs], ends.targets), ends, self_connections
        )

    return rule


def fixed_indegree(count: int, self_connections: bool = False) -> Rule:
    """Each target draws `count` different sources."""

    def rule(ends: Ends) -> Edges:
        avoid = ends.recurrent and not self_connections
        if not 0 <= count <= ends.sources - avoid:
            raise InputError(f"A cell cannot draw {count} of {ends.sources - avoid} sources.")
        draws = [
            ends.rng.choice(ends.sources - avoid, count, replace=False) for _ in range(ends.targets)
        ]
        sources, targets = np.concatenate(draws), np.repeat(np.arange(ends.targets), count)
        return sources + avoid * (sources >= targets), targets

    return rule


def _within(radius: float, dimensions: int, periodic: bool) -> Rule:
    if not radius > 0:
        raise InputError(f"A radius must be positive, not {radius}.")

    def side(count: int) -> int:
        if dimensions == 2 and math.isqrt(count) ** 2 != count:
            raise InputError(f"A lattice needs a square number of cells, not {count}.")
        return math.isqrt(count) if dimensions == 2 else count

    def rule(ends: Ends) -> Edges:
        width, target_width = side(ends.sources), side(ends.targets)
        if periodic and 2 * radius >= width:
            raise InputError(f"A radius of {radius} wraps onto itself in a side of {width} cells.")
        # Both populations cover the same ground, so positions are in the source's spacing.
        place = np.indices((target_width,) * dimensions).reshape(dimensions, -1)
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
            targets.append(np.flatnonzero(keep).astype(np.int32))
        return _without_self((np.concatenate(sources), np.concatenate(targets)), ends, False)

    return rule


def chain(radius: float = 1, periodic: bool = False) -> Rule:
    """Cells on a line, each hearing the sources within `radius` source spacings."""
    return _within(radius, 1, periodic)


def lattice(radius: float = 1, periodic: bool = False) -> Rule:
    """Cells on a square grid, row by row, each hearing the sources within `radius` spacings."""
    return _within(radius, 2, periodic)


def edges(sources: ArrayLike, targets: ArrayLike) -> Rule:
    """Given pairs. Arrays of weights and delays follow their order."""
    return lambda ends: (np.asarray(sources), np.asarray(targets))
