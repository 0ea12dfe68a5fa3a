"""Deciding which channel is the voltage and where the current comes from."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ...core.checks import positive
from ...core.errors import InputError
from ..recording import Recording, Sweep, make_sweep
from ..spikes import detect_spikes
from .artefacts import has_artefacts, without_artefacts
from .raw import Options, RawSweep

_LARGEST_CURRENT = 1e7
_GIVE_STEPS = "give step levels with --steps PA... --step-start MS --step-stop MS"


class _Channels:
    """One file's channels, each followed through all its sweeps."""

    def __init__(self, sweeps: Sequence[RawSweep]) -> None:
        self.sweeps, self.first = sweeps, sweeps[0].channels
        if any(len(sweep.channels) != len(self.first) for sweep in sweeps):
            raise InputError("Its sweeps hold different channels. Pick some with --sweeps.")

    def values(self, index: int) -> list[np.ndarray]:
        return [sweep.channels[index].converted() for sweep in self.sweeps]

    def glimpse(self, index: int) -> np.ndarray:
        parts = [s.channels[index] for s in self.sweeps]
        thinned = [c._replace(values=c.values[:: len(c.values) // 200_000 + 1]) for c in parts]
        return np.concatenate([channel.converted() for channel in thinned])

    def of(self, quantity: str, command: bool) -> list[int]:
        return [
            i
            for i, c in enumerate(self.first)
            if c.quantity == quantity and c.is_command == command
        ]

    def named(self, choice: int | str, quantity: str) -> int:
        for index, channel in enumerate(self.first):
            if str(choice).lower() in (str(index), channel.name.lower()):
                if channel.quantity != quantity:
                    raise InputError(f"The {channel} is not a {quantity}. Correct it with --units.")
                return index
        raise InputError(f"There is no channel {choice!r}. It has {self}.")

    def __str__(self) -> str:
        return ", ".join(f"{index}: {channel}" for index, channel in enumerate(self.first))


def _voltage(channels: _Channels, options: Options, notes: list[str]) -> int | None:
    if options.voltage_channel is not None:
        index = channels.named(options.voltage_channel, "voltage")
        notes.append(f"Voltage: {channels.first[index]}, as you chose.")
        return index
    labelled, plausible = channels.of("voltage", command=False), []
    for index in labelled:
        values = channels.glimpse(index)
        if not np.isfinite(values).any():
            raise InputError(f"The {channels.first[index]} holds only NaN.")
        low, middle, high = np.nanpercentile(values, [0.1, 50, 99.9])
        if low > -300 and high < 200 and -150 < middle < 40 and max(-low, high) > 5:
            plausible.append(index)
    if len(plausible) > 1:
        raise InputError(
            f"Several channels could be the voltage ({channels}). Use --voltage-channel."
        )
    if labelled and not plausible:
        raise InputError(
            f"No channel has values that a membrane potential could have in its stated unit "
            f"({channels}). Correct the units with --units, or insist with --voltage-channel."
        )
    if plausible:
        notes.append(
            f"Voltage: {channels.first[plausible[0]]}, the only one whose unit and range fit."
        )
    return plausible[0] if plausible else None


def _is_imposed(voltages: list[np.ndarray], dt: float) -> bool:
    """Whether the voltage jumps between flat levels, as no free membrane's does."""
    voltage = max(voltages, key=np.ptp)
    reach = max(1, round(0.5 / dt))
    jumps = np.flatnonzero(np.abs(voltage[reach:] - voltage[:-reach]) > 0.3 * np.ptp(voltage))
    if np.ptp(voltage) < 4 or not 0 < len(jumps) < 40 * reach:
        return False
    parts = [part[2 * reach : -reach] for part in np.split(voltage, jumps) if len(part) > 8 * reach]
    flat = all(np.subtract(*np.percentile(p, [99.5, 0.5])) < 0.08 * np.ptp(voltage) for p in parts)
    return bool(parts) and flat and np.ptp([part.mean() for part in parts]) > 0.5 * np.ptp(voltage)


def _given_steps(
    options: Options, sweeps: Sequence[RawSweep], dts: list[float]
) -> list[np.ndarray]:
    levels = list(options.steps or ())
    if len(levels) != len(sweeps):
        raise InputError(f"{len(levels)} step levels were given for {len(sweeps)} sweeps.")
    start, stop = options.step_start, options.step_stop
    if start is None or stop is None or not 0 <= start < stop:
        raise InputError("Step levels need --step-start and a later --step-stop, in ms.")
    waveforms = []
    for level, sweep, dt in zip(levels, sweeps, dts, strict=True):
        waveforms.append(np.full(len(sweep.channels[0].values), float(options.holding)))
        if round(start / dt) >= len(waveforms[-1]):
            raise InputError(f"The step starts at {start:g} ms, after the sweep has ended.")
        waveforms[-1][round(start / dt) : round(stop / dt)] = level
    return waveforms


def _current(channels: _Channels, options: Options, notes: list[str], clamp: bool) -> int:
    if options.current_channel is not None:
        index = channels.named(options.current_channel, "current")
        notes.append(f"Current: {channels.first[index]}, as you chose.")
        return index
    recorded = [
        index
        for index in channels.of("current", command=False)
        if not np.nanmax(np.abs(channels.glimpse(index)), initial=0.0) > _LARGEST_CURRENT
    ]
    reason = "there is no command waveform in units of current"
    for index in [] if clamp else channels.of("current", command=True):
        command = channels.glimpse(index)
        if not np.isfinite(command).all():
            reason = "the command waveform is NaN, as when its stimulus file is missing"
        elif not command.any():
            reason = "the command waveform is zero throughout"
        elif recorded and not any(_agree(command, channels.glimpse(i)) for i in recorded):
            reason = "the command waveform does not match it"
        else:
            notes.append(f"Current: {channels.first[index]}, which is free of noise and artefacts.")
            return index
    if len(recorded) > 1:
        raise InputError(
            f"Several channels could be the current ({channels}). Use --current-channel."
        )
    if not recorded:
        raise InputError(
            f"No current was found: none of plausible size was recorded, and {reason}. It has "
            f"{channels}. Name one with --current-channel and --units, or {_GIVE_STEPS}."
        )
    notes.append(
        f"Current: recorded {channels.first[recorded[0]]}"
        + ("." if clamp else f", since {reason}.")
    )
    return recorded[0]


def _agree(command: np.ndarray, recorded: np.ndarray) -> bool:
    if len(command) != len(recorded) or not np.isfinite(recorded).all():
        return True
    return bool(np.std(recorded - command) <= 0.5 * np.std(recorded))


def _stored(raw: RawSweep, dt: float, options: Options) -> Sweep:
    assert raw.stored is not None
    found = {channel.quantity: channel.converted() for channel in raw.channels}
    if "current" not in found or len(found["current"]) != raw.stored["samples"]:
        raise InputError("A sweep is shorter than its header says: the file is truncated.")
    spikes, voltage = raw.stored["spikes_ms"], found.get("voltage")
    sweep = make_sweep(
        raw.stored["dt_ms"] if options.rate is None else dt,
        found["current"],
        None if voltage is None else voltage - options.junction_potential,
        None if spikes is None or options.threshold is not None else np.array(spikes, float),
        threshold=options.threshold,
        voltage_clamp=raw.stored["kind"] == "voltage clamp",
    )
    return dataclasses.replace(
        sweep,
        conductance=found.get("conductance"),
        holding=float(raw.stored["holding_pA"]),
        kind=str(raw.stored["kind"]),
        score_from=float(raw.stored["score_from_ms"]),
    )


def interpret(raw: list[RawSweep], options: Options, name: str, is_acquired: bool) -> Recording:
    """A recording from one file's channels. Only a file that `is_acquired` must hold a voltage."""
    if not raw:
        raise InputError("It holds no sweeps.")
    if options.rate is None and any(sweep.dt is None for sweep in raw):
        raise InputError(
            "It has no time stamps with a unit. Give the sampling rate with --rate HZ, or the "
            "unit of each column with --units."
        )
    dts = [
        1000 / positive("rate", options.rate) if options.rate is not None else s.dt or 0.0
        for s in raw
    ]
    if raw[0].stored is not None:
        sweeps = [_stored(sweep, dt, options) for sweep, dt in zip(raw, dts, strict=True)]
        return Recording(sweeps, name, ["Saved by jaxneuron."], sweeps[0].kind == "voltage clamp")

    channels, notes = _Channels(raw), []
    index = _voltage(channels, options, notes)
    voltages = None if index is None else channels.values(index)
    clamp = options.voltage_clamp
    if voltages is None and clamp is not False:
        commands = [i for i in channels.of("voltage", True) if channels.glimpse(i).any()]
        if clamp and options.steps is not None:
            voltages = _given_steps(options, raw, dts)
        elif commands:
            voltages, clamp = channels.values(commands[0]), True
            notes.append(f"Voltage: {channels.first[commands[0]]}.")
    if voltages is None and (is_acquired or clamp) and raw[0].spikes is None:
        raise InputError(
            f"No channel is in units of voltage ({channels}). If this is voltage clamp, it cannot "
            "serve a spiking fit; read it with --voltage-clamp and --steps in mV. If the units "
            "are mislabelled, correct them with --units."
        )
    if clamp is None:
        clamp = voltages is not None and all(np.isfinite(v).all() for v in voltages)
        clamp = clamp and _is_imposed(voltages or [], dts[0])
    if clamp:
        notes.append("Voltage clamp: the voltage is imposed and the current measured.")
    if voltages is not None:
        voltages = [voltage - options.junction_potential for voltage in voltages]

    spikes = [sweep.spikes for sweep in raw]
    if voltages is not None and not clamp and all(np.isfinite(v).all() for v in voltages):
        spikes = [
            detect_spikes(voltage, dt, options.threshold) if given is None else given
            for voltage, dt, given in zip(voltages, dts, spikes, strict=True)
        ]
    if options.steps is not None and not clamp:
        currents = _given_steps(options, raw, dts)
        notes.append("Current: the step levels you gave.")
    else:
        index = _current(channels, options, notes, bool(clamp))
        currents = channels.values(index)
        trains = [train for train in spikes if train is not None]
        suspect = not channels.first[index].is_command and len(trains) == len(raw)
        if (
            suspect
            and all(np.isfinite(c).all() for c in currents)
            and has_artefacts(currents, trains, dts)
        ):
            currents = list(map(without_artefacts, currents, trains, dts))
            notes.append("The recorded current has a transient at each spike; these were removed.")
    sweeps = [
        make_sweep(
            dt,
            currents[k],
            None if voltages is None else voltages[k],
            spikes[k],
            voltage_clamp=bool(clamp),
        )
        for k, dt in enumerate(dts)
    ]
    return Recording(sweeps, name, notes, bool(clamp))
