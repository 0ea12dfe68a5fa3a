"""Channels as a file holds them, their units, and the options that override a reader's guesses."""

import dataclasses
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...core.checks import positive
from ...core.errors import InputError
from ...core.types import Document, Samples, SpikeTimes

MOST_SAMPLES = 2_000_000_000
MOST_BYTES = 32 * 2**30

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12}
_WORDS = {"milli": "m", "micro": "u", "nano": "n", "pico": "p", "µ": "u", "μ": "u"}


class Unit(NamedTuple):
    quantity: str
    factor: float
    """To mV, pA, ms, nS or Hz."""


# Looked up without regard to case.
_UNITS = {
    **{f"{p}v": Unit("voltage", _PREFIXES[p] * 1e3) for p in ("", "m", "u")},
    **{f"{p}a": Unit("current", factor * 1e12) for p, factor in _PREFIXES.items()},
    **{f"{p}s": Unit("time", _PREFIXES[p] * 1e3) for p in ("", "m", "u")},
    "ns": Unit("conductance", 1.0),
    "hz": Unit("rate", 1.0),
    "khz": Unit("rate", 1e3),
}


def unit_of(text: str) -> Unit | None:
    text = text.strip().strip("\0").strip().lower()
    for word, prefix in _WORDS.items():
        text = text.replace(word, prefix)
    spelled_out = r"(v)olts?$|(a)mp(?:ere)?s?$|(s)ec(?:ond)?s?$"
    return _UNITS.get(re.sub(spelled_out, lambda match: match[match.lastindex or 0], text))


class Label(NamedTuple):
    name: str
    unit: str


def split_label(label: str) -> Label:
    """Return a heading such as `Vm [mV]` or `current_pA` as its name and unit."""
    label = label.strip().strip("\"'#").strip()
    for pattern in (r"(.*?)\s*[(\[{]\s*([^()\[\]]+?)\s*[)\]}](.*)", r"(.+)[_/ ,]([^_/ ,]+)()"):
        if match := re.fullmatch(pattern, label):
            before, unit, after = match.groups()
            if unit_of(unit):
                return Label((before + after).strip(), unit)
    if match := re.fullmatch(r"(.+)[_ ](\w+)([_ ]\d+)", label):
        before, unit, number = match.groups()
        return Label(before + number, unit) if unit_of(unit) else Label(label, "")
    # A lone "V" is as likely the name of the voltage as its unit.
    return Label("", label) if unit_of(label) and label.lower() != "v" else Label(label, "")


class Channel(NamedTuple):
    name: str
    unit: str
    values: np.ndarray
    is_command: bool = False
    holding: float | None = None
    """Of a command: its level before the sweep began, if the file says."""
    unknown_because: str | None = None
    """Why a command could not be rebuilt."""
    may_be_zero: bool = False
    """Whether the file says that nothing was played, and does not merely fail to say what was."""

    @property
    def quantity(self) -> str | None:
        unit = unit_of(self.unit)
        return unit and unit.quantity

    @property
    def factor(self) -> float:
        unit = unit_of(self.unit)
        return 1.0 if unit is None else float(f"{unit.factor:.12g}")

    def converted(self) -> Samples:
        return np.asarray(self.values, float) * self.factor

    def __str__(self) -> str:
        kind = "command" if self.is_command else "channel"
        return f"{kind} {self.name!r} ({self.unit or 'no unit'})"


class RawSweep(NamedTuple):
    dt: float | None
    channels: list[Channel]
    spikes: SpikeTimes | None = None
    stored: Document | None = None
    """What jaxneuron itself saved beside the samples; nothing is guessed about such a sweep."""
    electrode: str | None = None
    """Where each electrode has sweeps of its own, and not a channel in every sweep."""
    voltage_clamp: bool | None = None
    """If the file says."""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    unusable_because: str | None = None
    column: str | None = None
    """The name of its voltage, where a table has a column for each sweep, or else for each cell."""
    number: int = 0
    """As `--sweeps` counts."""


def check_size(samples: int) -> None:
    if samples > MOST_SAMPLES:
        raise InputError(
            f"It holds {samples:.2g} samples; the limit is {MOST_SAMPLES:.0e}. Split it."
        )


def natural_order(text: str) -> list[int | str]:
    """Return a sort key under which sweep 2 comes before sweep 10."""
    return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", text)]


def without_effect(option: str, reason: str) -> InputError:
    """Return the error for an option that would change nothing, which it names by its flag."""
    return InputError(f"--{option.replace('_', '-')} would have no effect, since {reason}.")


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
    current_scale: float | None = None
    current_delay: float | None = None

    def __post_init__(self) -> None:
        if self.rate is not None:
            positive("rate", self.rate)
        if self.current_scale is not None:
            positive("The size of current_scale", abs(self.current_scale))
        if self.current_delay:
            positive("The size of current_delay", abs(self.current_delay))
        for name in self.given():
            if name in ("step_start", "step_stop", "holding") and self.steps is None:
                raise without_effect(name, "no step levels were given")

    def given(self) -> list[str]:
        """Return the names of those that are not at their default."""
        values = {field: getattr(self, field.name) for field in dataclasses.fields(self)}
        return [
            field.name
            for field, value in values.items()
            if (value is not None if field.default is None else value != field.default)
        ]

    def relabelled(self, channels: list[Channel]) -> list[Channel]:
        """Return the recorded channels with `units` applied: one for all, or one each."""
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
