"""Networks of any cells and synapses, with memory in proportion to cells plus synapses."""

from .activity import Activity, Spikes
from .network import Network
from .parts import Poisson, Population, Projection, SpikeSource
from .rules import all_to_all, chain, edges, fixed_indegree, lattice, random

__all__ = [
    "Activity",
    "Network",
    "Poisson",
    "Population",
    "Projection",
    "SpikeSource",
    "Spikes",
    "all_to_all",
    "chain",
    "edges",
    "fixed_indegree",
    "lattice",
    "random",
]
