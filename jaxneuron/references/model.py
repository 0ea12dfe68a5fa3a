"""One of our own models as a reference."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from ..analysis.excitability import pulse_width, resting_state
from ..analysis.probes import Pulse, least_step, probe_of, scale_of
from ..core.checks import steps_to_cover
from ..core.errors import SimulationError
from ..core.types import SpikeTimes
from ..neurons.base import AbstractNeuron, single
from ..neurons.catalogue import name_of
from ..recordings.recording import Sweep
from ..recordings.stimulus import LIMIT_KINDS, OVERDRIVE
from ..solve.simulate import simulate
from ..stepping.choose import fitted_step, own_step, period_of, usual_step
from ..stepping.ode import FINE_STEP
from ..stimuli.base import AbstractStimulus, Sum
from .answering import CLASS_AT, STRONGEST, AbstractReference
from .base import CoarseRun
from .excitability import Excitability, probed
from .inputs import as_waveforms, recorded_inputs
from .protocol import PULSE_WIDTH, Trials
from .stepped import has_diverged, respond_at

# In ms: close enough together that the cheapest step for a given accuracy is not far missed.
_LONGER_STEPS = (0.05, 0.1, 0.125, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.7, 1.0)


class _SweepBatch(NamedTuple):
    """Sweeps that can be simulated together."""

    indices: list[int]
    stimulus: AbstractStimulus
    holding: Float[np.ndarray, " sweeps"] | None
    interval: float
    length: int

    def step_for(self, model: AbstractNeuron, dt: float | None) -> float | None:
        if dt is None and model.is_stochastic:
            return self.interval / steps_to_cover(self.interval, usual_step(model))
        return dt

    def inside(self, spikes: SpikeTimes) -> SpikeTimes:
        # A latency can date the last spike past the end.
        return spikes[spikes <= self.length * self.interval]


def _batches(sweeps: Sequence[Sweep]) -> Iterator[_SweepBatch]:
    alike = defaultdict(list)
    for index, sweep in enumerate(sweeps):
        # With no holding current, a model starts where its authors say.
        alike[sweep.dt, len(sweep.current), bool(sweep.holding)].append(index)
    for (interval, length, is_held), indices in alike.items():
        group = [sweeps[index] for index in indices]
        holding = np.array([sweep.holding for sweep in group])
        inputs = recorded_inputs(group)
        inputs["current"] -= holding[:, None]
        stimulus = Sum(tuple(as_waveforms(inputs, interval)))
        yield _SweepBatch(indices, stimulus, holding if is_held else None, interval, length)


def respond(model: AbstractNeuron, sweeps: Sequence[Sweep], dt: float | None = None) -> list[Sweep]:
    """Return the sweeps with the model's best prediction of the voltage and the spikes."""
    return _played(single(model).without_noise(), sweeps, dt)


def predict(model: AbstractNeuron, sweeps: Sequence[Sweep]) -> list[Sweep]:
    """Return the response that is scored: at the step that the model's fit found, if one did."""
    # Overdrive may well overwhelm a model, which is a finding and no reason to stop.
    usual = [sweep for sweep in sweeps if sweep.kind not in OVERDRIVE]
    extreme = [sweep for sweep in sweeps if sweep.kind in OVERDRIVE]
    # Spikes all over a tree are too many to be played as a train for each terminal.
    dt = own_step(model) if any(s.arrivals for s in sweeps) else fitted_step(single(model))
    if dt is None:
        responses = respond(model, usual)
    elif has_diverged(responses := respond_at(model, usual, dt)):
        raise SimulationError(f"The model diverged at the step of its fit, {dt:g} ms.")
    responses += respond_at(model, extreme, own_step(model))
    by_sweep = dict(zip([*usual, *extreme], responses, strict=True))
    return [by_sweep[sweep] for sweep in sweeps]


def _played(model: AbstractNeuron, sweeps: Sequence[Sweep], dt: float | None = None) -> list[Sweep]:
    responses = list(sweeps)
    for batch in _batches(sweeps):
        trace = simulate(
            model,
            batch.stimulus,
            batch.length * batch.interval,
            dt=batch.step_for(model, dt),
            sample_every=batch.interval,
            holding=batch.holding,
        )
        voltages = np.asarray(trace.voltage)[:, : batch.length]
        for k, voltage, spikes in zip(batch.indices, voltages, trace.spike_times(), strict=True):
            responses[k] = dataclasses.replace(
                sweeps[k], voltage=voltage, spikes=batch.inside(spikes)
            )
    return responses


def trials_of(
    model: AbstractNeuron,
    sweeps: Sequence[Sweep],
    count: int,
    seed: int = 0,
    dt: float | None = None,
    throw: bool = True,
) -> list[list[SpikeTimes]]:
    """Return `count` trains a sweep, of a model with noise or a batch of shape (count, 1)."""
    trials: list[list[SpikeTimes]] = [[] for _ in sweeps]
    for number, batch in enumerate(_batches(sweeps)):
        duration = batch.length * batch.interval
        # Cells of one batch draw apart by themselves, but batches need other seeds.
        seeds = np.full((count, 1), seed if number == 0 else _another(seed, number))
        trace = simulate(
            model,
            batch.stimulus,
            duration,
            dt=batch.step_for(model, dt),
            sample_every=duration,
            holding=batch.holding,
            seed=seeds if model.is_stochastic else None,
            throw=throw,
        )
        for trains in trace.spike_times():
            for k, spikes in zip(batch.indices, trains, strict=True):
                trials[k].append(batch.inside(spikes))
    return trials


def _another(seed: int, number: int) -> int:
    return int(np.random.default_rng([seed, number]).integers(2**24))


class ModelReference(AbstractReference):
    takes_conductance = True
    _trials: ClassVar[Trials] = Trials(sizes=10, duration=1000.0)
    _validation_stride: ClassVar[int] = 1

    def __init__(self, model: AbstractNeuron) -> None:
        self.cell = self.model = single(model)
        self.name = name_of(model)
        self._synapse_site = "at the soma" + ", and none on its other compartments" * bool(
            model.compartments
        )

    def respond(self, stimuli: Sequence[Sweep]) -> list[Sweep]:
        return _played(self.cell, stimuli)

    def _answers(self, stimuli: Sequence[Sweep]) -> list[Sweep]:
        return self.respond(stimuli)

    def _rough_answers(self, stimuli: Sequence[Sweep]) -> list[Sweep]:
        # Fixed steps cannot stall on a cell that is overwhelmed, and counts need no more accuracy.
        dt = FINE_STEP if (period := period_of(self.cell)) is None else float(period)
        return respond_at(self.cell, stimuli, dt)

    def _probe(self, pulses: Sequence[Pulse], duration: float) -> list[SpikeTimes]:
        return probe_of(self.cell)(pulses, duration)

    def _rest(self) -> float:
        return float(resting_state(self.cell)["voltage"])

    def _find_scale(self) -> float:
        return scale_of(self._probe)

    def _find_pulse(self, scale: float) -> float | None:
        return least_step(self._probe, length=PULSE_WIDTH)

    def excitability(self, typical: float) -> Excitability:
        scale, width = self._sensitivity.step, pulse_width(self.cell, 1.0)
        return probed(self._probe, STRONGEST * scale, CLASS_AT * scale, width)

    def at_longer_steps(self, data: Sequence[Sweep]) -> list[CoarseRun]:
        usual, runs = usual_step(self.cell), []
        data = [sweep for sweep in data if sweep.kind not in LIMIT_KINDS]
        longer = [dt for dt in _LONGER_STEPS if dt > usual and period_of(self.cell) is None]
        for dt in (usual, *longer):
            if has_diverged(responses := respond_at(self.cell, data, dt)):
                break
            runs.append(CoarseRun(dt, data, [sweep.spike_times for sweep in responses]))
        return runs
