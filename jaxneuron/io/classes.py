"""How files store classes by name, and Equinox modules from elsewhere as data.

One of ours has its plain name, and one of Equinox's is `equinox:Name`. Any other is
`user:module:Name`, or in version 1 of the formats `user:Name`.

A module is stored as the name of its class and its fields. Loading looks the class up among those
already imported, and fills in the fields without running its constructor. A function is stored as
its name in `jax.nn` or `jax.numpy`.
"""

import dataclasses
import functools
import inspect
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.component import is_foreign
from ..core.errors import InputError, unknown
from ..core.types import Document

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


MODULE_KEY = "equinox_module"


@functools.cache
def _functions() -> dict[str, Callable[..., object]]:
    activations = {name: getattr(jax.nn, name) for name in dir(jax.nn) if name[0] != "_"}
    elementary = {name: getattr(jnp, name) for name in ("abs", "cos", "exp", "sin", "square")}
    # Equinox has its own function for a last layer with no activation.
    plain = inspect.signature(eqx.nn.MLP.__init__).parameters["final_activation"].default
    known = activations | elementary | {"no activation": plain}
    return {name: function for name, function in known.items() if callable(function)}


def _is_real(dtype: object) -> bool:
    return any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool_))  # pyright: ignore[reportArgumentType]


def encoded_module(value: object) -> object:
    """Return a module, or any part of one, as JSON."""
    if is_foreign(value):
        fields = {f.name: encoded_module(getattr(value, f.name)) for f in dataclasses.fields(value)}  # pyright: ignore[reportArgumentType]
        return {MODULE_KEY: stored_name(type(value)), "fields": fields}
    if isinstance(value, jax.tree_util.Partial) and not (value.args or value.keywords):
        return {"leafless": encoded_module(value.func)}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return {"named_tuple": stored_name(type(value)), "parts": [*map(encoded_module, value)]}
    if type(value) in (tuple, list):
        return {type(value).__name__: [*map(encoded_module, value)]}  # pyright: ignore[reportArgumentType]
    if type(value) is dict:
        return {
            "items": [[encoded_module(key), encoded_module(part)] for key, part in value.items()]
        }
    if isinstance(value, np.ndarray | np.generic | jax.Array) and _is_real(value.dtype):
        is_float = jnp.issubdtype(value.dtype, jnp.floating)
        numbers = np.asarray(value, float if is_float else None)
        if np.isnan(numbers).any():
            raise InputError("A module that holds NaN cannot be saved.")
        values = np.where(np.isinf(numbers), numbers.astype(str), numbers.astype(object))
        return {"values": values.tolist(), "dtype": value.dtype.name, "shape": [*value.shape]}
    if type(value) is float and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or type(value) in (str, bool, int, float):
        return value
    for name, function in _functions().items():
        if function is value:
            return {"function": name}
    raise InputError(
        f"A module that holds {value!r:.60} cannot be saved, since a file holds no code: only "
        "real numbers, text, tuples, lists, dictionaries and the functions of jax.nn. Call any "
        "other function from the module's own __call__."
    )


def _module(document: Document) -> eqx.Module:
    name, fields = str(document[MODULE_KEY]), document["fields"]
    module = object.__new__(class_named(name, subclasses(eqx.Module)))
    if fields.keys() != {field.name for field in dataclasses.fields(module)}:
        raise InputError(f"The class {name} has other fields now than when it was saved.")
    for key, part in fields.items():
        object.__setattr__(module, key, decoded_module(part))
    return module


def decoded_module(value: object) -> object:
    """Return what `encoded` was given."""
    match value:
        case {"equinox_module": _, "fields": dict()}:
            return _module(value)  # pyright: ignore[reportArgumentType]
        case {"leafless": function}:
            return jax.tree_util.Partial(decoded_module(function))
        case {"tuple": list(parts)}:
            return tuple(map(decoded_module, parts))
        case {"list": list(parts)}:
            return [*map(decoded_module, parts)]
        case {"dict": dict(parts)}:
            return {name: decoded_module(part) for name, part in parts.items()}
        case {"items": list(items)}:
            return {decoded_module(key): decoded_module(part) for key, part in items}
        case {"named_tuple": str(name), "parts": list(parts)}:
            named = (cls for cls in subclasses(tuple) if hasattr(cls, "_fields"))
            return class_named(name, named)._make(map(decoded_module, parts))
        case {"float": str(number)}:
            return float(number)
        case {"values": values, "dtype": str(name)} if _is_real(dtype := jnp.dtype(name)):
            numbers = np.array(values, float if jnp.issubdtype(dtype, jnp.floating) else dtype)
            return numbers.astype(dtype).reshape(value.get("shape", numbers.shape))  # pyright: ignore[reportAttributeAccessIssue]
        case {"function": str(name)}:
            if name not in _functions():
                raise unknown("function", name, _functions())
            return _functions()[name]
        case dict() | list():
            raise InputError("A saved module is damaged.")
    return value
