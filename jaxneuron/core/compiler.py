"""What XLA must be told: which values to work out on their own, and at what precision."""

import contextlib
from collections.abc import Iterator

import jax

from .errors import InputError
from .numerics import Tree


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def fusion_barrier(tree: Tree) -> Tree:
    """Have `tree` worked out on its own. A look-up that is fused keeps its arithmetic scalar."""
    return jax.lax.optimization_barrier(tree)


def computed_once(tree: Tree) -> Tree:
    """A barrier on a CPU, which has a loop for each result and repeats in each what they share."""
    return fusion_barrier(tree) if on_cpu() else tree


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Compute in float64 on the CPU. TPUs have none, and most GPUs are 30 times slower at it."""
    with contextlib.ExitStack() as settings:
        if jax.default_backend() != "cpu":
            try:
                settings.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
            except RuntimeError:
                raise InputError(
                    "This needs float64 on the CPU. Add cpu to JAX_PLATFORMS."
                ) from None
        settings.enter_context(jax.enable_x64())
        yield


def exact_products() -> contextlib.AbstractContextManager[None]:
    """Multiply matrices at full precision. By default a TPU rounds them to three digits."""
    return jax.default_matmul_precision("highest")
