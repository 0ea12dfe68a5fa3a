"""Checks on the plain numbers that set the shape of a run."""

import contextlib
import math
from typing import SupportsFloat, TypeVar

import numpy as np

from .errors import InputError

ROUNDING = 1e-6
"""A ratio of two times this near a whole number is that number: 0.3 / 0.1 is not quite 3."""
SEEDS = 2**32
"""A seed of noise is a whole number below this."""
# What the quantities of Neo and Pint, of Brian2, and of Astropy and BrainPy have.
_MARKS_OF_A_UNIT = ("dimensionality", "dimensions", "unit")

Value = TypeVar("Value")


def without_unit(name: str, value: Value, unit: str) -> Value:
    """Return `value` as plain numbers in `unit`, if it comes from a library of physical units.

    NumPy would take such a value's bare magnitude, in whatever unit the library keeps it.
    """
    if isinstance(value, list | tuple):
        return [without_unit(name, part, unit) for part in value]  # pyright: ignore[reportReturnType]
    if not any(hasattr(type(value), mark) for mark in _MARKS_OF_A_UNIT):
        return value
    with contextlib.suppress(AttributeError, ValueError, LookupError):
        # Neo's signals are of this kind.
        return value.rescale(unit).magnitude  # pyright: ignore[reportAttributeAccessIssue]
    raise InputError(
        f"{name} takes plain numbers{unit and ' in '}{unit}, but {value!r:.60} carries a unit. "
        "Divide it by the unit that is wanted."
    )


def positive(name: str, value: SupportsFloat | None) -> float:
    """Return `value` as a plain positive number, since it sets the shapes of arrays."""
    value = without_unit(name, value, "")
    try:
        number = float(value)  # pyright: ignore[reportArgumentType]
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a plain number, fixed outside jit, vmap and grad, not {value!r:.60}."
        ) from None
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be positive and finite, but is {number:g}.")
    return number


def checked_seed(seed: int) -> int:
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number, zero or more, not {seed!r}.")
    return int(seed)


def is_multiple(interval: float, dt: float) -> bool:
    return abs(round(interval / dt) * dt - interval) <= ROUNDING * interval


def whole_steps(name: str, interval: float, dt: float) -> int:
    steps = round(interval / dt)
    if not is_multiple(interval, dt):
        raise InputError(
            f"{name} ({interval:g} ms) must be a multiple of dt ({dt:g} ms), "
            f"such as {max(steps, 1) * dt:g}."
        )
    return steps


def steps_to_cover(interval: float, dt: float) -> int:
    return math.ceil(interval / dt - ROUNDING)


def steps_within(interval: float, dt: float) -> int:
    return math.floor(interval / dt + ROUNDING)
