"""Quantities such as `"0.3 mS_per_cm2"` in SI units, in which LEMS computes."""

import math
import re

from ...core.errors import InputError
from ...core.ions import ZERO_CELSIUS

_PREFIXES = {
    "": 1.0,
    "M": 1e6,
    "k": 1e3,
    "c": 1e-2,
    "m": 1e-3,
    "u": 1e-6,
    "n": 1e-9,
    "p": 1e-12,
    "f": 1e-15,
    "a": 1e-18,
}
_BASES = dict.fromkeys(("s", "m", "V", "ohm", "S", "F", "C", "A", "mol", "K", "J", "Hz"), 1.0)
_BASES |= {"M": 1e3, "litre": 1e-3, "min": 60.0, "hour": 3600.0, "e": 1.602176634e-19}
_UNITS = {p + base: x * y for p, x in _PREFIXES.items() for base, y in _BASES.items()} | _BASES
# The units in which each dimension that we read directly is written.
_OF_DIMENSION = {
    "voltage": r".?V",
    "time": r".?s|min|hour",
    "per_time": r"per_(.?s|min|hour)|.?Hz",
    "conductance": r".?S",
    "conductanceDensity": r".?S_per_.?m2",
    "capacitance": r".?F",
    "specificCapacitance": r".?F_per_.?m2",
    "resistivity": r".?ohm_.?m",
    "current": r".?A",
    "concentration": r".?M|.?mol_per_.?m3",
    "temperature": r"degC|K",
    "length": r".?m",
}
_QUANTITY = re.compile(
    r"\s*([-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z]\w*)?\s*", re.ASCII
)


def _size(unit: str) -> float:
    size, sign = 1.0, 1
    for word in unit.split("_"):
        if word == "per":
            sign = -1
            continue
        base, power = (word[:-1], int(word[-1])) if word[-1:] in ("2", "3") else (word, 1)
        if base not in _UNITS:
            raise InputError(f"The unit {unit!r:.40} is unknown.")
        size *= _UNITS[base] ** (sign * power)
    return size


def quantity(text: str, dimension: str = "") -> float:
    """If the `dimension` is one that we know, the unit must belong to it."""
    if len(text) > 100 or not (match := _QUANTITY.fullmatch(text)):
        raise InputError(f"{text!r:.40} is not a number with a unit.")
    number, unit = float(match[1]), match[2] or ""
    pattern = _OF_DIMENSION.get(dimension)
    if pattern and (unit or number) and not re.fullmatch(pattern, unit):
        raise InputError(f"{text!r} is not a {dimension}.")
    value = number + ZERO_CELSIUS if unit == "degC" else number * (_size(unit) if unit else 1.0)
    if not math.isfinite(value):
        raise InputError(f"{text!r} is too large.")
    return value
