"""What the engine is given and leaves: a checked network, a run's options, and its `End`."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from ...core.component import Parameter
from ...core.currents import State
from ...solve.batching import Devices
from ...stepping.cell import Cell
from ...stepping.surrogate import Surrogate
from ...synapses import AbstractGradedSynapse, AbstractSpikingSynapse
from ..parts import Poisson, Population, SpikeSource
from ..plasticity import AbstractPlasticity
from ..wiring import Values, Wiring
from .graded import Transmitted
from .learning import Memory, SpikeTimes


class Learned(NamedTuple):
    memory: Memory
    past: SpikeTimes
    """The latest step first."""
    ahead: SpikeTimes
    """Spikes that latency has dated to steps to come."""
    began_with: Float[Array, "..."]
    """The network's own weights. One that goes on with others starts from those."""
    checksum: UInt32[Array, ""]
    edition: Float[Array, ""] | float = 0.0
    """That of `began_with`. Weights that were set anew count as others, even if they are equal."""
    rule: AbstractPlasticity | None = None
    """The rule under which the time since each synapse's last event has passed."""


class End(eqx.Module):
    """Where a run stopped, spikes in flight included. Pass it as `start` to go on."""

    cells: dict[str, Cell]
    in_flight: dict[str, Float[Array, "steps+1 cells parts"]]
    """Under the first of the projections that share a link and a synapse, as `flight_keys` says."""
    terminals: dict[str, State]
    graded: dict[str, Transmitted]
    """The latest step first."""
    learned: dict[str, Learned]
    seed: UInt32[Array, ""]
    holders: tuple[tuple[str, str, str], ...] = eqx.field(static=True)
    """A population, a synapse that was added to it, and the one that holds their shared state."""
    links: tuple[tuple[str, str], ...] = eqx.field(static=True)
    """Each projection, and the first of those in its link."""
    step: int = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    def link_of(self, projection: str) -> str | None:
        return dict(self.links).get(projection)

    def holders_in(self, population: str) -> dict[str, str]:
        return {name: holder for own, name, holder in self.holders if own == population}

    def steps_in_flight(self, key: str) -> int:
        return len(self.in_flight[key]) - 1 if key in self.in_flight else 0

    def steps_dated_ahead(self, projection: str) -> int:
        return self.learned[projection].ahead.sources.shape[1] if projection in self.learned else 0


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
        return self.cells[wiring.target.population].model.synapse(wiring.sites[0])

    def attached_to(self, population: str) -> list[str]:
        """Return the synapses that projections have added to its model."""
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
