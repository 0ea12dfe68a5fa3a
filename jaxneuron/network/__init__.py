"""Networks of any cells and synapses, with memory in proportion to cells plus synapses."""

from .activity import Activity, Spikes
from .distributions import Normal, Uniform
from .network import Network
from .parts import Poisson, PoissonInput, Population, Projection, SpikeGenerator, SpikeSource
from .plasticity import AbstractPlasticity, PairSTDP
from .rules import (
    all_to_all,
    by_distance,
    chain,
    edges,
    fixed_indegree,
    fixed_total,
    lattice,
    random,
)

__all__ = [
    "AbstractPlasticity",
    "Activity",
    "Network",
    "Normal",
    "PairSTDP",
    "Poisson",
    "PoissonInput",
    "Population",
    "Projection",
    "SpikeGenerator",
    "SpikeSource",
    "Spikes",
    "Uniform",
    "all_to_all",
    "by_distance",
    "chain",
    "edges",
    "fixed_indegree",
    "fixed_total",
    "lattice",
    "random",
]
