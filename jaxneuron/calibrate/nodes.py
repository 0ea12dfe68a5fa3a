"""Dividing a tree into a few nodes, and the passive circuit that they make."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..recordings.arrivals import BySegment, Tree

# A segment counts by its length times this power of its transfer to the soma. Without that, a tuft
# that the soma hardly feels would take all the nodes.
_POWER = 2
_RESTARTS, _ROUNDS, _LANDMARKS = 12, 25, 96
# Every two nodes are joined, and each leaks, by at least this share of their conductances, so that
# a fit can make more of it.
_LEAST_SHARE = 1e-3
CORNERS = 4
"""The gain of a place is a blend of so many, which are fitted for each kind and node."""


def _importance(tree: Tree) -> BySegment:
    """Half of it goes by length, and half by where the script has its synapses."""
    lengths, terminals = tree.synaptic_lengths, tree.terminals
    given = np.bincount(terminals.segments, terminals.is_given, len(lengths))
    shares = lengths / lengths.sum() + given / given.sum() if given.any() else tree.lengths
    return shares * tree.transfers**_POWER


def _clustered(
    features: Float[np.ndarray, "segments features"],
    weights: BySegment,
    soma: int,
    count: int,
    rng: np.random.Generator,
) -> tuple[float, Int[np.ndarray, " segments"]]:
    """Return the spread and the labels of weighted k-means, in which the first centre is fixed."""
    from scipy.spatial.distance import cdist

    centres = features[[soma]]
    for _ in range(count):
        chances = weights * cdist(features, centres, "sqeuclidean").min(axis=1) + 1e-300
        centres = np.vstack(
            [centres, features[rng.choice(len(weights), p=chances / chances.sum())]]
        )
    for _ in range(_ROUNDS):
        labels = cdist(features, centres).argmin(axis=1)
        for node in {*labels[weights > 0]} - {0}:
            centres[node] = np.average(features, axis=0, weights=weights * (labels == node))
    distances = cdist(features, centres, "sqeuclidean")
    return float(weights @ distances.min(axis=1)), distances.argmin(axis=1)


class Circuit(NamedTuple):
    """The passive nodes. Node 0 is the soma, and the others follow by their distance from it."""

    nodes: Int[np.ndarray, " segments"]
    gains: BySegment
    """A segment's transfer to the soma, over its node's."""
    blends: Float[np.ndarray, "segments corners"]
    """Where a segment lies in its node, by transfer and input resistance. Each row sums to 1."""
    couplings: Float[np.ndarray, "nodes nodes"]
    """In nS, with zeros on the diagonal."""
    leaks: Float[np.ndarray, " nodes"]
    capacitances: Float[np.ndarray, " nodes"]
    rests: Float[np.ndarray, " nodes"]

    @classmethod
    def of(cls, tree: Tree, count: int, rng: np.random.Generator) -> "Circuit":
        """Group the segments that see the tree alike. A small tree may give fewer nodes."""
        between, weights = tree.transfer_resistances(), _importance(tree)
        landmarks = rng.choice(len(weights), _LANDMARKS, p=weights / weights.sum())
        seen = np.log(between[:, landmarks]) / np.sqrt(_LANDMARKS)
        own = np.log([tree.input_resistances**0.5, tree.fast_transfers**0.5]).T
        features = np.column_stack([seen, own])
        tries = (_clustered(features, weights, tree.soma, count, rng) for _ in range(_RESTARTS))
        _, labels = min(tries, key=lambda found: found[0])
        used = sorted(
            {*labels[weights > 0]} - {0}, key=lambda k: tree.distances[labels == k].mean()
        )
        nodes = np.array([0, *(1 + used.index(k) if k in used else 0 for k in range(1, count + 1))])
        nodes = nodes[labels]

        members = nodes[:, None] == np.arange(1 + len(used))
        means = members * tree.lengths[:, None]
        # The soma's voltage is that of one point, whatever else has joined its node.
        means[:, 0] = np.arange(len(nodes)) == tree.soma
        means /= means.sum(axis=0)
        conductances = np.linalg.inv(means.T @ between @ means)
        least = _LEAST_SHARE * np.diag(conductances)
        couplings = np.maximum(-conductances, np.minimum.outer(least, least)) * (
            1 - np.eye(len(least))
        )
        return cls(
            nodes=nodes,
            gains=tree.transfers / (tree.transfers @ means)[nodes],
            blends=_blends(tree, members),
            couplings=couplings,
            leaks=np.maximum(conductances.sum(axis=1), least),
            capacitances=tree.capacitances @ members,
            rests=tree.rests @ means,
        )


def _blends(tree: Tree, members: np.ndarray) -> Float[np.ndarray, "segments corners"]:
    features, places = (
        np.log([tree.fast_transfers, tree.input_resistances]).T,
        np.zeros((len(members), 2)),
    )
    for own in members.T:
        low, high = np.quantile(features[own], [0.02, 0.98], axis=0)
        places[own] = np.clip((features[own] - low) / (high - low + 1e-9), 0, 1)
    first, second = (np.column_stack([1 - x, x]) for x in places.T)
    return (first[:, :, None] * second[:, None]).reshape(-1, CORNERS)
