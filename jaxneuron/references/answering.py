"""References that answer whatever stimuli they are given."""

from __future__ import annotations

import abc
import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from ..analysis.probes import ONSET, NeverFiresError, Pulse, by_trial
from ..core.errors import InputError
from ..core.types import SpikeTimes
from ..neurons.base import USUAL_REST
from ..recordings.recording import Recording, Sweep, make_sweep
from ..recordings.stimulus import LIMIT_KINDS
from .base import AbstractTarget, AnyProtocol, DataSplit, divide_sweeps, unseen
from .dendritic_protocol import dendritic_stimuli
from .excitability import Excitability, least_step, probed_sparsely, scale_of
from .protocol import (
    CURRENT_KINDS,
    DT,
    PULSE_WIDTH,
    Answers,
    Protocol,
    Sensitivity,
    Stimuli,
    Trials,
    described,
    limit_stimuli,
    usual_stimuli,
)

# Multiples of the onset of firing: the top of an f-I curve, and the step that shows the class.
STRONGEST, CLASS_AT = 3.5, 2.5
# A cell that no brief pulse can fire is treated as if this many times its scale did.
_PULSE_OVER_STEP = 10
# Beside input on the dendrites, one in so many somatic sweeps is trained, validated and tested on.
_SOMATIC_STRIDES = (2, 5, 2)


def _answered(answers: Answers, parts: Sequence[list[Sweep]]) -> list[list[Sweep]]:
    """Return each list of stimuli with its responses, which are all asked for at once."""
    responses = iter(answers([sweep for sweeps in parts for sweep in sweeps]))
    return [[next(responses) for _ in sweeps] for sweeps in parts]


class AbstractReference(AbstractTarget):
    """Any simulator as the reference of a fit. Subclass it and write `respond`.

    Attributes:
        takes_conductance: Whether `respond` honours `Sweep.conductance`. If not, the protocol
            leaves out its synaptic input.
    """

    takes_conductance: bool = False
    # The verdict says in these words where the conductances acted.
    _synapse_site: str = "where the current is injected"
    # Another simulator may be slow, so the protocol is scaled to it with few and short runs.
    _trials: ClassVar[Trials] = Trials(sizes=6, duration=350.0)
    _validation_stride: ClassVar[int] = 2

    @abc.abstractmethod
    def respond(self, stimuli: Sequence[Sweep]) -> Sequence[Sweep]:
        """Play each stimulus from rest, and return it with `voltage` or `spikes` or both."""

    def _answers(self, stimuli: Sequence[Sweep]) -> list[Sweep]:
        name = f"{type(self).__name__}.respond"
        if not self.takes_conductance and any(s.conductance is not None for s in stimuli):
            raise InputError(f"{name} is given a conductance, but takes_conductance is not set.")
        responses = list(self.respond(stimuli))
        if len(responses) != len(stimuli) or not all(isinstance(r, Sweep) for r in responses):
            raise InputError(f"{name} must return a Sweep for each of its {len(stimuli)} stimuli.")
        answers = []
        for stimulus, response in zip(stimuli, responses, strict=True):
            voltage, spikes = (
                None if x is None else np.asarray(x, float)
                for x in (response.voltage, response.spikes)
            )
            if voltage is None and spikes is None:
                raise InputError(f"{name} returned a sweep with neither a voltage nor spikes.")
            checked = make_sweep(stimulus.dt, stimulus.current, voltage, spikes)
            answers.append(dataclasses.replace(stimulus, voltage=voltage, spikes=checked.spikes))
        return answers

    def _rough_answers(self, stimuli: Sequence[Sweep]) -> list[Sweep]:
        """Return answers of which only the spike counts need be right."""
        return self._answers(stimuli)

    def _probe(self, pulses: Sequence[Pulse], duration: float) -> list[SpikeTimes]:
        time, stimuli = np.arange(round(duration / DT)) * DT, []
        for trial in np.moveaxis(by_trial(pulses), -1, 0):
            # The fraction of each sample that a pulse covers, so that none loses charge.
            parts = [
                amplitude
                * np.clip((np.minimum(time + DT, stop) - np.maximum(time, start)) / DT, 0, 1)
                for amplitude, start, stop in trial
            ]
            stimuli.append(Sweep(DT, np.array(parts).sum(axis=0), kind="steps"))
        return [answer.spike_times for answer in self._answers(stimuli)]

    def _rest(self) -> float:
        (answer,) = self._answers([Sweep(DT, np.zeros(round(ONSET / DT)), kind="steps")])
        return USUAL_REST if answer.voltage is None else float(answer.voltage[-1])

    def _find_scale(self) -> float:
        return scale_of(self._probe)

    def _find_pulse(self, scale: float) -> float | None:
        return least_step(self._probe, 1, PULSE_WIDTH, _PULSE_OVER_STEP * scale / 2)

    def _possible(self, protocol: Protocol) -> Protocol:
        """Return the protocol without synapses, if the reference takes none and none was named."""
        if self.takes_conductance or set(protocol.kinds) <= set(CURRENT_KINDS):
            return protocol
        if protocol != Protocol(repeats=protocol.repeats, rates=protocol.rates):
            raise InputError("The protocol has synaptic input, but takes_conductance is not set.")
        return dataclasses.replace(protocol, kinds=CURRENT_KINDS)

    def stimuli(self, protocol: Protocol, seed: int) -> Stimuli:
        """Return the protocol's stimuli for this cell, but for those that seek its limits."""
        cell, protocol = self._sensitivity, self._possible(protocol)
        return usual_stimuli(cell, self._rough_answers, self._trials, protocol, seed)

    def _at_limit(self, protocol: Protocol, kind: str) -> list[list[Sweep]]:
        """Return each part's answers to one extreme kind, or none if the simulator gives way."""
        with contextlib.suppress(InputError):
            stimuli = limit_stimuli(self._sensitivity, self._rough_answers, protocol, kind)
            parts = _answered(self._rough_answers, stimuli)
            if all(sweep.is_finite for part in parts for sweep in part):
                return parts
        self.warnings = [*self.warnings, f"The reference failed under {kind}, which is untested."]
        return [[], [], []]

    @functools.cached_property
    def _sensitivity(self) -> Sensitivity:
        try:
            scale = self._find_scale()
        except NeverFiresError:
            raise InputError(
                "The reference never fires under a step of up to 1 uA, so there are no spikes to "
                "calibrate against. Check its parameters."
            ) from None
        return Sensitivity(scale, self._find_pulse(scale) or _PULSE_OVER_STEP * scale, self._rest())

    def answered(self, *parts: list[Sweep]) -> list[list[Sweep]]:
        """Return each list of stimuli with its responses."""
        return _answered(self._answers, parts)

    def divide(
        self, test: list[Sweep] | None, protocol: AnyProtocol | None, seed: int, ranked: bool
    ) -> DataSplit:
        if callable(protocol):
            currents = protocol(self.model or self, seed)
            if not isinstance(currents, Recording):
                raise InputError(f"A protocol must return a Recording, not {currents!r:.60}.")
            return divide_sweeps(
                self._answers(currents.current_clamp(need_response=False)), test, ranked
            )
        protocol = self._possible(protocol or Protocol())
        stimuli = self.stimuli(protocol, seed)
        validation = stimuli.validation[:: self._validation_stride]
        return self._played(stimuli._replace(validation=validation), protocol, test)

    def divide_with_dendrites(
        self, test: list[Sweep] | None, protocol: AnyProtocol | None, seed: int
    ) -> DataSplit:
        if self.tree is None:
            return super().divide_with_dendrites(test, protocol, seed)
        if callable(protocol):
            raise InputError("A protocol of your own has no spikes for the dendrites. Give none.")
        protocol = protocol or Protocol()
        somatic = self.stimuli(protocol, seed)
        dendritic = dendritic_stimuli(self.tree, self._sensitivity, self._answers, protocol, seed)
        # Input on the dendrites teaches much of what the soma does, and the simulator is slow.
        parts = zip(dendritic, somatic, _SOMATIC_STRIDES, strict=True)
        stimuli = Stimuli(*(own + at_soma[::stride] for own, at_soma, stride in parts))
        data = self._played(stimuli, protocol, test)
        if test is not None:
            return data
        site = (
            "as conductances at the soma, except under the input that names dendrites or a region"
        )
        return data._replace(synapses=described(protocol, site))

    def _played(self, stimuli: Stimuli, protocol: Protocol, test: list[Sweep] | None) -> DataSplit:
        """Play the stimuli, and then seek the reference's limits."""
        parts = self.answered(stimuli.training, stimuli.validation, [] if test else stimuli.test)
        for kind in (kind for kind in LIMIT_KINDS if kind in protocol.kinds):
            parts = [a + b for a, b in zip(parts, self._at_limit(protocol, kind), strict=True)]
        training, validation, own = parts
        if test is not None:
            return DataSplit(training, validation, *unseen(training, test))
        how = "other levels, rates and noise than were fitted"
        return DataSplit(
            training, validation, own, how, synapses=described(protocol, self._synapse_site)
        )

    def excitability(self, typical: float) -> Excitability:
        scale, pulse, _ = self._sensitivity
        return probed_sparsely(
            self._probe, STRONGEST * scale, CLASS_AT * scale, PULSE_WIDTH * pulse
        )
