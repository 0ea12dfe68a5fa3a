"""A NEURON cell as a reference, and making sure that it is the model that its authors run."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core.checks import steps_to_cover
from ..core.errors import InputError, optional_import
from ..core.types import Samples, SpikeTimes
from ..recordings.arrivals import Tree
from ..recordings.recording import Sweep
from ..recordings.spikes import detect_spikes
from .answering import AbstractReference
from .identify import CLAMP_STEP, Clamps
from .neuron_run import RunSystem
from .neuron_synapses import NeuronSynapses, clamped
from .protocol import DT

SETTLING = 1000.0
"""In ms. Slow channels and calcium take about this long to forget where they were started."""
# In ms: NEURON's own default, and the first step that is tried for a model that runs under CVODE.
_USUAL_STEP = 0.025
# In MOhm: a clamp with this resistance passes nothing.
_OPEN_CIRCUIT = 1e12
# In ms. A clamp of the model's own holds the cell if it starts by the first of these and lasts for
# the second. One that makes the cell fire must last for the third, as a bias current does.
_AT_ONCE, _HOLDING, _FOR_EVER = 5.0, 1000.0, 1e6
# The first run of all is under a current that grows through these pA in this many ms.
_RAMP_PA, _RAMP_MS = (1.0, 5000.0), 200


class NeuronCell(AbstractReference):
    """Current goes in, and the voltage is read, at the middle of `section`.

    The model is first run once as its author runs it, so that whatever that sets up holds. After
    that it is started by its own `init` and stepped by its own `advance`, where it has those.

    Attributes:
        dt: The step in ms. It is the model's own, unless that runs under CVODE.
        first_run: The answer of that first run to a growing current.
        dendrites: Its tree and synapses, if the script has handed any over.
    """

    takes_conductance = True

    def __init__(self, section: Any, netcons: Mapping[str, Sequence[Any]] | None = None) -> None:
        self.h = h = optional_import("neuron", "neuron").h
        self.site, self._system = section(0.5), RunSystem(h, section(0.5).v)
        self.dendrites = None if netcons is None else NeuronSynapses(h, section, netcons)
        # A clamp to 0 mV through a changing resistance is a conductance that NEURON solves for.
        self._current, self._conductance = h.IClamp(self.site), h.SEClamp(self.site)
        self._current.delay, self._current.dur = 0.0, 1e9
        self._conductance.dur1, self._conductance.amp1 = 1e9, 0.0
        self._demonstrations: set[str] = set()
        self._holding: dict[str, float] = {}
        """Each holding clamp, with when it was set to end. One that hyperpolarises never does."""
        self._clamp_handler = h.FInitializeHandler(0, self._set_clamps)

        self._own_dt, self.adapts = h.dt, bool(h.CVode().active())
        self._run_and_settle()
        brief = [name for name, length in self._holding.items() if length < _FOR_EVER]
        if self.fires_at_rest and brief:
            self._demonstrations.update(brief)
            self._run_and_settle()

    def _run_and_settle(self) -> None:
        ramp = np.repeat(np.geomspace(*_RAMP_PA, _RAMP_MS), round(1 / DT))
        self.first_run = self.own_run(Sweep(DT, ramp, kind="ramps"))
        self.dt = _USUAL_STEP if self.adapts else self._own_dt
        self._settle()

    def _set_clamps(self) -> None:
        """Switch off the model's own clamps, except those that hold the cell, which stay on."""
        ours = self._current.hname(), self._conductance.hname()
        for clamp in (clamp for clamp in self.h.List("IClamp") if clamp.hname() not in ours):
            name, end = clamp.hname(), clamp.delay + clamp.dur
            if clamp.delay <= _AT_ONCE and end >= _HOLDING and name not in self._demonstrations:
                if clamp.amp:
                    self._holding.setdefault(name, end if clamp.amp > 0 else np.inf)
                clamp.delay, clamp.dur = min(clamp.delay, 0.0), 1e15
            # One that is over by time 0 is a part of how the model starts.
            elif end > 0 and clamp.dur:
                self._demonstrations.update([name] if clamp.amp else [])
                clamp.dur = 0.0
        for clamp in (clamp for clamp in self.h.List("SEClamp") if clamp.hname() not in ours):
            if clamp.dur1 < _HOLDING and (clamp.dur1 or clamp.dur2 or clamp.dur3):
                self._demonstrations.add(clamp.hname())
                clamp.dur1 = clamp.dur2 = clamp.dur3 = 0.0
        for clamp in self.h.List("VClamp"):
            if clamp.dur[0] < _HOLDING and any(clamp.dur[k] for k in range(3)):
                self._demonstrations.add(clamp.hname())
                clamp.dur[0] = clamp.dur[1] = clamp.dur[2] = 0.0

    def _as_its_author_left_it(self) -> None:
        self.h.CVode().active(self.adapts)
        self.h.dt, self._current.amp, self._conductance.rs = self._own_dt, 0.0, _OPEN_CIRCUIT

    def _use_fixed_steps(self, dt: float) -> None:
        self.h.CVode().active(False)
        self.h.dt = dt
        if self.adapts:
            # Crank and Nicolson's method comes near CVODE's accuracy, but rings in long steps.
            self.h.secondorder = 2 if dt <= _USUAL_STEP else 0

    def own_run(self, sweep: Sweep) -> Sweep:
        """Play a current through the model's own `run`, and return as much as that has played."""
        h, section = self.h, self.site.sec
        self._as_its_author_left_it()
        changes = np.flatnonzero(np.diff(sweep.current, prepend=np.nan))
        levels, times = h.Vector(sweep.current[changes] / 1000), h.Vector(changes * sweep.dt)
        levels.play(self._current._ref_amp, times, sec=section)
        recorded = [h.Vector().record(ref, sec=section) for ref in (h._ref_t, self.site._ref_v)]
        if self._system.has("run"):
            if hasattr(h, "tstop"):
                h.tstop = sweep.duration
            try:
                h.run()
            except RuntimeError as error:
                raise InputError(f"The model's own run() fails ({error}).") from None
        else:
            self._system.initialise()
            (h.CVode().solve if self.adapts else h.jaxneuron_run)(sweep.duration)
        time, voltage = map(np.array, recorded)
        for vector in (levels, *recorded):
            vector.play_remove()
        self.adapts = bool(h.CVode().active())
        self._own_dt = self._own_dt if self.adapts else h.dt
        played = sweep.between(0.0, min(time.max(initial=0.0), sweep.duration))
        if len(played.current) < 2 or not np.isfinite(voltage).all():
            raise InputError("The model's own run() does not advance, or runs to NaN or infinity.")
        return dataclasses.replace(played, voltage=np.interp(played.time, time, voltage))

    def _saved(self) -> Any:
        self.h.t = 0.0
        self.h.fcurrent()  # which tells NEURON's threads the time
        state = self.h.SaveState()
        state.save()
        return state

    def _settle(self) -> None:
        """Find the state at rest. Time stands at 0 meanwhile, so inputs keep their times."""
        h = self.h
        self._as_its_author_left_it()
        self._system.initialise()
        self._use_fixed_steps(self.dt)
        self._start = self._saved()
        voltage = np.empty(round(SETTLING / DT))
        for sample in range(len(voltage)):
            h.jaxneuron_settle(steps_to_cover(DT, self.dt))
            voltage[sample] = self.site.v
        self._rest_state = self._saved()
        self.fires_at_rest = len(detect_spikes(voltage[len(voltage) // 10 :], DT)) > 0

    def _voltage(self, sweep: Sweep, dt: float, start: Any) -> Samples:
        h = self.h
        self._use_fixed_steps(dt)
        conductance = 0 * sweep.current if sweep.conductance is None else sweep.conductance
        resistance = 1000 / np.maximum(conductance, 1000 / _OPEN_CIRCUIT)
        played = h.Vector(sweep.current / 1000), h.Vector(resistance)
        targets = self._current._ref_amp, self._conductance._ref_rs
        for vector, target in zip(played, targets, strict=True):
            vector.play(target, sweep.dt)
        recorded = h.Vector().record(self.site._ref_v)
        h.finitialize(self._system.v_init)
        # With 1, the events that play the stimulus stay in the queue.
        start.restore(1)
        self._current.amp, self._conductance.rs = sweep.current[0] / 1000, resistance[0]
        if sweep.arrivals is not None:
            assert self.dendrites is not None
            self.dendrites.send(sweep.arrivals)
        h.fcurrent()
        h.frecord_init()
        h.jaxneuron_run(sweep.duration)
        for vector in (*played, recorded):
            vector.play_remove()
        voltage = np.array(recorded)
        if len(voltage) * dt < sweep.duration - sweep.dt or not np.isfinite(voltage).all():
            raise InputError("NEURON stopped early, or its voltage ran to NaN or infinity.")
        return np.interp(sweep.time, np.arange(len(voltage)) * dt, voltage)

    def measured_tree(self) -> tuple[Tree, dict[str, Clamps]] | None:
        """Return the tree as it is at rest, and each kind of synapse's currents under a clamp."""
        if self.dendrites is None:
            return None
        self._use_fixed_steps(CLAMP_STEP)
        order, self.h.secondorder = self.h.secondorder, 0
        clamps = clamped(
            self.h, self.dendrites.given, lambda: self.h.finitialize(self._system.v_init)
        )
        self.h.secondorder = order
        self.h.finitialize(self._system.v_init)
        self._rest_state.restore(1)
        return self.dendrites.tree.measured(self.dendrites.terminals), clamps

    def from_own_start(self, sweep: Sweep) -> Sweep:
        """Answer as `respond` does, but from where the model's own run starts."""
        return dataclasses.replace(sweep, voltage=self._voltage(sweep, self.dt, self._start))

    def respond(self, stimuli: Sequence[Sweep], dt: float | None = None) -> list[Sweep]:
        return [
            dataclasses.replace(s, voltage=self._voltage(s, dt or self.dt, self._rest_state))
            for s in stimuli
        ]

    @property
    def conditions(self) -> list[str]:  # pyright: ignore[reportIncompatibleVariableOverride]
        lines = [f"NEURON ran the reference at {self.h.celsius:g} C."]
        if self._demonstrations:
            names = ", ".join(sorted(self._demonstrations))
            lines.append(f"The model's own stimulus was switched off ({names}).")
        if holding := sorted(self._holding.keys() - self._demonstrations):
            lines.append(
                f"The model's own holding current was on throughout ({', '.join(holding)})."
            )
        return lines

    @property
    def notes(self) -> list[str]:  # pyright: ignore[reportIncompatibleVariableOverride]
        section = self.site.sec
        segments = sum(part.nseg for part in section.wholetree())
        return [
            f"NEURON ran {segments} segment(s) in fixed steps of {self.dt:g} ms, from rest after "
            f"{SETTLING:g} ms at {section.name()}(0.5).",
            *self.conditions[1:],
        ]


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
