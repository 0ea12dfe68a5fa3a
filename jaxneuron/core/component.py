"""Modules whose numeric fields are named, checked parameters."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import wadler_lindig as wl
from jaxtyping import Array, Float, PyTree

from .checks import SEEDS, without_unit
from .errors import InputError, unknown

Scalar: TypeAlias = Float[Array, ""] | float
# A field holds one number per cell, or an array of them for a batch, from NumPy or JAX.
Parameter: TypeAlias = Float[Array, "..."] | Any
Declaration: TypeAlias = Mapping[str, Any]
"""What `parameter` was told about a field."""


def parameter(
    default: Parameter = dataclasses.MISSING,
    unit: str = "",
    *,
    sign: Literal["positive", "non-negative"] | None = None,
    ndim: int = 0,
    finite: bool = True,
) -> Any:
    """Declare a numeric field with a unit and checks. A plain `g: float = 1.0` works too.

    Args:
        default: The value when none is given.
        unit: Shown in reports and error messages.
        sign: Values of another sign are refused.
        ndim: Trailing axes that belong to one cell (1 for a table); the rest make a batch.
        finite: Whether infinity is refused. NaN always is.
    """
    metadata = {"unit": unit, "sign": sign, "ndim": ndim, "finite": finite}
    metadata["optional"] = default is None
    return dataclasses.field(default=default, metadata=metadata)


def seed_parameter() -> Any:
    """Declare a seed: a whole number of up to 32 bits, which is 0 unless given."""
    return dataclasses.field(default=0, metadata={"unit": "", "is_seed": True})


def named_parameters() -> Any:
    """Declare a dictionary whose entries are parameters, each under its own key."""
    return dataclasses.field(default_factory=dict, metadata={"by_name": True})


class Slot(NamedTuple):
    """One parameter of a component or of its parts."""

    name: str
    value: Parameter
    metadata: Declaration

    @property
    def batch_shape(self) -> tuple[int, ...]:
        shape = np.shape(self.value)
        return shape[: len(shape) - self.metadata.get("ndim", 0)]


class Component(eqx.Module):
    """Base of channels, synapses, neurons and stimuli.

    Numbers become arrays on construction, so a new value never triggers compilation. A field may
    also hold any Equinox module, which all the cells of a batch then share.
    """

    def __post_init__(self) -> None:
        for field in dynamic_fields(self):
            value, label = getattr(self, field.name), f"{type(self).__name__}.{field.name}"
            if field.metadata.get("by_name"):
                value = {k: _checked(k, own, self._declared(k)) for k, own in dict(value).items()}
            elif field.metadata.get("may_vary") and isinstance(value, Component):
                continue
            elif value is not None and ("unit" in field.metadata or not _holds_parts(value)):
                value = _checked(label, value, field.metadata)
            elif any(map(is_foreign, value if isinstance(value, tuple | list) else [value])):
                value = jax.tree.map(without_leaf, value)
            object.__setattr__(self, field.name, value)

    def _declared(self, name: str) -> Declaration:
        """Return the declaration of one entry of a field made by `named_parameters`."""
        return {"unit": ""}

    def __pdoc__(self, **options: object) -> wl.AbstractDoc:
        """Lay out the `repr`: each parameter with its value and unit."""
        rows = []
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.metadata.get("by_name"):
                rows += [(k, _shown(own, self._declared(k))) for k, own in value.items()]
            elif not _is_left_out(field, value):
                rows.append((field.name, _shown(value, field.metadata)))
        begin, end = wl.TextDoc(f"{type(self).__name__}("), wl.TextDoc(")")
        return wl.bracketed(begin, wl.named_objs(rows, **options), wl.comma, end, indent=2)

    def parameters(self) -> dict[str, Parameter]:
        """Return every parameter by name. Those of a part have names such as `"na.g"`."""
        return {slot.name: slot.value for slot in slots(self) if not callable(slot.value)}

    def with_parameters(
        self, values: Mapping[str, Parameter] | None = None, /, **named: Parameter
    ) -> Self:
        """Return a copy with some parameters replaced, checked as on construction.

        Arrays make a batch.
        """
        values = {**(values or {}), **named}
        every = list(slots(self, unset=True))
        known = {s.name: s for s in every if s.value is not None or "unit" in s.metadata}
        for name, value in values.items():
            if name not in known:
                raise unknown(f"{type(self).__name__} parameter", name, known)
            if value is not None or not known[name].metadata.get("optional"):
                values[name] = _checked(name, value, known[name].metadata)
        structure = jax.tree.structure(self, is_leaf=lambda node: node is None)
        changed = jax.tree.unflatten(structure, [values.get(s.name, s.value) for s in every])
        if not is_traced(changed):
            _check_again(changed)
        return changed


def _is_left_out(field: dataclasses.Field, value: object) -> bool:
    """Return whether a `repr` omits the field: it is unset, a formula, or a neutral option."""
    if value is None or not field.repr or (isinstance(value, dict) and not value):
        return True
    is_option = field.kw_only is True or field.metadata.get("static")
    return bool(is_option) and not is_traced(value) and np.array_equal(value, field.default)  # pyright: ignore[reportArgumentType]


def _shown(value: object, declaration: Declaration) -> object:
    if is_traced(value) or not isinstance(value, np.ndarray | jax.Array):
        return value
    numbers = np.array2string(
        np.asarray(value), threshold=6, separator=", ", formatter={"all": "{:.10g}".format}
    )
    return wl.TextDoc(" ".join([*numbers.split(), declaration.get("unit", "")]).strip())


def is_foreign(node: object) -> bool:
    """Return whether this is an Equinox module from elsewhere, such as an `eqx.nn.MLP`."""
    return _is_foreign_class(type(node))


@functools.cache
def _is_foreign_class(cls: type) -> bool:
    is_ours = issubclass(cls, Component) or cls.__module__.startswith("jaxneuron.")
    return issubclass(cls, eqx.Module) and not is_ours


def without_leaf(leaf: object) -> object:
    """Return a function as a tree with no leaves, which JAX's own `jit` and `grad` let through."""
    return jax.tree_util.Partial(leaf) if callable(leaf) else leaf


def _check_again(tree: PyTree) -> None:
    """Run every `__check_init__` in `tree`, which JAX skips when it rebuilds a module."""
    if isinstance(tree, eqx.Module) and not is_foreign(tree):
        _check_again([getattr(tree, field.name) for field in dynamic_fields(tree)])
        for cls in type(tree).__mro__:
            if "__check_init__" in vars(cls):
                vars(cls)["__check_init__"](tree)
    elif isinstance(tree, dict | tuple | list):
        for part in tree.values() if isinstance(tree, dict) else tree:
            _check_again(part)


def dynamic_fields(module: eqx.Module) -> tuple[dataclasses.Field, ...]:
    return _dynamic_fields_of(type(module))


@functools.cache
def _dynamic_fields_of(cls: type) -> tuple[dataclasses.Field, ...]:
    return tuple(own for own in dataclasses.fields(cls) if not own.metadata.get("static"))


def slots(
    tree: PyTree, name: str = "", metadata: Declaration | None = None, unset: bool = False
) -> Iterator[Slot]:
    """Yield the leaves of `tree` in JAX's order, each with its dotted name and declaration.

    With `unset`, each `None` counts as a leaf too.
    """
    prefix = f"{name}." if name else ""
    if is_foreign(tree):
        # All cells of a batch share such a module, so none of its axes makes a batch.
        for path, leaf in jax.tree.leaves_with_path(tree, lambda node: unset and node is None):
            own = jax.tree_util.keystr(path, simple=True, separator=".")
            yield Slot(prefix + own, leaf, {"ndim": np.ndim(leaf), "is_foreign": True})
    elif isinstance(tree, eqx.Module):
        for field in dynamic_fields(tree):
            # Equinox's own look-up takes ten times as long.
            value = object.__getattribute__(tree, field.name)
            if isinstance(value, np.ndarray) and not field.metadata.get("inline"):
                yield Slot(prefix + field.name, value, field.metadata)
                continue
            if field.metadata.get("by_name") and isinstance(tree, Component):
                yield from (Slot(prefix + k, value[k], tree._declared(k)) for k in sorted(value))
                continue
            # A container adds nothing to a name: "na.g", not "currents.na.g".
            inline = isinstance(value, dict | tuple) or field.metadata.get("inline")
            inner = name if inline else prefix + field.name
            yield from slots(value, inner, field.metadata, unset)
    elif isinstance(tree, dict):
        for key in sorted(tree):
            yield from slots(tree[key], prefix + key, None, unset)
    elif isinstance(tree, tuple | list):
        for index, part in enumerate(tree):
            yield from slots(part, prefix + str(index), None, unset)
    elif tree is not None or unset:
        yield Slot(name, tree, metadata or {})


def batch_shape(tree: PyTree) -> tuple[int, ...]:
    """Return the shape that all batched parameters in `tree` broadcast to."""
    batched = [slot for slot in slots(tree) if slot.batch_shape]
    try:
        return np.broadcast_shapes(*(slot.batch_shape for slot in batched))
    except ValueError:
        listing = ", ".join(f"{slot.name} {slot.batch_shape}" for slot in batched)
        raise InputError(f"These batch shapes do not broadcast together: {listing}.") from None


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore


def _holds_parts(value: object) -> bool:
    if isinstance(value, tuple | list):
        return value == () or (bool(value) and all(isinstance(x, eqx.Module) for x in value))
    return isinstance(value, eqx.Module | dict)


def _checked(label: str, value: Parameter, metadata: Declaration) -> Parameter:
    if is_traced(value):
        return jnp.asarray(value)
    value = without_unit(label, value, metadata.get("unit", ""))
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{label} must be a number or an array, not {value!r:.60}.") from None
    if array.ndim < metadata.get("ndim", 0):
        raise InputError(f"{label} must be a sequence of numbers, not the single value {value}.")
    if metadata.get("is_seed"):
        return _checked_seeds(label, array)
    sign = metadata.get("sign")
    # If any value is wrong, then one of the two extremes is.
    ends = np.array([array.min(initial=1.0), array.max(initial=1.0)])
    for broken, requirement in (
        (np.isnan(ends), "a number"),
        (np.isinf(ends) & metadata.get("finite", True), "finite"),
        ((ends <= 0) & (sign == "positive"), "positive"),
        ((ends < 0) & (sign == "non-negative"), "zero or positive"),
    ):
        if broken.any():
            found = f"{ends[broken][0]:g} {metadata.get('unit', '')}".replace("nan", "NaN")
            raise InputError(f"{label} must be {requirement}, but is {found.strip()}.")
    return array


def _checked_seeds(label: str, seeds: Float[np.ndarray, "..."]) -> Parameter:
    if (wrong := seeds[~((seeds >= 0) & (seeds < SEEDS) & (seeds == np.floor(seeds)))]).size:
        raise InputError(f"{label} must be a whole number from 0 to {SEEDS - 1}, not {wrong[0]}.")
    # `jax.grad` takes only floats, so a seed stays one for as long as float32 holds it.
    return seeds if np.all(seeds <= 2**24) else seeds.astype(np.uint32)
