"""How the command line sets JAX up."""

import atexit
import contextlib
import gc
import os
import re
import sys
import warnings
from pathlib import Path


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning plainly. One about a damaged entry in JAX's cache removes that instead."""
    import jax

    damaged = re.match(
        r"Error reading persistent compilation cache entry for '([\w.-]+)'", str(message)
    )
    folder = jax.config.jax_compilation_cache_dir  # pyright: ignore[reportAttributeAccessIssue]
    if not damaged:
        print(f"Warning: {message}", file=sys.stderr)
        return
    # JAX names only the program, and would never write over the entry by itself.
    for entry in Path(folder).glob(f"{damaged[1]}-*-cache"):
        with contextlib.suppress(OSError):
            entry.unlink()


def configure_jax(devices: int) -> None:
    """So many CPU devices, a cache of compiled code, and float64 unless on an accelerator."""
    # Importing and tracing make millions of lasting objects, which need seldom be walked.
    gc.set_threshold(100_000, 20, 100)
    atexit.register(gc.freeze)
    warnings.showwarning = _show_warning
    import jax

    from ..core.files import cache_folder
    from ..core.fusion import on_cpu

    flags = os.environ.get("XLA_FLAGS", "")
    if "JAX_NUM_CPU_DEVICES" not in os.environ and "device_count" not in flags:
        jax.config.update("jax_num_cpu_devices", devices)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = cache_folder()
        try:
            cache.mkdir(parents=True, exist_ok=True)
        except OSError:
            pass  # with nowhere to keep it, code is compiled each time
        else:
            jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    # This starts the devices, so it comes last.
    jax.config.update("jax_enable_x64", on_cpu())
