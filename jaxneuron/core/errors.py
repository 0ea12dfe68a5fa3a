"""The errors jaxneuron raises on purpose."""

import difflib
import importlib
from collections.abc import Iterable
from types import ModuleType


class JaxneuronError(Exception):
    """The base of `InputError` and `SimulationError`, whose messages are meant for the user."""


class InputError(JaxneuronError, ValueError):
    """An argument or a file cannot be used.

    The message names the cause, and for a file also the path. The command line prints it, and exits
    with status 2.
    """


class SimulationError(JaxneuronError, RuntimeError):
    """A run diverged, ran out of steps or fired more spikes than it can record.

    The message says which. Pass `throw=False` to get a status for each cell instead.
    """


def unknown(kind: str, name: str, known: Iterable[str]) -> InputError:
    """Return the error for a name that is not among `known`, suggesting the nearest."""
    known = list(known)
    nearest = difflib.get_close_matches(name.lower(), known, n=3, cutoff=0.5)
    if nearest:
        hint = f"Did you mean {' or '.join(map(repr, nearest))}?"
    else:
        hint = f"Choose from: {', '.join(known)}." if known else "There are none."
    return InputError(f"Unknown {kind} {name!r}. {hint}")


def optional_import(module: str, extra: str) -> ModuleType:
    """Import a package that an extra provides, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package {module.partition('.')[0]}. Install it by running "
            f'`pip install ".[{extra}]"` in the jaxneuron checkout.'
        ) from error
