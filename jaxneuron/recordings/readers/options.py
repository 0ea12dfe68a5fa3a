"""The options that override a reader's guesses."""

import dataclasses
from collections.abc import Sequence

from ...core.checks import positive
from ...core.errors import InputError
from .raw import Channel, unit_of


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
        """The names of those that are not at their default."""
        values = {field: getattr(self, field.name) for field in dataclasses.fields(self)}
        return [
            field.name
            for field, value in values.items()
            if (value is not None if field.default is None else value != field.default)
        ]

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
