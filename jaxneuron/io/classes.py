"""The names under which files store classes. A class is looked up, and never imported.

One of ours has its plain name, and one of Equinox's is `equinox:Name`. Any other is
`user:module:Name`, or in version 1 of the formats `user:Name`.
"""

import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..core.errors import InputError, unknown

_SCRIPT = "__main__"


def subclasses(cls: type) -> Iterator[type]:
    for child in cls.__subclasses__():
        yield child
        yield from subclasses(child)


def stored_name(cls: type) -> str:
    package = cls.__module__.partition(".")[0]
    if package == "jaxneuron":
        return cls.__name__
    if package == "equinox":
        return f"equinox:{cls.__name__}"
    return f"user:{cls.__module__}:{cls.__qualname__}"


def _is_in(cls: type, module: str) -> bool:
    """Return whether the class is of this module, which may be running as the script."""
    script = getattr(sys.modules[_SCRIPT], "__file__", None) or ""
    is_that_script = cls.__module__ == _SCRIPT and Path(script).stem == module.rpartition(".")[2]
    return cls.__module__ == module or is_that_script


def class_named(name: str, classes: Iterable[type]) -> type:
    # Of a class that was defined again, as in a notebook, the definition in force counts.
    known: dict[str, type] = {}
    for cls in classes:
        earlier = known.get(key := stored_name(cls))
        if (
            earlier is None
            or getattr(sys.modules.get(cls.__module__), cls.__name__, None) is not earlier
        ):
            known[key] = cls
    if name in known:
        return known[name]
    if not name.startswith("user:"):
        raise unknown("type", name, [key for key in known if not key.startswith("user:")])
    module, _, own = name.removeprefix("user:").rpartition(":")
    # A script cannot be imported, so its class may since have moved to any module.
    found = [
        cls
        for key, cls in known.items()
        if key.startswith("user:")
        and cls.__name__ == own.rpartition(".")[2]
        and (module in ("", _SCRIPT) or _is_in(cls, module))
    ]
    if len(found) > 1:
        raise InputError(
            f"It uses your class {own}, and several have that name. Import only one, or replace "
            f"{name!r} in the file with one of {', '.join(map(stored_name, found))}."
        )
    if not found:
        where = "" if module in ("", _SCRIPT) else f" of the module {module}"
        raise InputError(f"It uses your class {own}{where}. Define or import that before loading.")
    return found[0]
