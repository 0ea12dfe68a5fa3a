"""Named columns, from text or NPZ, as sweeps."""

import re
import zipfile
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from .raw import Channel, Options, RawSweep, check_size, interval_of, split_label
from .stored import attach

_SWEEP_COLUMN = re.compile(r"(?i)(sweep|trial|episode|trace)[ _]?(no\.?|number|index|id|#)?")


def sweeps_from_columns(columns: list[Channel], options: Options) -> list[RawSweep]:
    """Sweeps told apart by a sweep column, or else by having a column each."""
    columns = options.relabelled(columns)
    labels = [column for column in columns if _SWEEP_COLUMN.fullmatch(column.name)]
    times = [column for column in columns if column.quantity == "time"]
    signals = [c for c in columns if c.quantity in ("voltage", "current", "conductance")]
    unlabelled = [c for c in columns if not c.unit and not _SWEEP_COLUMN.fullmatch(c.name)]
    quantities = {column.quantity for column in signals}
    if not signals or (unlabelled and not quantities >= {"voltage", "current"}):
        names = ", ".join(repr(column.name) for column in unlabelled or columns)
        raise InputError(
            f"The columns {names} have no unit of voltage or current. Write units in the header, "
            "as in 'Vm (mV)', or give one per column with --units, as in --units ms pA mV."
        )
    if labels and not labels[0].unit:
        numbers = labels[0].values
        if not np.isfinite(numbers).all():
            raise InputError("The sweep column has an empty cell or NaN.")
        order = np.argsort(numbers, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
        times = [time._replace(unit="ms", values=time.converted()) for time in times[:1]]
        return [
            RawSweep(
                interval_of(times[0].values[rows]) if times else None,
                [column._replace(values=column.values[rows]) for column in signals],
            )
            for rows in groups
        ]
    dt = interval_of(times[0].converted()) if times else None
    voltages, currents = ([c for c in signals if c.quantity == q] for q in ("voltage", "current"))
    count = len(voltages) or len(currents)
    chosen = options.voltage_channel is not None or options.current_channel is not None
    if count < 2 or chosen or len(currents) not in (0, 1, count):
        return [RawSweep(dt, signals)]
    currents *= count // max(len(currents), 1)
    return [RawSweep(dt, voltages[k : k + 1] + currents[k : k + 1]) for k in range(count)]


def read_npz(path: Path, options: Options) -> list[RawSweep]:
    if not zipfile.is_zipfile(path):
        raise InputError("This is not an NPZ archive, or it is truncated.")
    with zipfile.ZipFile(path) as archive:
        check_size(sum(entry.file_size for entry in archive.infolist()) // 8)
        for entry in archive.infolist():
            with archive.open(entry) as member:
                version = np.lib.format.read_magic(member)
                reader = getattr(np.lib.format, f"read_array_header_{min(version[0], 2)}_0")
                shape, _, dtype = reader(member)
            if dtype.hasobject:
                raise InputError(f"{entry.filename} holds pickled objects, which are never loaded.")
            if np.prod(shape, dtype=float) * dtype.itemsize > entry.file_size:
                raise InputError(f"{entry.filename} is shorter than its header says.")
    with np.load(path, allow_pickle=False) as archive:
        arrays = {key: archive[key] for key in archive.files}
    description = str(arrays.pop("jaxneuron", ""))
    columns = [Channel(*split_label(k), v) for k, v in arrays.items() if v.dtype.kind in "fiu"]
    trains = [c for c in columns if c.name.lower().startswith("spike") and c.quantity == "time"]
    steps = [c for c in columns if c.values.ndim == 0 and c.name == "dt" and c.quantity == "time"]
    columns = [c for c in columns if c.values.ndim and not c.name.lower().startswith("spike")]
    if (
        not columns
        or len({c.values.shape[-1] for c in columns}) > 1
        or any(c.values.ndim > 2 for c in columns)
    ):
        shapes = ", ".join(f"{key} {value.shape}" for key, value in arrays.items())
        raise InputError(
            "Expected time_ms of shape (n,), and current_pA and voltage_mV of shape (n,) or "
            f"(sweeps, n), but found: {shapes or 'nothing'}."
        )
    counts = {len(c.values) for c in columns if c.values.ndim == 2} or {1}
    if len(counts) > 1:
        raise InputError("Its arrays hold different numbers of sweeps.")
    sweeps = []
    for k in range(counts.pop()):
        row = [c._replace(values=c.values[k]) if c.values.ndim == 2 else c for c in columns]
        sweeps += sweeps_from_columns(row, options)
    if steps:
        sweeps = [sweep._replace(dt=sweep.dt or float(steps[0].converted())) for sweep in sweeps]
    if trains:
        rows = np.atleast_2d(trains[0].converted())
        if len(rows) != len(sweeps):
            raise InputError(f"It has {len(rows)} rows of spike times for {len(sweeps)} sweeps.")
        sweeps = [sweep._replace(spikes=row) for sweep, row in zip(sweeps, rows, strict=True)]
    return attach(sweeps, description)
