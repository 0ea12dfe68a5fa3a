"""A NEURON cell as a reference, played at one of its sections."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.checks import steps_to_cover
from ..core.errors import InputError, optional_import
from ..recordings.recording import Sweep
from .answering import AbstractReference

# In ms. Slow channels and calcium take about this long to forget where they were started.
_SETTLING = 1000.0
# In ms: NEURON's own default, and the longest step that places spikes well.
_LONGEST_STEP = 0.025
# In MOhm: a clamp with this resistance passes nothing.
_OPEN_CIRCUIT = 1e12


class NeuronCell(AbstractReference):
    """Current goes in, and the voltage is read, at the middle of `section`."""

    takes_conductance = True

    def __init__(self, section: Any) -> None:
        self.h = h = optional_import("neuron", "neuron").h
        self.site, self.context = section(0.5), h.ParallelContext()
        self.dt = min(h.dt, _LONGEST_STEP)
        self.v_init = getattr(h, "v_init", self.site.v)
        # A clamp to 0 mV through a changing resistance is a conductance that NEURON solves for.
        self.current, self.conductance = h.IClamp(self.site), h.SEClamp(self.site)
        self.current.delay, self.current.dur = 0.0, 1e9
        self.conductance.dur1, self.conductance.amp1, self.conductance.rs = 1e9, 0.0, _OPEN_CIRCUIT
        h.CVode().active(0)
        self.context.set_maxstep(10)
        self.rest: Any = None
        segments = sum(part.nseg for part in section.wholetree())
        self.notes = [
            f"NEURON ran {segments} segment(s) at {h.celsius:g} C in fixed steps of "
            f"{self.dt:g} ms, from rest after {_SETTLING:g} ms at {section.name()}(0.5)."
        ]

    def settle(self) -> None:
        """Before time 0, so that the cell's own stimuli and synapses keep their times."""
        h = self.h
        h.dt = self.dt
        h.finitialize(self.v_init)
        h.t = -_SETTLING
        while h.t < -self.dt / 2:
            h.fadvance()
        h.t = 0.0
        h.fcurrent()  # which tells NEURON's threads the time
        self.rest = h.SaveState()
        self.rest.save()

    def _answer(self, sweep: Sweep, longest_step: float) -> Sweep:
        h = self.h
        h.dt = sweep.dt / steps_to_cover(sweep.dt, longest_step)
        conductance = 0 * sweep.current if sweep.conductance is None else sweep.conductance
        resistance = 1000 / np.maximum(conductance, 1000 / _OPEN_CIRCUIT)
        played = h.Vector(sweep.current / 1000), h.Vector(resistance)
        for vector, target in zip(
            played, (self.current._ref_amp, self.conductance._ref_rs), strict=True
        ):
            vector.play(target, sweep.dt)
        recorded = h.Vector().record(self.site._ref_v)
        h.finitialize(self.v_init)
        # With 1, the events that play the stimulus stay in the queue.
        self.rest.restore(1)
        self.current.amp, self.conductance.rs = sweep.current[0] / 1000, resistance[0]
        h.fcurrent()
        h.frecord_init()
        self.context.psolve(sweep.duration)
        for vector in (*played, recorded):
            vector.play_remove()
        voltage = np.array(recorded)[:: round(sweep.dt / h.dt)][: len(sweep.current)]
        if len(voltage) < len(sweep.current) or not np.isfinite(voltage).all():
            raise InputError("NEURON stopped early, or its voltage ran to NaN or infinity.")
        return dataclasses.replace(sweep, voltage=voltage)

    def respond(self, stimuli: Sequence[Sweep], dt: float | None = None) -> list[Sweep]:
        if self.rest is None:
            self.settle()
        return [self._answer(sweep, dt or self.dt) for sweep in stimuli]
