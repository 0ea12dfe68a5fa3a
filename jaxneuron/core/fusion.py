"""Telling XLA which values to work out on their own, where it would fuse them into their users."""

import jax

from .numerics import Tree


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def fusion_barrier(tree: Tree) -> Tree:
    """`tree`, worked out on its own. A look-up that is fused into arithmetic keeps that scalar."""
    return jax.lax.optimization_barrier(tree)


def computed_once(tree: Tree) -> Tree:
    """A barrier on a CPU, which has a loop for each result and repeats in each what they share."""
    return fusion_barrier(tree) if on_cpu() else tree
