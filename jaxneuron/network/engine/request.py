"""What the engine is given: a checked network, and the options of one run."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from ...core.component import Parameter
from ...solve.batching import Devices
from ...stepping.surrogate import Surrogate
from ...synapses import AbstractGradedSynapse, AbstractSpikingSynapse
from ..parts import Poisson, Population, SpikeSource
from ..plasticity import AbstractPlasticity
from ..wiring import Values, Wiring
from .end import End


class Blueprint(NamedTuple):
    """Populations are sorted by name, which numbers their streams of random numbers."""

    cells: dict[str, Population]
    poisson: dict[str, Poisson]
    given: dict[str, SpikeSource]
    wirings: dict[str, Wiring]
    weights: dict[str, Values]
    graded: dict[str, AbstractGradedSynapse]
    plasticity: dict[str, AbstractPlasticity]
    editions: dict[str, Parameter]

    @property
    def sizes(self) -> dict[str, int]:
        return {name: own.size for name, own in (self.cells | self.poisson | self.given).items()}

    def synapse_of(self, projection: str) -> AbstractSpikingSynapse:
        wiring = self.wirings[projection]
        return self.cells[wiring.target.population].model.synapse(wiring.site)

    def attached_to(self, population: str) -> list[str]:
        """The synapses that projections have added to its model."""
        return [
            name
            for name, wiring in self.wirings.items()
            if wiring.adds_synapse and wiring.target.population == population
        ]


class Watch(NamedTuple):
    population: str
    quantity: str
    is_voltage: bool = False
    """Whether `record_voltage` asked for it."""


class Request(NamedTuple):
    dt: float
    steps: int
    per_sample: int
    watched: dict[Watch, Int[np.ndarray, " cells"]]
    rooms: dict[str, int]
    """For the spikes of each population that is recorded."""
    seed: Parameter
    devices: Devices | None
    start: End | None
    surrogate: Surrogate | None = None

    @property
    def first_step(self) -> int:
        return 0 if self.start is None else self.start.step

    @property
    def until(self) -> float:
        """When the run ends, in ms."""
        return (self.first_step + self.steps) * self.dt

    def watched_parts(self, population: str) -> set[str]:
        return {w.quantity.partition(".")[0] for w in self.watched if w.population == population}
