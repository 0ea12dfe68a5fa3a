"""A reference's dendritic tree with its synapses, and the spikes that a sweep sends to them."""

import dataclasses
import re
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from ..synapses.compound import CompoundSynapse
from ..synapses.short_term import AbstractTsodyksMarkram, released_fractions

BySegment: TypeAlias = Float[np.ndarray, " segments"]

# A part of the tree is a region of its own if it holds this share of the length that has synapses.
_LEAST_REGION = 0.04


class Terminals(NamedTuple):
    """Every connection onto the tree: the script's own, and copies where a segment had none."""

    kinds: Int[np.ndarray, " terminals"]
    """The number of each one's kind among the tree's `synapses`."""
    segments: Int[np.ndarray, " terminals"]
    weights: Float[np.ndarray, " terminals"]
    """In nS: a thousand times the weight of its NetCon."""
    is_given: Bool[np.ndarray, " terminals"]


@dataclasses.dataclass(frozen=True, eq=False)
class Tree:
    """The segments of a cell, section by section, and their passive properties at rest.

    Attributes:
        sections: The number of segments in each section, by its name without the cell's.
        soma: The segment whose voltage is recorded.
        parents: Each segment's neighbour towards the soma. The soma is its own.
        lengths: In um.
        capacitances: In pF.
        rests: In mV.
        input_resistances: In GOhm, which is mV per pA.
        transfers: The steady transfer resistance to the soma, in GOhm.
        fast_transfers: The size of the transfer impedance at the frequency of a fast synapse.
        ends: Where each segment is drawn, in um.
        terminals: The connections onto it.
        synapses: What each kind of synapse was identified as, by the script's name for it.
    """

    sections: Mapping[str, int]
    soma: int
    parents: Int[np.ndarray, " segments"]
    lengths: BySegment
    capacitances: BySegment
    rests: BySegment
    input_resistances: BySegment
    transfers: BySegment
    fast_transfers: BySegment
    ends: Float[np.ndarray, "segments 2 2"]
    terminals: Terminals
    synapses: Mapping[str, CompoundSynapse] = dataclasses.field(default_factory=dict)

    @cached_property
    def outwards(self) -> list[int]:
        """The segments in an order in which each follows its parent."""
        children: list[list[int]] = [[] for _ in self.parents]
        for segment, parent in enumerate(self.parents):
            children[parent] += [segment] * (segment != self.soma)
        order = [self.soma]
        for segment in order:
            order += children[segment]
        return order

    @cached_property
    def distances(self) -> BySegment:
        """The path in um from the soma to the far end of each segment."""
        distances = np.zeros(len(self.parents))
        for segment in self.outwards[1:]:
            distances[segment] = distances[self.parents[segment]] + self.lengths[segment]
        return distances

    @property
    def section_numbers(self) -> Int[np.ndarray, " segments"]:
        return np.repeat(np.arange(len(self.sections)), [*self.sections.values()])

    @property
    def synaptic_lengths(self) -> BySegment:
        """The lengths, but 0 where there is no synapse, as on an axon."""
        return self.lengths * np.isin(np.arange(len(self.lengths)), self.terminals.segments)

    @cached_property
    def regions(self) -> dict[str, Bool[np.ndarray, " segments"]]:
        """The near and the far half of each family of sections, such as `apic`, by name."""
        lengths = self.synaptic_lengths
        least = _LEAST_REGION * lengths.sum()
        stems = np.array([re.split(r"[\d_\[]", name)[0] or "tree" for name in self.sections])
        stems, regions = stems[self.section_numbers], {}
        for stem in dict.fromkeys(stems[lengths > 0]):
            family = (stems == stem) & (lengths > 0)
            is_far = self.distances > self.distances[family].max() / 2
            halves = {f"proximal {stem}": family & ~is_far, f"distal {stem}": family & is_far}
            is_divided = all(lengths[half].sum() >= least for half in halves.values())
            regions |= halves if is_divided else {str(stem): family}
        return {name: own for name, own in regions.items() if lengths[own].sum() >= least}

    def transfer_resistances(self) -> Float[np.ndarray, "segments segments"]:
        """Return the steady transfer resistance between every two segments, in GOhm.

        On a tree it follows from each one's transfer to the soma, and from where their paths meet.
        """
        at_meeting, order = np.zeros((len(self.parents),) * 2), np.array(self.outwards)
        for count, segment in enumerate(order):
            earlier = order[:count]
            at_meeting[segment, earlier] = at_meeting[self.parents[segment], earlier]
            at_meeting[earlier, segment] = at_meeting[segment, earlier]
            own = self.input_resistances[segment] / self.transfers[segment] ** 2
            at_meeting[segment, segment] = own
        return at_meeting * np.outer(self.transfers, self.transfers)


class Events(NamedTuple):
    """Spikes in order of time."""

    times: Float[np.ndarray, " spikes"]
    terminals: Int[np.ndarray, " spikes"]
    weights: Float[np.ndarray, " spikes"]
    """In nS. Within a sweep, a terminal keeps its weight."""


@dataclasses.dataclass(frozen=True, eq=False)
class Arrivals:
    """The spikes that reach the terminals of a tree in one sweep."""

    tree: Tree
    events: Events
    traits: tuple[float, ...] = ()
    """Where the sweeps come from cells that differ: how this one departs from their mean."""

    @property
    def times(self) -> Float[np.ndarray, " spikes"]:
        return self.events.times

    @property
    def kinds(self) -> Int[np.ndarray, " spikes"]:
        return self.tree.terminals.kinds[self.events.terminals]

    @property
    def segments(self) -> Int[np.ndarray, " spikes"]:
        return self.tree.terminals.segments[self.events.terminals]

    @cached_property
    def released(self) -> Float[np.ndarray, " spikes"]:
        """Each spike's weight after the short-term plasticity of its terminal."""
        times, terminals, weights = self.events
        factors = np.ones(len(times))
        for kind, synapse in enumerate(self.tree.synapses.values()):
            if isinstance(synapse, AbstractTsodyksMarkram):
                own = self.kinds == kind
                constants = synapse.use, synapse.tau_recovery, synapse.tau_facilitation
                factors[own] = released_fractions(
                    times[own], terminals[own], *map(float, constants)
                )
        return weights * factors

    def between(self, start: float, stop: float) -> Self:
        """Return the spikes of this span, with their times counted from its start."""
        is_kept = (self.events.times >= start) & (self.events.times < stop)
        times, terminals, weights = (values[is_kept] for values in self.events)
        return dataclasses.replace(self, events=Events(times - start, terminals, weights))
