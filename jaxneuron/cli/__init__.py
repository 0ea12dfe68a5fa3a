"""The `jaxneuron` command. Nothing here imports JAX until the arguments have parsed."""

import importlib
import json
import signal
import sys
from collections.abc import Sequence

from ..core.errors import JaxneuronError
from ..system.workers import cores
from .arguments import parser
from .devices import configure_jax


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. With `arguments`, as from a test, JAX's settings are left alone."""
    options = parser().parse_args(arguments)
    if arguments is None:
        configure_jax(cores())
        # Ending by an exception removes scratch files and ends any workers.
        signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    module = options.command if options.command in ("fit", "reduce", "simulate") else "commands"
    run = getattr(importlib.import_module(f"{__name__}.{module}"), f"run_{options.command}")
    try:
        from .checks import check_inputs_are_safe, check_unused

        check_inputs_are_safe(options)
        check_unused(options)
        document, text = run(options)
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
