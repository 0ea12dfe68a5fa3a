"""How the command line sets JAX up."""

import atexit
import gc
import os
import sys
import warnings


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"Warning: {message}", file=sys.stderr)


def configure_jax(devices: int) -> None:
    """Give JAX so many CPU devices, a cache of compiled code, and float64 on a CPU."""
    # Importing and tracing make millions of lasting objects, which need seldom be walked.
    gc.set_threshold(100_000, 20, 100)
    atexit.register(gc.freeze)
    warnings.showwarning = _show_warning
    import jax

    from ..core.compiler import on_cpu
    from ..solve.batching import WORTH_KEEPING, keep_compiled_code

    flags = os.environ.get("XLA_FLAGS", "")
    if "JAX_NUM_CPU_DEVICES" not in os.environ and "device_count" not in flags:
        jax.config.update("jax_num_cpu_devices", devices)
    keep_compiled_code()
    jax.config.update("jax_persistent_cache_min_compile_time_secs", WORTH_KEEPING)
    # This starts the devices, so it comes last.
    jax.config.update("jax_enable_x64", on_cpu())
