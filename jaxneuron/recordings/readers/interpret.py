"""From a file's raw sweeps to a recording of one cell in one clamp mode."""

import dataclasses
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.types import Samples
from ..consistency import physical_sweeps
from ..identity import check_one_cell
from ..recording import Recording, Sweep, make_sweep
from ..remarks import Remarks
from ..spikes import PLAIN_LEVEL, Detection, detect_in_sweeps, detect_spikes, without_glitches
from .channels import Channels, choose_voltage
from .currents import Played, Response, choose_sources, given_steps, played_currents
from .raw import Options, RawSweep, without_effect
from .selection import follows, is_imposed, of_one_electrode, of_one_mode, pass_over, without_gaps
from .stored import stored_sweep

_CHOICES = ("voltage_channel", "current_channel", "steps", "current_scale", "current_delay")


class Reading(NamedTuple):
    recording: Recording
    numbers: list[int]
    """Of each sweep, as `--sweeps` counts."""


@dataclasses.dataclass
class _Reader:
    options: Options
    is_acquired: bool
    notes: Remarks = dataclasses.field(default_factory=Remarks)
    warnings: Remarks = dataclasses.field(default_factory=Remarks)
    levels: dict[int, float] = dataclasses.field(default_factory=dict)
    """The step levels that the user gave, by sweep."""

    def steps(self, raw: list[RawSweep]) -> list[Samples]:
        options = dataclasses.replace(self.options, steps=[self.levels[s.number] for s in raw])
        return given_steps(options, [len(s.channels[0].values) for s in raw], _intervals(raw))

    def with_modes(self, raw: list[RawSweep], voltage: int | None) -> list[RawSweep]:
        """Return each sweep with its clamp mode: as the file says, or as its signals show."""
        channels = Channels(raw)
        if raw[0].voltage_clamp is not None:
            return raw
        if voltage is None:
            # A command that is unknown, or not zero, was meant to be played.
            commands = [c for k in channels.of("voltage", command=True) for c in channels.each(k)]
            is_clamped = any(np.any(command.values) for command in commands)
            return [sweep._replace(voltage_clamp=is_clamped) for sweep in raw]
        plays_current = any(channels.varies(k) for k in channels.of("current", command=True))
        currents, verdicts = channels.currents(), []
        for sweep, dt in zip(raw, _intervals(raw), strict=True):
            values = sweep.channels[voltage].converted()
            commands = [sweep.channels[k].converted() for k in channels.of("voltage", command=True)]
            current = sweep.channels[currents[0]].converted() if currents else None
            if current is not None and not np.isfinite(current).all():
                current = None
            if any(np.isfinite(c).all() and c.any() and follows(values, c) for c in commands):
                verdicts.append(True)
            else:
                verdicts.append(
                    False if plays_current or self.levels else is_imposed(values, current, dt)
                )
        usual = verdicts.count(True) > verdicts.count(False)
        own = [usual if verdict is None else verdict for verdict in verdicts]
        return [sweep._replace(voltage_clamp=mode) for sweep, mode in zip(raw, own, strict=True)]

    def voltage_clamp(self, raw: list[RawSweep], voltage: int | None) -> dict[int, Sweep]:
        channels, options = Channels(raw), self.options
        for name in {"current_scale", "current_delay"}.intersection(options.given()):
            raise without_effect(name, "this is voltage clamp")
        self.notes.add("Voltage clamp: the voltage is imposed and the current measured.")
        if options.current_channel is not None:
            current = channels.named(options.current_channel, "current")
        elif not (currents := channels.currents()):
            raise InputError(f"This is voltage clamp, but no current was recorded ({channels}).")
        else:
            current, *others = currents
            if others:
                self.warnings.add(
                    f"It has several currents ({channels.listed(currents)}), and the first was "
                    "read. Choose with --current-channel."
                )
        self.notes.add(f"Current: recorded {channels.first[current]}.")
        if voltage is None and not self.levels:
            commands = [
                k
                for k in channels.of("voltage", command=True)
                if any(np.any(c.values) for c in channels.each(k))
            ]
            if not commands:
                raise _no_voltage(channels)
            rank = channels.currents().index(current) if current in channels.currents() else 0
            voltage = commands[rank if rank < len(commands) else 0]
            self.notes.add(f"Voltage: {channels.first[voltage]}.")
        try:
            raw = without_gaps(
                raw, [current] if voltage is None else [current, voltage], self.notes, self.warnings
            )
        except InputError as error:
            raise InputError(
                f"This is voltage clamp, which cannot serve a spiking fit. {error}"
            ) from None
        voltages = (
            self.steps(raw) if voltage is None else [s.channels[voltage].converted() for s in raw]
        )
        return {
            sweep.number: make_sweep(
                dt,
                sweep.channels[current].converted(),
                values - options.junction_potential,
                voltage_clamp=True,
            )
            for sweep, dt, values in zip(raw, _intervals(raw), voltages, strict=True)
        }

    def responses(
        self, raw: list[RawSweep], voltage: int | None, played: list[Played] | None = None
    ) -> list[Response]:
        """Find the responses' spikes: for good, and voicing any doubt, if `played` is known."""
        dts, options = _intervals(raw), self.options
        if voltage is None:
            trains = [
                np.zeros(0) if s.spikes is None else np.sort(s.spikes[np.isfinite(s.spikes)])
                for s in raw
            ]
            return [
                Response(s.number, dt, None, train)
                for s, dt, train in zip(raw, dts, trains, strict=True)
            ]
        voltages = [s.channels[voltage].converted() - options.junction_potential for s in raw]
        if options.threshold is None:
            currents = None if played is None else [one.current for one in played]
            found = detect_in_sweeps(voltages, dts, currents)
        else:
            found = [
                Detection(detect_spikes(v, dt, options.threshold))
                for v, dt in zip(voltages, dts, strict=True)
            ]
        responses, differing = [], {}
        for sweep, dt, values, detection in zip(raw, dts, voltages, found, strict=True):
            if sweep.spikes is not None and options.threshold is None:
                detection = Detection(np.sort(sweep.spikes[np.isfinite(sweep.spikes)]))
            if played and detection.glitches:
                values, _ = without_glitches(values, dt)
                self.notes.add(
                    "Glitches of a sample or two were bridged, and are no spikes.", sweep.number
                )
            if played and detection.doubt:
                self.warnings.add(
                    f"{detection.doubt} Check with inspect --plot, or set --threshold.",
                    sweep.number,
                )
            responses.append(Response(sweep.number, dt, values, detection.times))
            if played and sweep.spikes is None and options.threshold is None:
                crossings = len(detect_spikes(values, dt, PLAIN_LEVEL))
                if crossings != len(detection.times):
                    differing[sweep.number] = len(detection.times), crossings
        if differing:
            ours, plain = (
                ", ".join(map(str, side)) for side in zip(*differing.values(), strict=True)
            )
            text = (
                f"The spikes counted ({ours}) differ from the crossings of {PLAIN_LEVEL:g} mV "
                f"({plain})."
            )
            for number in differing:
                self.notes.add(text, number)
        return responses

    def corrected(self, played: Played, dt: float) -> Played:
        """Return the current as the user's options scale and delay it."""
        scale, delay = (
            self.options.current_scale or 1.0,
            round((self.options.current_delay or 0) / dt),
        )
        if (scale, delay) == (1.0, 0):
            return played
        moved = played.current.take(np.arange(len(played.current)) - delay, mode="clip")
        return Played(scale * moved, played.holding and scale * played.holding)

    def current_clamp(self, raw: list[RawSweep], voltage: int | None) -> dict[int, Sweep]:
        if voltage is None and self.is_acquired and raw[0].spikes is None:
            raise _no_voltage(Channels(raw))
        if self.levels:
            played = [Played(current, self.options.holding or None) for current in self.steps(raw)]
            self.notes.add("Current: the step levels you gave.")
        else:
            responses = self.responses(raw, voltage)
            sources = choose_sources(Channels(raw), voltage, responses, self.options, self.notes)
            needed = sources.command if sources.recorded is None else sources.recorded
            assert needed is not None
            whole = without_gaps(raw, [needed], self.notes, self.warnings)
            if len(whole) < len(raw) or any(a is not b for a, b in zip(whole, raw, strict=True)):
                raw, responses = whole, self.responses(whole, voltage)
            played = played_currents(
                Channels(raw), sources, voltage, responses, self.notes, self.warnings
            )
        sweeps, played = {}, list(map(self.corrected, played, _intervals(raw)))
        for sweep, response, one in zip(
            raw, self.responses(raw, voltage, played), played, strict=True
        ):
            spikes = None if voltage is None and sweep.spikes is None else response.spikes
            made = make_sweep(response.dt, one.current, response.voltage, spikes)
            sweeps[sweep.number] = (
                made if one.holding is None else dataclasses.replace(made, holding=one.holding)
            )
        return sweeps

    def read_alike(
        self, raw: list[RawSweep], choice: int | str | None
    ) -> tuple[list[RawSweep], int | None]:
        """Return the whole ones of sweeps with like channels, their modes and their voltage."""
        channels = Channels(raw)
        voltage = choose_voltage(channels, choice, self.notes, self.warnings)
        if voltage is not None:
            raw = without_gaps(raw, [voltage], self.notes, self.warnings)
        raw = self.with_modes(raw, voltage)
        labelled = channels.of("voltage", command=False)
        if (
            voltage is None
            and labelled
            and not (raw[0].voltage_clamp or self.options.voltage_clamp)
        ):
            raise InputError(
                f"No channel has values that a membrane potential could have in its stated unit "
                f"({channels}). Correct the units with --units, or insist with --voltage-channel."
            )
        return raw, voltage

    def read(self, raw: list[RawSweep]) -> tuple[dict[int, Sweep], bool]:
        """Return the sweeps by number, and whether they are in voltage clamp."""
        options = self.options
        raw = pass_over(raw, lambda sweep: sweep.unusable_because, self.warnings)
        raw, named_electrode = of_one_electrode(raw, options, self.notes, self.warnings)
        raw = of_one_mode(raw, options.voltage_clamp, self.notes)
        if options.steps is not None:
            if len(options.steps) != len(raw):
                raise InputError(
                    f"{len(options.steps)} step levels were given for {len(raw)} sweeps."
                )
            self.levels = {
                sweep.number: level for sweep, level in zip(raw, options.steps, strict=True)
            }
        alike: dict[tuple[object, ...], list[RawSweep]] = {}
        for sweep in raw:
            alike.setdefault(tuple((c.quantity, c.is_command) for c in sweep.channels), []).append(
                sweep
            )
        groups, failures = [], []
        for group in alike.values():
            try:
                groups.append(
                    self.read_alike(group, None if named_electrode else options.voltage_channel)
                )
            except InputError as error:
                failures.append((group, error))
        wanted = of_one_mode(
            [sweep for group, _ in groups for sweep in group], options.voltage_clamp, self.notes
        )
        is_clamped = (
            bool(wanted and wanted[0].voltage_clamp)
            if options.voltage_clamp is None
            else options.voltage_clamp
        )
        numbers, sweeps = {sweep.number for sweep in wanted}, {}
        for group, voltage in groups:
            if group := [sweep for sweep in group if sweep.number in numbers]:
                try:
                    sweeps |= (self.voltage_clamp if is_clamped else self.current_clamp)(
                        group, voltage
                    )
                except InputError as error:
                    failures.append((group, error))
        for group, error in failures:
            if not sweeps:
                raise error
            for sweep in group:
                self.warnings.add(f"Passed over. {error}", sweep.number)
        return dict(sorted(sweeps.items())), is_clamped


def _intervals(raw: list[RawSweep]) -> list[float]:
    return [sweep.dt or 0.0 for sweep in raw]


def _no_voltage(channels: Channels) -> InputError:
    return InputError(
        f"No channel is in units of voltage ({channels}). If this is voltage clamp, it cannot "
        "serve a spiking fit; read it with --voltage-clamp and --steps in mV. If the units "
        "are mislabelled, correct them with --units."
    )


def interpret(
    raw: list[RawSweep], options: Options, name: str, is_acquired: bool, first: int
) -> Reading:
    """Make sweeps, counted from `first`. Only a file that `is_acquired` must hold a voltage."""
    if not raw:
        raise InputError("It holds no sweeps.")
    if options.rate is not None:
        raw = [sweep._replace(dt=1000 / options.rate) for sweep in raw]
    elif any(sweep.dt is None and not sweep.unusable_because for sweep in raw):
        raise InputError(
            "It has no time stamps with a unit. Give the sampling rate with --rate HZ, or the "
            "unit of each column with --units."
        )
    if raw[0].stored is not None:
        stored = [stored_sweep(sweep, options) for sweep in raw]
        if unused := [name for name in options.given() if name in _CHOICES]:
            raise without_effect(unused[0], "the file says all that it holds")
        is_clamped = stored[0].kind == "voltage clamp"
        recording = Recording(stored, name, ["Saved by jaxneuron."], is_clamped)
        return Reading(recording, [sweep.number for sweep in raw])
    reader = _Reader(options, is_acquired)
    sweeps, is_clamped = reader.read(raw)
    for sweep in (sweep for sweep in raw if sweep.number in sweeps):
        for remarks, texts in ((reader.notes, sweep.notes), (reader.warnings, sweep.warnings)):
            for text in texts:
                remarks.add(text, sweep.number)
    if not is_clamped:
        columns = {s.column: sweeps[s.number] for s in raw if s.column and s.number in sweeps}
        if options.sweeps is None:
            check_one_cell(columns)
        sweeps = physical_sweeps(sweeps, reader.warnings, options.current_scale == 1)
    notes, warnings = reader.notes.lines(sweeps, first), reader.warnings.lines(sweeps, first)
    return Reading(
        Recording(list(sweeps.values()), name, notes, is_clamped, warnings), list(sweeps)
    )
