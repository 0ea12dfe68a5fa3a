"""Modules whose numeric fields are named, checked parameters."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, Literal, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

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

    Numbers become arrays on construction, so a new value never triggers compilation.
    """

    def __post_init__(self) -> None:
        for field in dynamic_fields(self):
            value = getattr(self, field.name)
            if value is not None and ("unit" in field.metadata or not _holds_parts(value)):
                label = f"{type(self).__name__}.{field.name}"
                object.__setattr__(self, field.name, _checked(label, value, field.metadata))

    def parameters(self) -> dict[str, Parameter]:
        """Every parameter by name; those of a part read like `"na.g"`."""
        return {slot.name: slot.value for slot in slots(self)}

    def with_parameters(
        self, values: Mapping[str, Parameter] | None = None, /, **named: Parameter
    ) -> Self:
        """A copy with some parameters replaced, checked as on construction. Arrays make a batch."""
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


def _check_again(tree: PyTree) -> None:
    """Run every `__check_init__` in `tree`, which JAX skips when it rebuilds a module."""
    if isinstance(tree, eqx.Module):
        _check_again([getattr(tree, field.name) for field in dynamic_fields(tree)])
        for cls in type(tree).__mro__:
            if "__check_init__" in vars(cls):
                vars(cls)["__check_init__"](tree)
    elif isinstance(tree, dict | tuple | list):
        for part in tree.values() if isinstance(tree, dict) else tree:
            _check_again(part)


def dynamic_fields(module: eqx.Module) -> list[dataclasses.Field]:
    return [field for field in dataclasses.fields(module) if not field.metadata.get("static")]


def slots(
    tree: PyTree, name: str = "", metadata: Declaration | None = None, unset: bool = False
) -> Iterator[Slot]:
    """The leaves of `tree` in JAX's order, each with its dotted name and declaration.

    With `unset`, each `None` counts as a leaf too.
    """
    prefix = f"{name}." if name else ""
    if isinstance(tree, eqx.Module):
        for field in dynamic_fields(tree):
            value = getattr(tree, field.name)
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
    """The shape that all batched parameters in `tree` broadcast to."""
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
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{label} must be a number or an array, not {value!r:.60}.") from None
    if array.ndim < metadata.get("ndim", 0):
        raise InputError(f"{label} must be a sequence of numbers, not the single value {value}.")
    sign = metadata.get("sign")
    for broken, requirement in (
        (np.isnan(array), "a number"),
        (np.isinf(array) & metadata.get("finite", True), "finite"),
        ((array <= 0) & (sign == "positive"), "positive"),
        ((array < 0) & (sign == "non-negative"), "zero or positive"),
    ):
        if broken.any():
            found = f"{array[broken].flat[0]:g} {metadata.get('unit', '')}".replace("nan", "NaN")
            raise InputError(f"{label} must be {requirement}, but is {found.strip()}.")
    return array
