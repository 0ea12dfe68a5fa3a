"""Equinox modules from elsewhere, such as an `eqx.nn.MLP`, as JSON and without pickle.

A module is stored as the name of its class and its fields. Loading looks the class up among those
already imported, and fills in the fields without running its constructor. A function is stored as
its name in `jax.nn` or `jax.numpy`.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.component import is_foreign
from ..core.errors import InputError, unknown
from ..core.types import Document

KEY = "equinox_module"


def subclasses(cls: type) -> Iterator[type]:
    for child in cls.__subclasses__():
        yield child
        yield from subclasses(child)


def _name_of(cls: type) -> str:
    return f"{'equinox' if cls.__module__.startswith('equinox.') else 'user'}:{cls.__name__}"


@functools.cache
def _functions() -> dict[str, Callable[..., object]]:
    activations = {name: getattr(jax.nn, name) for name in dir(jax.nn) if name[0] != "_"}
    elementary = {name: getattr(jnp, name) for name in ("abs", "cos", "exp", "sin", "square")}
    # Equinox has its own function for a last layer with no activation.
    plain = inspect.signature(eqx.nn.MLP.__init__).parameters["final_activation"].default
    known = activations | elementary | {"no activation": plain}
    return {name: function for name, function in known.items() if callable(function)}


def encoded(value: object) -> object:
    """Return a module, or any part of one, as JSON."""
    if is_foreign(value):
        fields = {f.name: encoded(getattr(value, f.name)) for f in dataclasses.fields(value)}  # pyright: ignore[reportArgumentType]
        return {KEY: _name_of(type(value)), "fields": fields}
    if isinstance(value, jax.tree_util.Partial) and not (value.args or value.keywords):
        return {"leafless": encoded(value.func)}
    if isinstance(value, tuple | list):
        return {type(value).__name__: [*map(encoded, value)]}
    if isinstance(value, dict):
        return {"dict": {name: encoded(part) for name, part in value.items()}}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if not np.isfinite(value).all():
            raise InputError("A module that holds NaN or infinity cannot be saved.")
        return {"values": np.asarray(value).tolist(), "dtype": value.dtype.name}
    if value is None or isinstance(value, str | int | float):
        return value
    for name, function in _functions().items():
        if function is value:
            return {"function": name}
    raise InputError(
        f"A module that holds {value!r:.60} cannot be saved, since a file holds no code. Use a "
        "function of jax.nn, or call yours from the module's own __call__."
    )


def _module(document: Document) -> eqx.Module:
    classes = {_name_of(cls): cls for cls in subclasses(eqx.Module)}
    if (name := document[KEY]) not in classes:
        own = str(name).removeprefix("user:")
        raise InputError(f"It uses the class {own}. Define or import that before loading.")
    module, fields = object.__new__(classes[name]), document["fields"]
    if fields.keys() != {field.name for field in dataclasses.fields(module)}:
        raise InputError(f"The class {name} has other fields now than when it was saved.")
    for key, part in fields.items():
        object.__setattr__(module, key, decoded(part))
    return module


def decoded(value: object) -> object:
    """Return what `encoded` was given."""
    match value:
        case {"equinox_module": _, "fields": dict()}:
            return _module(value)  # pyright: ignore[reportArgumentType]
        case {"leafless": function}:
            return jax.tree_util.Partial(decoded(function))
        case {"tuple": list(parts)}:
            return tuple(map(decoded, parts))
        case {"list": list(parts)}:
            return [*map(decoded, parts)]
        case {"dict": dict(parts)}:
            return {name: decoded(part) for name, part in parts.items()}
        case {"values": values, "dtype": str(dtype)} if np.dtype(dtype).kind in "biuf":
            return np.array(values, dtype)
        case {"function": str(name)}:
            if name not in _functions():
                raise unknown("function", name, _functions())
            return _functions()[name]
        case dict() | list():
            raise InputError("A saved module is damaged.")
    return value
