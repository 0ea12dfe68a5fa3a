"""Making sure that a NEURON reference is the model that its author runs."""

import numpy as np

from ..core.errors import InputError
from ..core.types import SpikeTimes
from ..recordings.recording import Sweep
from ..recordings.spikes import detect_spikes
from .neuron_cell import SETTLING, NeuronCell
from .protocol import DT

# The two are compared under steps between these times in ms. A ramp outruns the cell, so the steps
# are these fractions of the current at which it first fired.
_STEP_START, _STEP_END = 100.0, 400.0
_STEP_FRACTIONS = (2.0, 1.4, 1.0, 0.5, 0.25)
# Two runs agree if their spikes lie within this many ms and this fraction of their time, and their
# voltages mostly within this many mV.
_SAME_MS, _SAME_FRACTION, _SAME_MV = 0.5, 0.003, 1.0
# Runs of a model that draws random numbers agree if their counts lie within this fraction, and
# this many spikes.
_RANDOM_FRACTION, _RANDOM_SPIKES = 0.2, 3
# In ms. A model that runs under CVODE gets half the step until it agrees, but no less than this.
# What differs even then is CVODE's own error, of which this fraction of a spike's time is borne.
_SHORTEST_STEP, _CVODE_S_FRACTION = 0.003, 0.03


def _spikes(sweep: Sweep) -> SpikeTimes:
    assert sweep.voltage is not None
    return detect_spikes(sweep.voltage, sweep.dt)


def _agree(own: Sweep, ours: Sweep, fraction: float) -> bool:
    assert own.voltage is not None and ours.voltage is not None
    fewer, more = sorted((_spikes(own), _spikes(ours)), key=len)
    # A last spike may fall just past the end of the other run.
    partners = np.append(fewer, np.full(len(more) - len(fewer), own.duration))
    is_in_time = np.all(np.abs(more - partners) <= _SAME_MS + fraction * more)
    before = own.time < more.min(initial=np.inf)
    return bool(is_in_time and np.median(np.abs(own.voltage - ours.voltage)[before]) <= _SAME_MV)


def _described(sweep: Sweep) -> str:
    assert sweep.voltage is not None
    if not len(spikes := _spikes(sweep)):
        return f"no spike, and ends at {sweep.voltage[-1]:.1f} mV"
    return f"{len(spikes)} spike(s) from {spikes[0]:.1f} to {spikes[-1]:.1f} ms"


def _own_runs(cell: NeuronCell) -> dict[str, Sweep]:
    """Return the answers of the model's own run, by the name of the stimulus.

    A fast ramp hides the small differences that move a spike by ms under a weak step.
    """
    ramp = cell.first_run
    spikes = _spikes(cell.respond([ramp])[0])
    firing = ramp.current[int(spikes[0] / DT)] if len(spikes) else ramp.current.max()
    is_on = np.arange(round(_STEP_END / DT)) * DT >= _STEP_START
    amplitudes = (fraction * firing for fraction in _STEP_FRACTIONS)
    steps = {f"a step of {pA:.3g} pA": cell.own_run(Sweep(DT, pA * is_on)) for pA in amplitudes}
    return {"a ramp": ramp} | steps


def _first_difference(cell: NeuronCell, own_runs: dict[str, Sweep]) -> tuple[str, Sweep] | None:
    fraction = _CVODE_S_FRACTION if cell.adapts and cell.dt / 2 < _SHORTEST_STEP else _SAME_FRACTION
    answers = ((name, cell.from_own_start(own)) for name, own in own_runs.items())
    return next(
        ((name, ours) for name, ours in answers if not _agree(own_runs[name], ours, fraction)), None
    )


def _differs_by_chance(cell: NeuronCell, own_runs: dict[str, Sweep]) -> bool:
    """Return whether the model differs from run to run, and has the same counts in our runs."""
    last = [*own_runs.values()][-1]
    if np.array_equal(cell.own_run(last).voltage, last.voltage):  # pyright: ignore[reportArgumentType]
        return False
    own = sum(len(_spikes(run)) for run in own_runs.values())
    ours = sum(len(_spikes(cell.from_own_start(run))) for run in own_runs.values())
    return abs(own - ours) <= _RANDOM_SPIKES + _RANDOM_FRACTION * own


def match_own_run(cell: NeuronCell) -> None:
    """Set the cell's step so that it answers as the model's own `run` does, or else refuse it."""
    own_runs = _own_runs(cell)
    difference = _first_difference(cell, own_runs)
    if difference and _differs_by_chance(cell, own_runs):
        difference = None
    while difference and cell.adapts and cell.dt / 2 >= _SHORTEST_STEP:
        cell.dt /= 2
        difference = _first_difference(cell, own_runs)
    if difference:
        stimulus, ours = difference
        advice = (
            "Tighten cvode.atol, or switch CVODE off and choose a step."
            if cell.adapts
            else "Move whatever run() does besides starting and stepping into init() or advance()."
        )
        raise InputError(
            f"It cannot be run as its own run() runs it. Under {stimulus} that gives "
            f"{_described(own_runs[stimulus])}, but its init() and advance() in steps of "
            f"{cell.dt:.3g} ms give {_described(ours)}. {advice}"
        )
    if cell.fires_at_rest:
        return
    (idle,) = cell.respond([Sweep(DT, np.zeros(round(SETTLING / DT)))])
    if len(_spikes(idle)):
        raise InputError(
            f"Without input it gives {_described(idle)}, and would in every sweep. Switch off the "
            "stimulus of its own that does this, such as a NetStim, fstim or a played vector."
        )
