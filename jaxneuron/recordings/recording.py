"""Sweeps of input and response, recorded or simulated."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from ..core.checks import positive
from ..core.errors import InputError
from ..core.types import Samples, SpikeTimes
from .arrivals import Arrivals
from .signals import is_clear
from .spikes import detect_in_sweeps, detect_spikes
from .stimulus import holding_of, kind_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# In ms: the spike itself, which a cheap model is not asked to draw.
_BEFORE_SPIKE, _AFTER_SPIKE = 2.0, 5.0
_INPUTS = ("current", "conductance")


@dataclasses.dataclass(frozen=True, eq=False)
class Sweep:
    """One stretch of input and the response to it, starting at time 0.

    Attributes:
        dt: Time between samples in ms.
        current: In pA; each sample holds until the next. In voltage clamp, the measured current.
        voltage: In mV, if recorded. In voltage clamp, the command.
        spikes: Spike times in ms, if known.
        conductance: In nS; the input is then `current - conductance * V`.
        holding: The current that flowed before the sweep began, in pA.
        kind: The kind of stimulus. Scores are given for each kind.
        score_from: Time in ms before which the sweep only sets the model's state.
        arrivals: The spikes that reach synapses on the reference's tree, if any do.
    """

    dt: float
    current: Samples
    voltage: Samples | None = None
    spikes: SpikeTimes | None = None
    conductance: Samples | None = None
    holding: float = 0.0
    kind: str = "noise"
    score_from: float = 0.0
    arrivals: Arrivals | None = None

    @property
    def duration(self) -> float:
        return len(self.current) * self.dt

    @property
    def time(self) -> Samples:
        return np.arange(len(self.current)) * self.dt

    @property
    def is_finite(self) -> bool:
        """False for the response of a model that has diverged."""
        return self.voltage is None or bool(np.isfinite(self.voltage).all())

    @property
    def inputs(self) -> dict[str, Samples]:
        """The signals that drive the cell, by the names of their fields."""
        return {name: x for name in _INPUTS if (x := getattr(self, name)) is not None}

    def injected(self, voltage: Samples | float) -> Samples:
        """Return the pA that all the inputs give a cell at this voltage."""
        return self.current - self.inputs.get("conductance", 0.0) * voltage

    @property
    def spike_times(self) -> SpikeTimes:
        if self.spikes is None:
            raise InputError("A sweep has a current but neither a voltage nor spike times.")
        return self.spikes

    @property
    def scored_spikes(self) -> SpikeTimes:
        return self.spike_times[self.spike_times >= self.score_from]

    @property
    def scored_duration(self) -> float:
        return self.duration - self.score_from

    def between(self, start: float, stop: float, lead: float = 0.0) -> Sweep:
        """Return the stretch from `start` to `stop` ms, after up to `lead` ms that are not
        scored."""
        first, last = round(max(start - lead, 0.0) / self.dt), round(stop / self.dt)
        origin, spikes = first * self.dt, self.spikes
        if spikes is not None:
            spikes = spikes[(spikes >= origin) & (spikes < last * self.dt)] - origin
        return dataclasses.replace(
            self,
            **{name: signal[first:last] for name, signal in self.inputs.items()},
            voltage=None if self.voltage is None else self.voltage[first:last],
            spikes=spikes,
            score_from=max(start, self.score_from) - origin,
            arrivals=self.arrivals and self.arrivals.between(origin, last * self.dt),
        )

    def away_from_spikes(self, spikes: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Return which of `times` are scored and lie neither 2 ms before nor 5 ms after any
        spike."""
        clear = is_clear(times, np.sort(spikes), _BEFORE_SPIKE, _AFTER_SPIKE)
        return clear & (times >= self.score_from) & (times <= self.duration - self.dt)


@dataclasses.dataclass(frozen=True, eq=False)
class Recording:
    """Sweeps from one cell. Index it for a sweep, slice it for a part, and join two with `+`.

    Attributes:
        sweeps: They may differ in length and sampling rate.
        name: Where they came from.
        notes: What the reader chose, and why.
        voltage_clamp: Whether the voltage was imposed and the current measured.
        warnings: What the reader found doubtful. Fits repeat these in their reports.
    """

    sweeps: Sequence[Sweep]
    name: str = "recording"
    notes: Sequence[str] = ()
    voltage_clamp: bool = False
    warnings: Sequence[str] = ()

    @classmethod
    def from_arrays(
        cls,
        *,
        dt: float,
        current: ArrayLike,
        voltage: ArrayLike | None = None,
        spikes: ArrayLike | None = None,
        threshold: float | None = None,
        voltage_clamp: bool = False,
        name: str = "arrays",
    ) -> Recording:
        """Make sweeps from `current` (pA) and `voltage` (mV) or `spikes` (ms), a row each."""
        currents = _rows(current)
        voltages, trains = (
            [None] * len(currents) if given is None else _rows(given) for given in (voltage, spikes)
        )
        if not len(currents) == len(voltages) == len(trains):
            raise InputError("current, voltage and spikes must hold the same number of sweeps.")
        sweeps = [
            make_sweep(dt, *arrays, threshold=threshold, voltage_clamp=voltage_clamp)
            for arrays in zip(currents, voltages, trains, strict=True)
        ]
        return cls(sweeps, name, voltage_clamp=voltage_clamp)

    def __len__(self) -> int:
        return len(self.sweeps)

    def __iter__(self) -> Iterator[Sweep]:
        return iter(self.sweeps)

    @overload
    def __getitem__(self, index: int) -> Sweep: ...
    @overload
    def __getitem__(self, index: slice) -> Recording: ...
    def __getitem__(self, index: int | slice) -> Sweep | Recording:
        if isinstance(index, slice):
            return dataclasses.replace(self, sweeps=self.sweeps[index])
        return self.sweeps[index]

    def __add__(self, other: Recording) -> Recording:
        if self.voltage_clamp != other.voltage_clamp:
            raise InputError(f"{self.name} and {other.name} mix voltage clamp and current clamp.")
        notes, warnings = [*self.notes, *other.notes], [*self.warnings, *other.warnings]
        return Recording(
            [*self, *other], f"{self.name}, {other.name}", notes, self.voltage_clamp, warnings
        )

    def __repr__(self) -> str:
        seconds = sum(sweep.duration for sweep in self) / 1000
        doubts = f", with warnings: {' '.join(self.warnings)}" if self.warnings else ""
        return f"Recording({self.name!r}, {len(self)} sweeps, {seconds:g} s{doubts})"

    def current_clamp(self, need_response: bool = True) -> list[Sweep]:
        """Return the sweeps, once it is sure that a spiking model can be compared with them."""
        if self.voltage_clamp:
            raise InputError(
                f"{self.name} is a voltage-clamp recording, so it holds no response to injected "
                "current. Use a current-clamp file, or fit channel kinetics with jn.fit_channel."
            )
        if need_response and any(sweep.spikes is None for sweep in self):
            raise InputError(f"{self.name} has a current but neither a voltage nor spike times.")
        return list(self.sweeps)

    def plot(self) -> Figure:
        """Draw the sweeps with their detected spikes."""
        from ..report.traces import recording_figure

        return recording_figure(self.sweeps, self.name)


def _rows(data: ArrayLike) -> list[np.ndarray]:
    try:
        rows = cast(Sequence[ArrayLike], data)
        single = len(rows) == 0 or np.ndim(rows[0]) == 0
        return [np.asarray(row, float) for row in ([data] if single else rows)]
    except (TypeError, ValueError):
        raise InputError("Expected an array of numbers, or one such array per sweep.") from None


def make_sweep(
    dt: float,
    current: np.ndarray,
    voltage: np.ndarray | None = None,
    spikes: np.ndarray | None = None,
    *,
    threshold: float | None = None,
    voltage_clamp: bool = False,
) -> Sweep:
    """Return a checked sweep, with its spikes, holding current and kind worked out."""
    dt = positive("The sampling interval", dt)
    if current.ndim != 1 or len(current) < 2:
        raise InputError("A sweep needs at least two samples in a one-dimensional array.")
    for name, signal in (("current", current), ("voltage", voltage)):
        if signal is not None and signal.shape != current.shape:
            raise InputError(f"The voltage has {len(signal)} samples, the current {len(current)}.")
        if signal is not None and not np.isfinite(signal).all():
            time = np.argmin(np.isfinite(signal)) * dt
            raise InputError(f"The {name} has a gap (NaN or infinity) at {time:g} ms. Cut it out.")
    if voltage_clamp:
        return Sweep(dt, current, voltage, kind="voltage clamp")
    if spikes is not None:
        spikes = np.sort(spikes[np.isfinite(spikes)])
        if len(spikes) and not 0 <= spikes[0] <= spikes[-1] <= len(current) * dt:
            raise InputError(f"Spike times must lie in the sweep, 0 to {len(current) * dt:g} ms.")
    elif voltage is not None and threshold is not None:
        spikes = detect_spikes(voltage, dt, threshold)
    elif voltage is not None:
        spikes = detect_in_sweeps([voltage], [dt], [current])[0].times
    holding = 0.0 if voltage is None else holding_of(current, voltage, dt)
    return Sweep(dt, current, voltage, spikes, holding=holding, kind=kind_of(current, dt, spikes))
