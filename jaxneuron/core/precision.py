"""Asking for the arithmetic that a computation needs, on devices that differ in what they have."""

import contextlib
from collections.abc import Iterator

import jax

from .errors import InputError


def has_float64() -> bool:
    """Whether the default device computes in double precision. TPUs and Apple GPUs do not."""
    return jax.default_backend() in ("cpu", "gpu", "cuda", "rocm")


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Compute in float64: on the default device if it can, else on the CPU."""
    with contextlib.ExitStack() as settings:
        if not has_float64():
            try:
                settings.enter_context(jax.default_device(jax.local_devices(backend="cpu")[0]))
            except RuntimeError:
                raise InputError(
                    "This needs float64, which the device lacks. Add cpu to JAX_PLATFORMS."
                ) from None
        settings.enter_context(jax.enable_x64())
        yield


def exact_products() -> contextlib.AbstractContextManager[None]:
    """Multiply matrices at full precision. By default a TPU rounds them to three digits."""
    return jax.default_matmul_precision("highest")
