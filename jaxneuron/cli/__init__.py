"""The `jaxneuron` command. Nothing here imports JAX until the arguments have parsed."""

import gc
import importlib
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from ..core.errors import JaxneuronError
from .arguments import parser


def _configure_jax() -> None:
    """A CPU device per core, a cache of compiled code, and float64 where the device has it."""
    import jax

    from ..core.precision import has_float64

    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get(
        "XLA_FLAGS", ""
    )
    if not chosen:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        jax.config.update("jax_num_cpu_devices", cores or 1)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxneuron"
        try:
            cache.mkdir(parents=True, exist_ok=True)
        except OSError:
            pass  # with nowhere to keep it, code is compiled each time
        else:
            jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
    # This starts the devices, so it comes last.
    jax.config.update("jax_enable_x64", has_float64())


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. With `arguments`, as from a test, JAX's settings are left alone."""
    options = parser().parse_args(arguments)
    if arguments is None:
        # Importing and tracing make millions of lasting objects, which need not be walked often.
        gc.set_threshold(100_000, 20, 100)
        _configure_jax()
    command = importlib.import_module(f"{__name__}.{options.command}")
    try:
        document, text = command.run(options)
        print(
            json.dumps(document, allow_nan=False) if options.json else _printable(text), flush=True
        )
    except BrokenPipeError:
        sys.stdout = None
        return 0
    except (JaxneuronError, OSError, MemoryError) as error:
        print(_printable(f"jaxneuron {options.command}: {error}"), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    return 130 if document.get("interrupted") else 0


def _printable(text: str) -> str:
    """Text from a file must not be able to steer the terminal."""
    shown = "".join(c if c.isprintable() or c == "\n" else "?" for c in text)
    encoding = sys.stdout.encoding or "ascii"
    return shown.encode(encoding, "replace").decode(encoding)
