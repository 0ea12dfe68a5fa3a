"""`jaxneuron simulate`."""

import math
from argparse import Namespace

import numpy as np

from ..core.errors import InputError
from ..core.types import SpikeTimes
from ..neurons.base import AbstractNeuron
from ..neurons.patterns import PATTERN_NAMES, pattern
from ..recordings.recording import Recording
from ..recordings.write import as_recording, write
from ..references.model import respond
from ..solve.simulate import simulate
from ..stimuli.formulas import Step
from .shared import (
    Output,
    open_model,
    open_recording,
    progress,
    reading_options,
    save_plot,
    warning_lines,
)

_LONGEST_MS = 1e7


def _under_formula(
    model: AbstractNeuron, options: Namespace
) -> tuple[list[SpikeTimes], Recording | None]:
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
    if duration > _LONGEST_MS:
        raise InputError(f"--duration is in ms and at most {_LONGEST_MS:.0e}, not {duration:g}.")
    trace = simulate(model, stimulus, duration, dt=options.dt, holding=options.holding or None)
    spikes = trace.spike_times()
    kept = (
        as_recording(trace, stimulus + Step(options.holding), options.model)
        if options.out or options.plot
        else None
    )
    return spikes if isinstance(spikes, list) else [spikes], kept


def run(options: Namespace) -> Output:
    model = open_model(options.model, options)
    if options.current and options.step:
        raise InputError("Give either --step or --current, not both.")
    with progress() as report:
        report("simulating", 0.0)
        if options.current:
            played = open_recording(options.current, reading_options(options))
            sweeps, warnings = played.current_clamp(need_response=False), warning_lines(played)
            if options.duration is not None:
                sweeps = [sweep.between(0.0, options.duration) for sweep in sweeps]
            recording = Recording(respond(model, sweeps, dt=options.dt), options.model)
            trains = [sweep.spike_times for sweep in recording]
        else:
            warnings = []
            trains, recording = _under_formula(model, options)
    lines = warnings + [
        f"{len(train)} spikes"
        + (
            f" at {' '.join(f'{t:.3f}' for t in train[:12])}{' ...' * (len(train) > 12)} ms"
            if len(train)
            else ""
        )
        for train in trains
    ]
    if recording is not None and options.out:
        write(recording, options.out)
        lines.append(f"Wrote {options.out}")
    if recording is not None and options.plot:
        lines.append(save_plot(recording.plot(), options.plot))
    return {"spikes_ms": [train.tolist() for train in trains]}, "\n".join(lines)
