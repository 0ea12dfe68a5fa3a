"""`jaxneuron simulate`."""

import math
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError
from ..core.types import SpikeTimes
from ..io.network_file import load_network, save_network
from ..io.sonata import write_sonata
from ..neurons.base import AbstractNeuron
from ..neurons.patterns import PATTERN_NAMES, pattern
from ..recordings.readers.raw import without_effect
from ..recordings.recording import Recording
from ..recordings.write import as_recording, write
from ..references.model import respond, trials_of
from ..solve.simulate import simulate
from ..solve.trace import Trace
from ..stimuli.formulas import Step
from .opening import open_model, open_recording, reading_options
from .output import Output, progress, save_plot, table, warning_lines

_LONGEST_MS, _MOST_TRIALS = 1e7, 100_000


class _Answer(NamedTuple):
    spikes: list[SpikeTimes]
    recording: Recording | None
    trials: list[list[SpikeTimes]] | None
    """By sweep; `None` unless they are asked for and the model has noise."""


def _checked_duration(duration: float) -> float:
    if duration > _LONGEST_MS:
        raise InputError(f"--duration is in ms and at most {_LONGEST_MS:.0e}, not {duration:g}.")
    return duration


def _by_sweep(trace: Trace, duration: float) -> list[SpikeTimes]:
    spikes = np.reshape(trace.spikes, (-1, trace.spikes.shape[-1]))
    # A latency can date the last spike past the end.
    return [row[row <= duration] for row in np.asarray(spikes)]


def _under_formula(model: AbstractNeuron, options: Namespace) -> _Answer:
    duration, preset = options.duration, options.model.partition(":")[2]
    if options.step is not None:
        levels = np.array(options.step)
        stimulus = Step(levels if len(levels) > 1 else levels[0], options.start, options.stop)
    elif preset in PATTERN_NAMES:
        _, stimulus, own = pattern(preset)
        duration = own if duration is None else duration
    else:
        stimulus = Step(0.0)
    if duration is None:
        duration = options.stop + options.start if math.isfinite(options.stop) else 1000.0
    _checked_duration(duration)
    run = partial(
        simulate,
        stimulus=stimulus,
        duration=duration,
        dt=options.dt,
        holding=options.holding or None,
    )
    trace, kept, trials = run(model.without_noise()), None, None
    spikes = _by_sweep(trace, duration)
    if options.out or options.plot:
        kept = as_recording(trace, stimulus + Step(options.holding), options.model)
    if options.trials and model.is_stochastic:
        seeds = np.full((options.trials, 1), options.seed or 0)
        every = _by_sweep(run(model, sample_every=duration, seed=seeds), duration)
        trials = [every[k :: len(spikes)] for k in range(len(spikes))]
    return _Answer(spikes, kept, trials)


def _under_recording(model: AbstractNeuron, played: Recording, options: Namespace) -> _Answer:
    sweeps, trials = played.current_clamp(need_response=False), None
    if options.duration is not None:
        sweeps = [sweep.between(0.0, options.duration) for sweep in sweeps]
    recording = Recording(respond(model, sweeps, dt=options.dt), options.model)
    if options.trials and model.is_stochastic:
        trials = trials_of(model, sweeps, options.trials, options.seed or 0, options.dt)
    return _Answer([sweep.spike_times for sweep in recording], recording, trials)


def _run_network(options: Namespace) -> Output:
    for_cells = dict(step=None, current=None, trials=None, start=0, stop=math.inf, holding=0)
    for name, default in for_cells.items():
        if getattr(options, name) != default:
            raise without_effect(name, "a network carries its own input")
    suffix = Path(options.out or "").suffix.lower()
    if options.out and suffix not in (".h5", ".npz"):
        raise InputError(f"{options.out}: a network's run is written as .h5 (SONATA) or as .npz.")
    duration = 1000.0 if options.duration is None else _checked_duration(options.duration)
    network, _ = load_network(options.model)
    with progress() as report:
        report("compiling", 0.0)
        activity = network.simulate(duration, dt=options.dt, seed=options.seed, progress=report)
    rows = {
        name: {"cells": own.size, "spikes": int(own.count), "rate_hz": own.mean_rate()}
        for name, own in activity.spikes.items()
    }
    header = "population", "cells", "spikes", "Hz"
    lines = [table([header, *([name, *row.values()] for name, row in rows.items())])]
    if suffix == ".h5":
        write_sonata(activity.spikes, options.out)
    elif options.out:
        save_network(network, options.out, activity)
    lines += [f"Wrote {options.out}"] * bool(options.out)
    if options.plot:
        lines.append(save_plot(activity.plot(), options.plot))
    return {"duration_ms": duration, "populations": rows}, "\n".join(lines)


def run_simulate(options: Namespace) -> Output:
    if Path(options.model).suffix.lower() == ".npz":
        return _run_network(options)
    model, warnings = open_model(options.model, options), []
    if options.current and options.step:
        raise InputError("Give either --step or --current, not both.")
    if options.trials is None and options.seed is not None:
        raise InputError("--seed is for --trials. Without them the model runs free of noise.")
    if options.trials is not None and not 1 <= options.trials <= _MOST_TRIALS:
        raise InputError(f"--trials takes 1 to {_MOST_TRIALS}, not {options.trials}.")
    with progress() as report:
        report("simulating", 0.0)
        if options.current:
            played = open_recording(options.current, reading_options(options))
            warnings = warning_lines(played)
            trains, recording, trials = _under_recording(model, played, options)
        else:
            trains, recording, trials = _under_formula(model, options)
    lines = warnings + [
        f"{len(train)} spikes"
        + (
            f" at {' '.join(f'{t:.3f}' for t in train[:12])}{' ...' * (len(train) > 12)} ms"
            if len(train)
            else ""
        )
        for train in trains
    ]
    document = {"spikes_ms": [train.tolist() for train in trains]}
    if options.trials:
        if trials is None:
            trials = [[train] * options.trials for train in trains]
            lines.append("This model has no noise, so every trial is the same.")
        else:
            counts = (np.mean([len(train) for train in own]) for own in trials)
            lines.append(f"With noise, on average: {', '.join(f'{n:.1f}' for n in counts)} spikes")
        document["trials_ms"] = [[train.tolist() for train in own] for own in trials]
    if recording is not None and options.out:
        write(recording, options.out)
        lines.append(f"Wrote {options.out}")
    if recording is not None and options.plot:
        lines.append(save_plot(recording.plot(), options.plot))
    return document, "\n".join(lines)
