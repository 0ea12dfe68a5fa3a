"""Named columns and arrays as sweeps, as from a NumPy archive."""

import re
import zipfile
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...system.files import check_arrays, unpacked_sizes
from .raw import Channel, Options, RawSweep, check_size, split_label
from .stored import attach
from .timing import stamped

_SWEEP_COLUMN = re.compile(r"(?i)(sweep|trial|episode|trace)[ _]?(no\.?|number|index|id|#)?")


def _sweep(time: Channel | None, signals: list[Channel]) -> RawSweep:
    if time is None:
        return RawSweep(None, signals)
    # A sweep that is shorter than its neighbours in the table ends in empty cells.
    stamps = time.converted()
    length = len(stamps) - int(np.argmax(np.isfinite(stamps[::-1])))
    return stamped(
        stamps[:length], [signal._replace(values=signal.values[:length]) for signal in signals]
    )


def _by_label(labels: np.ndarray, time: Channel | None, signals: list[Channel]) -> list[RawSweep]:
    if not np.isfinite(labels).all():
        raise InputError("The sweep column has an empty cell or NaN.")
    order = np.argsort(labels, kind="stable")
    return [
        _sweep(
            time and time._replace(values=time.values[rows]),
            [s._replace(values=s.values[rows]) for s in signals],
        )
        for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    ]


def sweeps_from_columns(columns: list[Channel], options: Options) -> list[RawSweep]:
    """Sweeps told apart by a sweep column, or else by having a column each."""
    columns = options.relabelled(columns)
    labels = [
        column for column in columns if _SWEEP_COLUMN.fullmatch(column.name) and not column.unit
    ]
    times = [column for column in columns if column.quantity == "time"]
    signals = [c for c in columns if c.quantity in ("voltage", "current", "conductance")]
    unlabelled = [c for c in columns if not c.unit and not _SWEEP_COLUMN.fullmatch(c.name)]
    quantities = {column.quantity for column in signals}
    if not signals or (unlabelled and not quantities >= {"voltage", "current"}):
        names = ", ".join(repr(column.name) for column in (unlabelled or columns)[:12])
        raise InputError(
            f"The columns {names} have no unit of voltage or current. Write units in their names, "
            "as in 'Vm (mV)' or Vm_mV, or give one per column with --units, as in --units ms pA mV."
        )
    time = next(iter(times), None)
    if labels:
        return _by_label(labels[0].values, time, signals)
    voltages, currents = ([c for c in signals if c.quantity == q] for q in ("voltage", "current"))
    count = len(voltages) or len(currents)
    chosen = options.voltage_channel is not None or options.current_channel is not None
    if count < 2 or chosen or len(currents) not in (0, 1, count):
        return [_sweep(time, signals)]
    currents *= count // max(len(currents), 1)
    return [
        _sweep(
            times[k] if len(times) == count else time, voltages[k : k + 1] + currents[k : k + 1]
        )._replace(column=f"{voltages[k].name!r} (sweep {k})" if voltages else None)
        for k in range(count)
    ]


def _stated_interval(numbers: list[Channel]) -> float | None:
    for number in numbers:
        if number.quantity == "time" and number.name.lower() in ("dt", "interval", "si"):
            return float(number.converted())
        if number.quantity == "rate" and re.search(r"(?i)^(fs|sr|rate)$|sampl", number.name):
            return 1000 / float(number.converted())
    return None


def holds_spikes(array: Channel) -> bool:
    return array.name.lower().startswith("spike")


def sweeps_from_arrays(arrays: list[Channel], options: Options) -> list[RawSweep]:
    """Arrays of shape (samples,) or (sweeps, samples), beside spike times and single numbers."""
    spiky = [c for c in arrays if holds_spikes(c)]
    columns = [c for c in arrays if c.values.ndim and not holds_spikes(c)]
    if len({c.values.shape[-1] for c in columns}) > 1:
        # Whatever else was saved with the samples has no unit and another length.
        longest = max(c.values.shape[-1] for c in columns)
        columns = [c for c in columns if c.values.shape[-1] == longest or c.unit]
    if len({c.values.shape[-1] for c in columns}) != 1 or any(c.values.ndim > 2 for c in columns):
        shapes = ", ".join(f"{c.name} {c.values.shape}" for c in arrays[:12])
        raise InputError(
            "Expected time_ms of shape (n,), and current_pA and voltage_mV of shape (n,) or "
            f"(sweeps, n), but found: {shapes or 'nothing'}."
        )
    counts = {len(c.values) for c in columns if c.values.ndim == 2} or {1}
    if len(counts) > 1:
        raise InputError("Its arrays hold different numbers of sweeps.")
    sweeps, dt = [], _stated_interval([c for c in arrays if not c.values.ndim])
    for k in range(counts.pop()):
        row = [c._replace(values=c.values[k]) if c.values.ndim == 2 else c for c in columns]
        sweeps += [sweep._replace(dt=sweep.dt or dt) for sweep in sweeps_from_columns(row, options)]
    trains = next((np.atleast_2d(c.converted()) for c in spiky if c.quantity == "time"), None)
    if trains is None:
        return sweeps
    if len(trains) != len(sweeps):
        raise InputError(f"It has {len(trains)} rows of spike times for {len(sweeps)} sweeps.")
    return [sweep._replace(spikes=row) for sweep, row in zip(sweeps, trains, strict=True)]


def read_npz(path: Path, options: Options) -> list[RawSweep]:
    if not zipfile.is_zipfile(path):
        raise InputError("This is not an NPZ archive, or it is truncated.")
    check_size(sum(unpacked_sizes(path).values()) // 8)
    check_arrays(path)
    with np.load(path, allow_pickle=False) as archive:
        arrays = {key: archive[key] for key in archive.files}
    description = str(arrays.pop("jaxneuron", ""))
    numbers = [Channel(*split_label(k), v) for k, v in arrays.items() if v.dtype.kind in "fiu"]
    return attach(sweeps_from_arrays(numbers, options), description)
