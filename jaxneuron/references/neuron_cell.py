"""A NEURON cell as a reference, played at one of its sections."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..core.checks import steps_to_cover
from ..core.errors import InputError, optional_import
from ..core.types import SpikeTimes
from ..recordings.recording import Sweep, make_sweep
from .answering import AbstractReference

# In ms. Slow channels and calcium take about this long to forget where they were started.
_SETTLING = 1000.0
# In ms: NEURON's own default, and the longest step that places spikes well.
_LONGEST_STEP = 0.025
# In MOhm: a clamp with this resistance passes nothing.
_OPEN_CIRCUIT = 1e12
# In ms. A clamp of the model's own that is on from time 0 for this long holds the cell.
_HOLDING = 1000.0
# Two runs agree if they start within this many mV, and fire within this many ms.
_SAME_MV, _SAME_MS = 0.5, 1.0
# They are compared under steps between these times in ms. A ramp outruns the cell, so the steps
# are these fractions of the current at which it first fired.
_STEP_START, _STEP_END = 100.0, 400.0
_STEP_FRACTIONS = (1.0, 0.5, 0.25)
# In ms. NEURON aborts if its adaptive solver is restarted a rounding error before a clamp switches.
# Clamps switch at round times, as samples do, so the solver stops this much after each sample.
_PAST_SAMPLE = 1e-6


class NeuronCell(AbstractReference):
    """Current goes in, and the voltage is read, at the middle of `section`.

    Where the model has loaded NEURON's standard run system, the cell is started by its own `init`
    and stepped by its own `advance`.
    """

    takes_conductance = True

    def __init__(self, section: Any) -> None:
        self.h = h = optional_import("neuron", "neuron").h
        self.site, self.adapts = section(0.5), bool(h.CVode().active())
        self.v_init, self.own_dt = getattr(h, "v_init", self.site.v), h.dt
        self.dt = min(h.dt, _LONGEST_STEP)
        # A clamp to 0 mV through a changing resistance is a conductance that NEURON solves for.
        self.current, self.conductance = h.IClamp(self.site), h.SEClamp(self.site)
        self.current.delay, self.current.dur = 0.0, 1e9
        self.conductance.dur1, self.conductance.amp1, self.conductance.rs = 1e9, 0.0, _OPEN_CIRCUIT
        advance = "advance" if hasattr(h, "advance") else "fadvance"
        h(f"proc jaxneuron_run() {{ while (t < $1 - dt / 2) {{ {advance}() }} }}")
        h(f"proc jaxneuron_settle() {{ local k\n for k = 1, $1 {{ t = 0  {advance}() }} }}")
        self.rest = self._settled()
        segments = sum(part.nseg for part in section.wholetree())
        self.notes = [
            f"NEURON ran {segments} segment(s) at {h.celsius:g} C in fixed steps of "
            f"{self.dt:g} ms, from rest after {_SETTLING:g} ms at {section.name()}(0.5)."
        ]

    def _start(self, adapts: bool) -> None:
        """Do what the model's own `run` does before its first step."""
        h = self.h
        h.CVode().active(adapts)
        h.dt, self.current.amp, self.conductance.rs = self.own_dt, 0.0, _OPEN_CIRCUIT
        if hasattr(h, "stdinit"):
            h.stdinit()
        elif hasattr(h, "init"):
            h.init()
        else:
            h.finitialize(self.v_init)

    def _brief_clamps_off(self) -> list[tuple[Any, str, float]]:
        """Return the settings that switch off each clamp that is a stimulus, and does not hold."""
        h = self.h
        return [
            *((c, "amp", 0.0) for c in h.List("IClamp") if c.delay + c.dur < _HOLDING),
            *((c, "rs", _OPEN_CIRCUIT) for c in h.List("SEClamp") if c.dur1 < _HOLDING),
            *((c, "gain", 0.0) for c in h.List("VClamp") if c.dur[0] < _HOLDING),
        ]

    def _settled(self) -> Any:
        """Return the state at rest. Time stands at 0 meanwhile, so stimuli keep their times."""
        h = self.h
        self._start(adapts=False)
        h.CVode().active(False)
        settings = self._brief_clamps_off()
        own = [getattr(clamp, name) for clamp, name, _ in settings]
        for clamp, name, value in settings:
            setattr(clamp, name, value)
        h.dt = self.dt
        h.jaxneuron_settle(steps_to_cover(_SETTLING, self.dt))
        for (clamp, name, _), value in zip(settings, own, strict=True):
            setattr(clamp, name, value)
        h.t = 0.0
        h.fcurrent()  # which tells NEURON's threads the time
        rest = h.SaveState()
        rest.save()
        return rest

    def _own_run(self, sweep: Sweep) -> Sweep:
        """Play `sweep` as the model's own `run` would: from its own start, at its own step."""
        h = self.h
        self._start(self.adapts)
        voltages = [self.site.v]
        for number, current in enumerate(sweep.current[:-1], 1):
            self.current.amp = current / 1000
            if h.CVode().active():
                h.CVode().re_init()
                h.CVode().solve(number * sweep.dt + _PAST_SAMPLE)
            else:
                h.jaxneuron_run(number * sweep.dt)
            voltages.append(self.site.v)
        h.CVode().active(False)
        return make_sweep(sweep.dt, sweep.current, np.array(voltages))

    def _comparisons(self, ramp: Sweep) -> Iterator[tuple[str, Sweep]]:
        """Yield our answers to `ramp` and to steps near the cell's threshold, each with its name.

        A fast ramp hides the small differences that move a spike by ms under a weak step.
        """
        (ours,) = self._answers([ramp])
        yield "a ramp", ours
        spikes = ours.spike_times
        firing = ramp.current[int(spikes[0] / ramp.dt)] if len(spikes) else ramp.current.max()
        is_on = np.arange(round(_STEP_END / ramp.dt)) * ramp.dt >= _STEP_START
        for fraction in _STEP_FRACTIONS:
            amplitude = fraction * firing
            (ours,) = self._answers([Sweep(ramp.dt, amplitude * is_on)])
            yield f"a step of {amplitude:.0f} pA", ours

    def compare_with_own_run(self, ramp: Sweep) -> None:
        """Add a warning if the model's own `run` answers `ramp` or a step unlike `respond`."""
        for stimulus, ours in self._comparisons(ramp):
            own = self._own_run(ours)
            assert ours.voltage is not None and own.voltage is not None
            theirs, mine = own.spike_times, ours.spike_times
            is_in_time = len(theirs) == len(mine) and np.all(np.abs(theirs - mine) <= _SAME_MS)
            if not is_in_time or abs(own.voltage[0] - ours.voltage[0]) > _SAME_MV:
                self.warnings = [
                    f"Sweeps start from rest at {ours.voltage[0]:.1f} mV and take steps of "
                    f"{self.dt:g} ms, whereas the model's own run starts at {own.voltage[0]:.1f} "
                    f"mV. Under {stimulus} they have {_described(mine)}, and its own run "
                    f"{_described(theirs)}."
                ]
                return

    def _answer(self, sweep: Sweep, longest_step: float) -> Sweep:
        h = self.h
        conductance = 0 * sweep.current if sweep.conductance is None else sweep.conductance
        resistance = 1000 / np.maximum(conductance, 1000 / _OPEN_CIRCUIT)
        played = h.Vector(sweep.current / 1000), h.Vector(resistance)
        for vector, target in zip(
            played, (self.current._ref_amp, self.conductance._ref_rs), strict=True
        ):
            vector.play(target, sweep.dt)
        recorded = h.Vector().record(self.site._ref_v)
        h.dt = sweep.dt / steps_to_cover(sweep.dt, longest_step)
        h.finitialize(self.v_init)
        # With 1, the events that play the stimulus stay in the queue.
        self.rest.restore(1)
        self.current.amp, self.conductance.rs = sweep.current[0] / 1000, resistance[0]
        h.fcurrent()
        h.frecord_init()
        h.jaxneuron_run(sweep.duration)
        for vector in (*played, recorded):
            vector.play_remove()
        voltage = np.array(recorded)[:: round(sweep.dt / h.dt)][: len(sweep.current)]
        if len(voltage) < len(sweep.current) or not np.isfinite(voltage).all():
            raise InputError("NEURON stopped early, or its voltage ran to NaN or infinity.")
        return dataclasses.replace(sweep, voltage=voltage)

    def respond(self, stimuli: Sequence[Sweep], dt: float | None = None) -> list[Sweep]:
        return [self._answer(sweep, dt or self.dt) for sweep in stimuli]


def _described(spikes: SpikeTimes) -> str:
    if not len(spikes):
        return "no spike"
    return f"{len(spikes)} spike(s) from {spikes[0]:.1f} to {spikes[-1]:.1f} ms"
