"""Writing traces, and handing them to Neo and pandas."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from ..core.component import batch_shape
from ..core.errors import InputError, optional_import
from ..solve.batching import split_batch
from ..solve.trace import Trace
from ..stimuli.base import AbstractStimulus, AbstractWaveform
from ..stimuli.synaptic import is_current
from ..system.files import PathLike, replacing
from .readers.nwb import write_nwb
from .readers.stored import describe
from .recording import Recording, Sweep

if TYPE_CHECKING:
    import neo
    import pandas

SUFFIXES = (".csv", ".npz", ".nwb")


def as_recording(
    trace: Trace, stimulus: AbstractStimulus | None, name: str = "simulation"
) -> Recording:
    """Turn a simulation into a `Recording`, to fit to, score on or write.

    Args:
        trace: What `simulate` returned. Each cell of a batch becomes a sweep.
        stimulus: The current that it was given.
        name: What reports call the recording.
    """
    length, shape = len(trace.time), trace.status.shape
    if length < 2:
        raise InputError("A trace needs at least two samples. Lower sample_every.")
    if trace.time[0]:
        raise InputError("A recording starts at time 0, so it cannot hold a run that went on.")
    dt, cells = float(f"{float(trace.time[1] - trace.time[0]):.7g}"), trace.status.size
    current = np.zeros((cells, length))
    for term in () if stimulus is None else stimulus.terms():
        if not isinstance(term, AbstractWaveform) or not is_current(term):
            raise InputError(
                f"A recording holds injected current only, not a {type(term).__name__}."
            )
        if batch_shape(term):
            varying, shared = split_batch(term, shape)
            current += jax.vmap(lambda v, s=shared: eqx.combine(v, s).sample(length * dt, dt))(
                varying
            )
        else:
            current += term.sample(length * dt, dt)
    voltage, spikes = (np.reshape(x, (cells, -1)) for x in (trace.voltage, trace.spikes))
    # A latency can date the last spike past the end.
    spikes = np.where(spikes <= length * dt, spikes, np.inf)
    return Recording.from_arrays(dt=dt, current=current, voltage=voltage, spikes=spikes, name=name)


def _check_is_recording(recording: Recording) -> None:
    if not isinstance(recording, Recording):
        raise InputError(
            f"Expected a Recording, not {type(recording).__name__}. For a Trace, use "
            "jn.as_recording(trace, stimulus); for a network, spikes.events() or spikes.trains()."
        )


def _columns(recording: Recording) -> dict[str, np.ndarray]:
    """Return the columns of all sweeps, end to end."""
    sweeps: list[Sweep] = list(recording)
    columns = {
        "sweep": [np.full(len(sweep.current), k) for k, sweep in enumerate(sweeps)],
        "time_ms": [np.round(sweep.time, 9) for sweep in sweeps],
        "current_pA": [sweep.current for sweep in sweeps],
    }
    if voltages := [sweep.voltage for sweep in sweeps if sweep.voltage is not None]:
        if len(voltages) < len(sweeps):
            raise InputError("Sweeps with and without a voltage cannot share a table.")
        columns["voltage_mV"] = voltages
    if any(sweep.conductance is not None for sweep in sweeps):
        columns["conductance_nS"] = [
            0 * s.current if s.conductance is None else s.conductance for s in sweeps
        ]
    return {name: np.concatenate(parts) for name, parts in columns.items()}


def write(recording: Recording, path: PathLike) -> None:
    """Write a recording to a file, from which `read` gives the same sweeps back.

    Args:
        recording: The sweeps. `as_recording` makes them of a simulation.
        path: Its suffix chooses the format: `.csv`, `.npz` or `.nwb`. The file appears whole or not
            at all.
    """
    _check_is_recording(recording)
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"{path}: traces are written as {', '.join(SUFFIXES)}.")
    with replacing(path) as scratch:
        if suffix == ".nwb":
            return write_nwb(recording, scratch)
        columns: dict[str, Any] = _columns(recording)
        if suffix == ".csv":
            header = f"# {describe(recording)}\n{','.join(columns)}"
            table = np.column_stack(list(columns.values()))
            formats = ["%d", "%.12g"] + ["%.17g"] * (len(columns) - 2)
            return np.savetxt(scratch, table, formats, ",", header=header, comments="")
        if len({(sweep.dt, len(sweep.current)) for sweep in recording}) == 1:
            columns = {k: v.reshape(len(recording), -1) for k, v in columns.items() if k != "sweep"}
            columns["time_ms"] = columns["time_ms"][0]
        with scratch.open("wb") as file:
            np.savez_compressed(file, jaxneuron=describe(recording), **columns)


def to_pandas(recording: Recording) -> pandas.DataFrame:
    """Return a `recording` as a DataFrame, with a row for each sample.

    One column numbers the sweeps, and the others name their units, as in `voltage_mV`. This needs
    the extra `pandas`.
    """
    _check_is_recording(recording)
    return optional_import("pandas", "pandas").DataFrame(_columns(recording))


def to_neo(recording: Recording) -> neo.Block:
    """Return a `recording` as a Neo block, with a segment for each sweep.

    A segment holds the voltage in mV, the current in pA, any conductance in nS, and the spikes.
    This needs the extra `neo`.
    """
    _check_is_recording(recording)
    library, units = optional_import("neo", "neo"), optional_import("quantities", "neo")
    block = library.Block(name=recording.name)
    for sweep in recording:
        segment = library.Segment()
        for name, unit in (("voltage", "mV"), ("current", "pA"), ("conductance", "nS")):
            if (values := getattr(sweep, name)) is not None:
                signal = library.AnalogSignal(
                    values, unit, sampling_period=sweep.dt * units.ms, name=name
                )
                segment.analogsignals.append(signal)
        if sweep.spikes is not None:
            segment.spiketrains.append(library.SpikeTrain(sweep.spikes, sweep.duration, "ms"))
        block.segments.append(segment)
    return block
