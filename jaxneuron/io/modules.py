"""Equinox modules from elsewhere, such as an `eqx.nn.MLP`, as JSON and without pickle.

A module is stored as the name of its class and its fields. Loading looks the class up among those
already imported, and fills in the fields without running its constructor. A function is stored as
its name in `jax.nn` or `jax.numpy`.
"""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.component import is_foreign
from ..core.errors import InputError, unknown
from ..core.types import Document
from .classes import class_named, stored_name, subclasses

KEY = "equinox_module"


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


def encoded(value: object) -> object:
    """Return a module, or any part of one, as JSON."""
    if is_foreign(value):
        fields = {f.name: encoded(getattr(value, f.name)) for f in dataclasses.fields(value)}  # pyright: ignore[reportArgumentType]
        return {KEY: stored_name(type(value)), "fields": fields}
    if isinstance(value, jax.tree_util.Partial) and not (value.args or value.keywords):
        return {"leafless": encoded(value.func)}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return {"named_tuple": stored_name(type(value)), "parts": [*map(encoded, value)]}
    if type(value) in (tuple, list):
        return {type(value).__name__: [*map(encoded, value)]}  # pyright: ignore[reportArgumentType]
    if type(value) is dict:
        return {"items": [[encoded(key), encoded(part)] for key, part in value.items()]}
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
    name, fields = str(document[KEY]), document["fields"]
    module = object.__new__(class_named(name, subclasses(eqx.Module)))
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
        case {"items": list(items)}:
            return {decoded(key): decoded(part) for key, part in items}
        case {"named_tuple": str(name), "parts": list(parts)}:
            named = (cls for cls in subclasses(tuple) if hasattr(cls, "_fields"))
            return class_named(name, named)._make(map(decoded, parts))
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
