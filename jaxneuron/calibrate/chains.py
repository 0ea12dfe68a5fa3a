"""Waves along excitatory chains. Many chains run side by side as one network."""

import time
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ..analysis.excitability import rheobase
from ..core.errors import InputError
from ..network import Network, Population, Projection, edges
from ..network.activity import wave_speed
from ..neurons.base import AbstractMapNeuron, AbstractNeuron
from ..stimuli.formulas import Step
from ..synapses import ExponentialConductance

RADIUS, DELAY_MS = 4, 1.0
_MS_PER_CELL, _AFTER_FRONT_MS = 6.0, 100.0


class Wave(NamedTuple):
    speed: float
    """Cells per ms; 0 if the wave fails."""
    spikes_per_cell: float
    """Within 100 ms of the front."""
    cells: np.ndarray
    times: np.ndarray


class Chains:
    """`count` chains of `length` cells, each exciting four neighbours on either side."""

    def __init__(self, model: AbstractNeuron, length: int, count: int) -> None:
        pulse = rheobase(model, length=2.0)
        if pulse is None:
            raise InputError("No 2 ms pulse makes this cell fire, so no wave can be started.")
        self.length, self.count, self.seconds = length, count, 0.0
        self.dt = 0.025 if getattr(model, "physiological", False) else 0.1
        if isinstance(model, AbstractMapNeuron):
            self.dt = float(model.period)
        cells = np.arange(length * count)
        offsets = np.r_[-RADIUS:0, 1 : RADIUS + 1]
        sources, targets = np.repeat(cells, len(offsets)), (cells[:, None] + offsets).ravel()
        inside = sources // length == targets // length
        kick = Step(np.where(cells % length < RADIUS, 2 * pulse, 0.0), 5.0, 7.0 + self.dt)
        self.chain_of_synapse = sources[inside] // length
        self.network = Network(
            {"chain": Population(model, len(cells), kick)},
            {
                "wave": Projection(
                    "chain",
                    "chain",
                    ExponentialConductance(),
                    edges(sources[inside], targets[inside]),
                    delay=DELAY_MS,
                )
            },
        )

    def run(self, weights: Any, synapse: ExponentialConductance) -> list[Wave]:
        """The wave in each chain, given a weight, and optionally synapse parameters, per chain."""
        per_cell = {
            k: np.repeat(np.resize(v, self.count), self.length)
            for k, v in synapse.parameters().items()
        }
        network = eqx.tree_at(
            lambda net: net.populations["chain"].model.currents["wave"],
            self.network.with_weights(wave=np.resize(weights, self.count)[self.chain_of_synapse]),
            synapse.with_parameters(per_cell),
        )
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

    def weakest(self, low: float, high: float, synapse: ExponentialConductance) -> float | None:
        """The least weight between `low` and `high` at which a wave gets through."""
        for _ in range(2):
            weights = np.geomspace(low, high, self.count)
            through = [wave.speed > 0 for wave in self.run(weights, synapse)]
            if not any(through):
                return None
            first = int(np.argmax(through))
            low, high = weights[max(first - 1, 0)], weights[first]
        return float(high)
