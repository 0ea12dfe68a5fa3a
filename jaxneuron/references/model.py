"""One of our own models as a reference."""

import dataclasses
from collections import defaultdict
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from ..analysis.excitability import pulse_width, resting_state
from ..analysis.probes import Pulse, probe_of
from ..core.checks import steps_to_cover
from ..core.types import SpikeTimes
from ..neurons.base import AbstractNeuron, single
from ..recordings.recording import Sweep
from ..solve.simulate import simulate
from ..stepping.choose import usual_step
from ..stepping.ode import FINE_STEP
from ..stimuli.base import AbstractStimulus
from ..stimuli.sampled import Sampled
from ..stimuli.synaptic import Conductance
from .answering import AbstractReference


def respond(
    model: AbstractNeuron, sweeps: Sequence[Sweep], dt: float | None = None, throw: bool = True
) -> list[Sweep]:
    """The same sweeps, with the model's voltage and spikes as the response."""
    model, alike = single(model), defaultdict(list)
    for index, sweep in enumerate(sweeps):
        # With no holding current, a model starts where its authors say.
        alike[sweep.dt, len(sweep.current), bool(sweep.holding)].append(index)
    responses = list(sweeps)
    for (interval, length, is_held), indices in alike.items():
        group = [sweeps[index] for index in indices]
        holding = np.array([sweep.holding for sweep in group])
        stimulus: AbstractStimulus = Sampled(
            np.stack([s.current for s in group]) - holding[:, None], interval
        )
        if any(sweep.conductance is not None for sweep in group):
            rows = [np.zeros(length) if s.conductance is None else s.conductance for s in group]
            stimulus += Conductance(Sampled(np.stack(rows), interval))
        step = dt
        if step is None and model.is_stochastic:
            step = interval / steps_to_cover(interval, usual_step(model))
        trace = simulate(
            model,
            stimulus,
            length * interval,
            dt=step,
            sample_every=interval,
            holding=holding if is_held else None,
            throw=throw,
        )
        voltages = np.asarray(trace.voltage)[:, :length]
        for index, voltage, spikes in zip(indices, voltages, trace.spike_times(), strict=True):
            responses[index] = dataclasses.replace(sweeps[index], voltage=voltage, spikes=spikes)
    return responses


class ModelReference(AbstractReference):
    takes_conductance: ClassVar[bool] = True

    def __init__(self, model: AbstractNeuron) -> None:
        self.cell = self.model = single(model)
        self.name = type(model).__name__

    def respond(self, stimuli: Sequence[Sweep]) -> list[Sweep]:
        return respond(self.cell, stimuli)

    def _answers(self, stimuli: Sequence[Sweep]) -> list[Sweep]:
        return self.respond(stimuli)

    def _spike_counts(self, stimuli: Sequence[Sweep]) -> list[int]:
        # The strongest of these trials may overwhelm the cell, and counts need no great accuracy.
        return [len(s.spike_times) for s in respond(self.cell, stimuli, FINE_STEP, throw=False)]

    def _probe(self, pulses: Sequence[Pulse], duration: float) -> list[SpikeTimes]:
        return probe_of(self.cell)(pulses, duration)

    def _rest(self) -> float:
        return float(resting_state(self.cell)["voltage"])

    def _pulse_width(self) -> float:
        return pulse_width(self.cell, super()._pulse_width())
