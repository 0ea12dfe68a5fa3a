"""A NEURON network as plain arrays, which need no NEURON."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..recordings.arrivals import Tree
from ..synapses.compound import CompoundSynapse

JUMP = -1
"""The kind of a link onto an `IntFire1`, which has no synapse."""
PLAYED_STEP = 0.5
"""In ms. A current that a vector plays into a clamp is kept as its means over such steps."""


class Events(NamedTuple):
    """Spikes, each with the number of the cell or the source that fired it."""

    numbers: Int[np.ndarray, " spikes"]
    times: Float[np.ndarray, " spikes"]

    def trains(self, count: int) -> list[np.ndarray]:
        order = np.lexsort((self.times, self.numbers))
        ends = np.cumsum(np.bincount(self.numbers, minlength=count))
        return np.split(self.times[order], ends)[:count]


class CellType(NamedTuple):
    """Cells of one shape with the same mechanisms, which share a fit."""

    name: str
    cells: Int[np.ndarray, " cells"]
    tree: Tree | None
    """That of its first cell. An `IntFire1` has none."""
    traits: Float[np.ndarray, "cells traits"]
    """The principal components of the parameters that differ. For an `IntFire1`, `tau` and
    `refrac` themselves."""
    differing: tuple[str, ...] = ()
    """The names of those parameters."""


class Links(NamedTuple):
    sources: Int[np.ndarray, " links"]
    """The cells are numbered first, then the generators, and then the sources that are played."""
    targets: Int[np.ndarray, " links"]
    kinds: Int[np.ndarray, " links"]
    segments: Int[np.ndarray, " links"]
    weights: Float[np.ndarray, " links"]
    """As NEURON has them, which is usually in uS."""
    delays: Float[np.ndarray, " links"]

    def chosen(self, which: np.ndarray) -> "Links":
        return Links(*(values[which] for values in self))


class Generators(NamedTuple):
    """`NetStim`s. Those that share their parameters and their random stream are one."""

    interval: Float[np.ndarray, " generators"]
    start: Float[np.ndarray, " generators"]
    number: Float[np.ndarray, " generators"]
    noise: Float[np.ndarray, " generators"]


class Electrodes(NamedTuple):
    """`IClamp`s, in pA and ms."""

    cells: Int[np.ndarray, " clamps"]
    shares: Float[np.ndarray, " clamps"]
    """How much of each one's current the soma feels, by its transfer resistance."""
    amplitudes: Float[np.ndarray, " clamps"]
    starts: Float[np.ndarray, " clamps"]
    stops: Float[np.ndarray, " clamps"]


class Detector(NamedTuple):
    """The cells of one type whose links take their spikes at one place and threshold."""

    type: int
    segment: int
    threshold: float
    links: Int[np.ndarray, " links"]


class Played(NamedTuple):
    """The input that has no parameters to read, and so is recorded."""

    spikes: Events
    currents: Mapping[int, Float[np.ndarray, " samples"]]
    """By clamp: its amplitude in pA for each `PLAYED_STEP`. The last one holds from then on."""
    until: float | None
    """The ms up to which it was recorded, if it had not ended by then."""

    def shuffled(self, sources: int, rng: np.random.Generator) -> "Played":
        """Return other input of the same kind: trains of about one count change places."""
        counts = np.bincount(self.spikes.numbers, minlength=sources)
        places = np.arange(sources)
        for alike in grouped(np.floor(np.log2(counts + 0.5))):
            places[alike] = rng.permutation(alike)
        return self._replace(spikes=Events(places[self.spikes.numbers], self.spikes.times))


NO_EVENTS = Events(np.zeros(0, int), np.zeros(0))
NOTHING_PLAYED = Played(NO_EVENTS, {}, None)


@dataclasses.dataclass(frozen=True, eq=False)
class Description:
    """What a script has built.

    Attributes:
        populations: The numbers of each population's cells, in the user's order.
        types: Each cell belongs to one.
        voltages: Where each cell's soma starts, in mV.
        links: Every NetCon that reaches a cell.
        kinds: The name of each kind of synapse.
        detectors: For each type, the one that most links use comes first.
        generators: The `NetStim`s whose parameters say all about them.
        played: For every other source, the name of its mechanism.
        electrodes: The current clamps.
        dt: NEURON's step in ms, or None under CVODE.
        duration: The script's own, in ms, or 0 if it names none.
        conditions: Sentences on how NEURON runs it, and on anything that carries nothing.
    """

    populations: Mapping[str, Int[np.ndarray, " cells"]]
    types: list[CellType]
    voltages: Float[np.ndarray, " cells"]
    links: Links
    kinds: list[str]
    detectors: list[Detector]
    generators: Generators
    played: list[str]
    electrodes: Electrodes
    dt: float | None
    duration: float
    conditions: list[str]

    @property
    def cells(self) -> int:
        return len(self.voltages)

    @property
    def has_drive(self) -> bool:
        return bool(np.any(self.links.sources >= self.cells) or len(self.electrodes.cells))

    @property
    def first_played(self) -> int:
        """The number of the first source that is played."""
        return self.cells + len(self.generators.interval)


class Survey(NamedTuple):
    """A description, with what only running the parts could tell."""

    network: Description
    played: Played
    synapses: list[CompoundSynapse]
    scales: Float[np.ndarray, " links"]
    """What turns each link's weight into that of our synapse."""

    def somatic_current(self, cell: int, times: Float[np.ndarray, " times"]) -> np.ndarray:
        """Return the pA that the soma of a cell feels of all its clamps."""
        clamps, total = self.network.electrodes, np.zeros(len(times))
        for k in np.flatnonzero(clamps.cells == cell).tolist():
            amplitudes = self.played.currents.get(k, clamps.amplitudes[[k]])
            samples = np.minimum(times / PLAYED_STEP, len(amplitudes) - 1).astype(int)
            is_on = (times >= clamps.starts[k]) & (times < clamps.stops[k])
            total += clamps.shares[k] * amplitudes[samples] * is_on
        return total


def arriving(
    trains: Sequence[np.ndarray], delays: np.ndarray, start: float, length: float
) -> Events:
    """Return in order the spikes that links deliver in a span, given each link's train."""
    numbers = np.repeat(np.arange(len(trains)), [len(train) for train in trains]).astype(int)
    times = np.concatenate([np.zeros(0), *trains]) + delays[numbers] - start
    order = np.argsort(times, kind="stable")
    order = order[(times[order] >= 0) & (times[order] < length)]
    return Events(numbers[order], times[order])


class Training(NamedTuple):
    """One run of the original that fits may see."""

    drive: float
    played: Played
    spikes: Events


def grouped(*keys: np.ndarray) -> list[Int[np.ndarray, " members"]]:
    """Return the places at which all the keys are equal, for each combination in order."""
    order = np.lexsort(keys[::-1])
    changes = np.any([key[order][1:] != key[order][:-1] for key in keys], axis=0)
    return np.split(order, np.flatnonzero(changes) + 1) if len(order) else []
