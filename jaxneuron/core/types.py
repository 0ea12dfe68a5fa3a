"""Names for the kinds of value that many layers pass around."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Array, Bool, Float, Int

Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
Samples: TypeAlias = Float[np.ndarray, " samples"]
SpikeTimes: TypeAlias = Float[np.ndarray, " spikes"]
Document: TypeAlias = dict[str, Any]
"""A JSON object."""
Progress: TypeAlias = Callable[[str, float], None]
"""Called with the stage and the fraction done."""


def within(report: Progress, begin: float, end: float, name: str = "") -> Progress:
    """Return the report of a part of the work, whose stages are prefixed with `name`."""
    return lambda stage, fraction: report(f"{name}{stage}", begin + (end - begin) * fraction)
