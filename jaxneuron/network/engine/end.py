"""A network's whole state, by population and projection, whatever was merged and on any devices."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, UInt32

from ...core.currents import State
from ...stepping.cell import Cell
from ..plasticity import AbstractPlasticity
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
    """Under the first of the projections that share a link and a synapse."""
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

    def steps_in_flight(self, projection: str) -> int:
        return len(self.in_flight[projection]) - 1 if projection in self.in_flight else 0

    def steps_dated_ahead(self, projection: str) -> int:
        return self.learned[projection].ahead.sources.shape[1] if projection in self.learned else 0
