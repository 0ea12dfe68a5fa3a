"""Channels as a file holds them, their units, and the options that override every guess."""

import dataclasses
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...core.errors import InputError

MOST_SAMPLES = 2_000_000_000
MOST_BYTES = 32 * 2**30

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_WORDS = {"milli": "m", "micro": "u", "nano": "n", "pico": "p", "µ": "u", "μ": "u"}
# unit: (quantity, factor to the library's unit). Looked up without regard to case.
_UNITS = {
    **{f"{p}v": ("voltage", _PREFIXES[p] * 1e3) for p in ("", "m", "u")},
    **{f"{p}a": ("current", factor * 1e12) for p, factor in _PREFIXES.items()},
    **{f"{p}s": ("time", _PREFIXES[p] * 1e3) for p in ("", "m", "u")},
    "ns": ("conductance", 1.0),
}


def unit_of(text: str) -> tuple[str, float] | None:
    """What a unit measures, and the factor to mV, pA, ms or nS."""
    text = text.strip().strip("\0").lower()
    for word, prefix in _WORDS.items():
        text = text.replace(word, prefix)
    text = re.sub(r"(v)olts?$|(a)mp(?:ere)?s?$|(s)ec(?:ond)?s?$", lambda m: m[0][0], text)
    return _UNITS.get(text)


def split_label(label: str) -> tuple[str, str]:
    """A heading such as `Vm [mV]` or `current_pA` as its name and unit."""
    label = label.strip().strip("\"'#").strip()
    for pattern in (r"(.*?)\s*[(\[{]\s*([^()\[\]]+?)\s*[)\]}](.*)", r"(.+)[_/ ,]([^_/ ,]+)()"):
        if (match := re.fullmatch(pattern, label)) and unit_of(match[2]):
            return (match[1] + match[3]).strip(), match[2]
    if match := re.fullmatch(r"(.+)[_ ](\w+)([_ ]\d+)", label):
        return (match[1] + match[3], match[2]) if unit_of(match[2]) else (label, "")
    # A lone "V" is as likely the name of the voltage as its unit.
    return ("", label) if unit_of(label) and label.lower() != "v" else (label, "")


class Channel(NamedTuple):
    name: str
    unit: str
    values: np.ndarray
    is_command: bool = False

    @property
    def quantity(self) -> str | None:
        return (unit_of(self.unit) or (None,))[0]

    def converted(self) -> np.ndarray:
        factor = (unit_of(self.unit) or (None, 1.0))[1]
        return np.asarray(self.values, float) * float(f"{factor:.12g}")

    def __str__(self) -> str:
        kind = "command" if self.is_command else "channel"
        return f"{kind} {self.name!r} ({self.unit or 'no unit'})"


class RawSweep(NamedTuple):
    dt: float | None
    channels: list[Channel]
    spikes: np.ndarray | None = None
    stored: dict[str, Any] | None = None
    """What jaxneuron itself saved beside the samples; nothing is guessed about such a sweep."""


@dataclasses.dataclass(frozen=True)
class Options:
    """See `read`."""

    voltage_channel: int | str | None = None
    current_channel: int | str | None = None
    units: Sequence[str] | None = None
    rate: float | None = None
    sweeps: Sequence[int] | None = None
    threshold: float | None = None
    junction_potential: float = 0.0
    steps: Sequence[float] | None = None
    step_start: float | None = None
    step_stop: float | None = None
    holding: float = 0.0
    voltage_clamp: bool | None = None

    def relabelled(self, channels: list[Channel]) -> list[Channel]:
        """The recorded channels with `units` applied: one for all, or one each."""
        if not self.units:
            return channels
        units = [self.units] if isinstance(self.units, str) else list(self.units)
        recorded = [channel for channel in channels if not channel.is_command]
        if len(units) not in (1, len(recorded)):
            raise InputError(f"{len(units)} units were given for {len(recorded)} channels.")
        for unit in units:
            if unit != "-" and unit_of(unit) is None:
                raise InputError(f"{unit!r} is not a unit of time, voltage or current.")
        units *= len(recorded) // len(units)
        renamed = [c._replace(unit=u) for c, u in zip(recorded, units, strict=True)]
        return renamed + [channel for channel in channels if channel.is_command]


def check_size(samples: int) -> None:
    if samples > MOST_SAMPLES:
        raise InputError(
            f"It holds {samples:.2g} samples; the limit is {MOST_SAMPLES:.0e}. Split it."
        )


def natural_order(text: str) -> list[Any]:
    """A sort key under which sweep 2 comes before sweep 10."""
    return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", text)]


def interval_of(time: np.ndarray) -> float:
    """The sampling interval in ms, from time stamps that may have been rounded."""
    if len(time) < 2 or not np.isfinite(time).all():
        raise InputError("The time stamps are too few, or have gaps (NaN).")
    gaps = np.diff(time)
    if gaps.min() < 0 or time[-1] == time[0]:
        at = int(np.argmin(gaps))
        raise InputError(
            f"Time runs backwards or stands still after sample {at} ({time[at]:g} ms). If a new "
            "sweep starts there, add a column named sweep."
        )
    index = np.arange(len(time)) - (len(time) - 1) / 2
    dt = float(index @ time / (index @ index))
    odd = np.abs(gaps - np.median(gaps)) > 0.4 * dt
    astray = np.abs(time - time.mean() - dt * index).max()
    # Rounding gives many odd gaps and no drift; missing rows give few, or drift.
    if 0 < odd.mean() < 0.02 or astray > max(0.75 * np.ptp(gaps), 0.05 * dt):
        at = int(np.argmax(np.abs(gaps - dt)))
        raise InputError(
            f"The samples are unevenly spaced: {gaps[at]:g} ms pass after sample {at}, against "
            f"{np.median(gaps):g} ms elsewhere. Split or resample the file."
        )
    slack = max(2 * astray / len(time), 1e-9 * dt)
    roundings = [float(f"{dt:.{d}g}") for d in range(1, 13)]
    roundings[2:2] = [1 / float(f"{1 / dt:.2g}")]
    return next((value for value in roundings if abs(value - dt) <= slack), dt)
