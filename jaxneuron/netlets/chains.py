"""Waves along excitatory chains. Many chains run side by side as one network."""

import time
from typing import NamedTuple

import numpy as np

from ..analysis.excitability import rheobase
from ..core.component import Parameter
from ..core.errors import InputError
from ..network import Network, Population, Projection, edges
from ..network.activity import wave_speed
from ..neurons.base import AbstractNeuron
from ..stepping.choose import usual_step
from ..stimuli.formulas import Step
from ..synapses import DepressingConductance

RADIUS, DELAY_SPREAD_MS = 4, 1.0
# A wave slower than this has failed, and spikes count as its own for this long behind its front.
_MS_PER_CELL, _AFTER_FRONT_MS = 6.0, 100.0
# Twice the reference's delay plus the spread: the longest that a fitted synapse can have.
_LONGEST_DELAY_MS = 4.0
# The first cells get a pulse of twice their threshold, starting at this time and this long (ms).
_KICK_START, _KICK_LENGTH = 5.0, 2.0


class Coupling(NamedTuple):
    """What joins a chain's cells. Any number in it may be an array with a value per chain."""

    synapse: DepressingConductance
    delay: Parameter
    """The least delay; each cell adds its own share of `DELAY_SPREAD_MS`."""
    gain: Parameter = 1.0
    """Multiplies the weight."""


class Wave(NamedTuple):
    speed: float
    """Cells per ms; 0 if the wave fails."""
    spikes_per_cell: float
    """Within 100 ms of the front."""
    cells: np.ndarray
    times: np.ndarray


class Chains:
    """So many chains of `length` cells, in which each excites four neighbours on either side."""

    def __init__(self, model: AbstractNeuron, length: int, count: int) -> None:
        pulse = rheobase(model, length=_KICK_LENGTH)
        if pulse is None:
            raise InputError("No 2 ms pulse makes this cell fire, so no wave can be started.")
        self.model, self.length, self.count, self.seconds = model, length, count, 0.0
        self.dt = usual_step(model)
        cells = np.arange(length * count)
        offsets = np.r_[-RADIUS:0, 1 : RADIUS + 1]
        sources, targets = np.repeat(cells, len(offsets)), (cells[:, None] + offsets).ravel()
        inside = sources // length == targets // length
        self.sources, self.targets = sources[inside], targets[inside]
        # In a perfectly regular chain, a wave of maps locks to whole iterations per cell.
        extra = DELAY_SPREAD_MS * np.random.default_rng(0).random(length)
        self.extra_delay = np.tile(extra, count)
        self.kick = Step(
            np.where(cells % length < RADIUS, 2 * pulse, 0.0),
            _KICK_START,
            _KICK_START + _KICK_LENGTH + self.dt,
        )

    def _network(self, weights: Parameter, coupling: Coupling) -> Network:
        def per_cell(values: Parameter) -> np.ndarray:
            return np.repeat(np.resize(values, self.count), self.length)

        synapse, delay, gain = coupling
        synapse = synapse.with_parameters(
            tau=per_cell(synapse.tau), reversal=per_cell(synapse.reversal)
        )
        # One idle synapse with the longest delay keeps the shapes, so no new delay recompiles.
        wave = Projection(
            "chain",
            "chain",
            synapse,
            edges(np.append(self.sources, 0), np.append(self.targets, 0)),
            np.append(per_cell(gain * weights)[self.sources], 0.0),
            np.append((per_cell(delay) + self.extra_delay)[self.targets], _LONGEST_DELAY_MS),
        )
        cells = Population(self.model, self.length * self.count, self.kick)
        return Network({"chain": cells}, {"wave": wave})

    def run(self, weights: Parameter, coupling: Coupling) -> list[Wave]:
        """Return the wave in each chain, given a weight per chain."""
        network = self._network(weights, coupling)
        duration = _MS_PER_CELL * self.length + _AFTER_FRONT_MS
        began = time.perf_counter()
        spikes = network.simulate(
            duration, dt=self.dt, max_spikes=int(duration * self.length * self.count), throw=False
        ).spikes["chain"]
        cells, times = spikes.events()
        self.seconds = time.perf_counter() - began
        first = spikes.first_times()
        near_front = times < first[cells] + _AFTER_FRONT_MS
        counts = np.bincount(cells[near_front], minlength=len(first)).reshape(self.count, -1)
        middle, chain = slice(self.length // 4, self.length * 3 // 4), cells // self.length
        return [
            Wave(
                max(wave_speed(front), 0.0),
                float(counts[k, middle].mean()),
                cells[chain == k] % self.length,
                times[chain == k],
            )
            for k, front in enumerate(first.reshape(self.count, -1))
        ]

    def weakest(self, low: float, high: float, coupling: Coupling) -> float | None:
        """Return the least weight between `low` and `high` at which a wave gets through."""
        for _ in range(2):
            weights = np.geomspace(low, high, self.count)
            through = [wave.speed > 0 for wave in self.run(weights, coupling)]
            if not any(through):
                return None
            first = int(np.argmax(through))
            low, high = weights[max(first - 1, 0)], weights[first]
        return float(high)
