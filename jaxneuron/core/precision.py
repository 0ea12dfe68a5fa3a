"""Asking for the arithmetic that a computation needs, on devices that differ in what they have."""

import contextlib
from collections.abc import Iterator

import jax

from .errors import InputError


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
