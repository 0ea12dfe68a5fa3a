"""Wiring the fitted cells into a `Network`, as the original's cells are wired."""

import collections
import functools
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ..network import (
    Network,
    PoissonInput,
    Population,
    Projection,
    SpikeGenerator,
    SpikeSource,
    edges,
)
from ..network.parts import has_terminals
from ..neurons.base import AbstractNeuron
from ..neurons.calibration import Calibration
from ..neurons.dendritic import DendriticMap, site
from ..neurons.integrate_and_fire import LIF
from ..stimuli.base import AbstractStimulus
from ..stimuli.formulas import Step
from ..stimuli.sampled import Sampled
from ..synapses import VoltageJump
from .cells import free_name
from .description import JUMP, PLAYED_STEP, Events, Played, Survey, grouped
from .fitting import FittedType, joined

# A Poisson train of fewer spikes than this ends at a time that varies too much to be taken as set.
_MANY_SPIKES = 1000
# A population draws up to this many Poisson inputs in each step. Others come spike by spike.
_MOST_INPUTS = 12
_JUMP_SITE = "jump"


class _Train(NamedTuple):
    """A Poisson train that reaches one cell alone."""

    rate: float
    start: float
    stop: float
    links: tuple[tuple[str, float], ...]
    """The synapse and the weight of each."""


class Builder:
    """Builds the copy, at the original's drive or at a multiple of it."""

    def __init__(
        self, survey: Survey, fitted: Mapping[int, FittedType], lags: Sequence[float], dt: float
    ) -> None:
        """`fitted` is by the number of the type, and `lags` by that of the detector."""
        network, links = survey.network, survey.network.links
        self.survey, self.fitted, self.dt = survey, fitted, dt
        self.nodes, self.delays = np.zeros(len(links.kinds), int), links.delays.copy()
        self.weights = links.weights * survey.scales
        for detector, lag in zip(network.detectors, lags, strict=True):
            self.delays[detector.links] = np.maximum(self.delays[detector.links] + lag, 0.0)
        self.types, self.ranks = np.zeros((2, network.cells), int)
        for number, own in enumerate(network.types):
            self.types[own.cells], self.ranks[own.cells] = number, np.arange(len(own.cells))
        for own in grouped(self.types[links.targets], links.kinds):
            if (kind := links.kinds[own[0]]) != JUMP:
                places = fitted[int(self.types[links.targets[own[0]]])].model.places
                assert places is not None
                gains = np.asarray(places.gains)[places.kinds.index(network.kinds[kind])]
                self.nodes[own] = np.asarray(places.nodes, int)[links.segments[own]]
                self.weights[own] *= gains[links.segments[own]]
        most = self.nodes.max(initial=0)
        names = [[site(kind, node) for node in range(most + 1)] for kind in network.kinds]
        self._names = np.array([*names, [_JUMP_SITE] * (most + 1)])

        self.is_drawn = np.zeros(len(links.kinds), bool)
        private = self._private_trains()
        self.poisson = {
            n: self._poisson(cells, private) for n, cells in network.populations.items()
        }

    def _sites(self, links: np.ndarray) -> np.ndarray:
        return self._names[self.survey.network.links.kinds[links], self.nodes[links]]

    def _private_trains(self) -> dict[int, dict[_Train, list[np.ndarray]]]:
        """Return for each cell its own Poisson trains, with the links of each of a sort."""
        network, links = self.survey.network, self.survey.network.links
        plastic = [k for k, own in enumerate(self.survey.synapses) if has_terminals(own)]
        generated = np.flatnonzero(
            (links.sources >= network.cells) & (links.sources < network.first_played)
        )
        found: dict[int, dict] = collections.defaultdict(lambda: collections.defaultdict(list))
        for own in (generated[k] for k in grouped(links.sources[generated])):
            generator = links.sources[own[0]] - network.cells
            interval, start, number, noise = (float(x[generator]) for x in network.generators)
            is_private = not np.ptp(links.targets[own]) and not np.ptp(self.delays[own])
            is_fixed = not any(kind in plastic for kind in links.kinds[own].tolist())
            if noise == 1 and number >= _MANY_SPIKES and is_private and is_fixed:
                # A map feels a spike from its next iteration, and a drawn input in its own.
                start += float(self.delays[own[0]]) + self.dt / 2
                reached = zip(self._sites(own).tolist(), self.weights[own].tolist(), strict=True)
                train = _Train(1000 / interval, start, start + number * interval, tuple(reached))
                found[int(links.targets[own[0]])][train].append(own)
        return found

    def _poisson(
        self, cells: np.ndarray, private: Mapping[int, Mapping[_Train, list[np.ndarray]]]
    ) -> dict[tuple[int, int, str], np.ndarray]:
        """Return each cell's count, rate, weight, start and stop, by train, link and synapse.

        The busiest trains of each cell are taken, for as long as there is room.
        """
        inputs: dict[tuple[int, int, str], np.ndarray] = {}
        ranked = [
            sorted(private.get(cell, {}).items(), key=lambda own: -own[0].rate * len(own[1]))
            for cell in cells.tolist()
        ]
        for rank in range(_MOST_INPUTS):
            added, links = collections.defaultdict(lambda: np.zeros((5, len(cells)))), []
            for cell, trains in enumerate(ranked):
                for train, alike in trains[rank : rank + 1]:
                    links += alike
                    for number, (to, weight) in enumerate(train.links):
                        values = len(alike), train.rate, weight, train.start, train.stop
                        added[rank, number, to][:, cell] = values
            if not links or len(inputs) + len(added) > _MOST_INPUTS:
                break
            inputs |= added
            self.is_drawn[np.concatenate(links)] = True
        return inputs

    def _stimuli(self, name: str, cells: np.ndarray, drive: float) -> Iterator[AbstractStimulus]:
        for (train, _, to), (count, rate, weight, *span) in self.poisson[name].items():
            values = map(_one_if_alike, (count, rate, drive * weight, *span))
            count, rate, weight, start, stop = values
            yield PoissonInput(count, rate, weight, start=start, stop=stop, to=to, train=train)
        clamps, played = self.survey.network.electrodes, self.survey.played.currents
        places = {cell: k for k, cell in enumerate(cells.tolist())}
        steps = collections.defaultdict(lambda: np.zeros((3, len(cells))))
        ranks, varying = collections.Counter(), []
        for k in np.flatnonzero(np.isin(clamps.cells, cells)).tolist():
            cell, amplitude, start = places[clamps.cells[k]], clamps.amplitudes[k], clamps.starts[k]
            if k in played:
                varying.append((cell, k))
                amplitude, start = played[k][-1], max(start, PLAYED_STEP * len(played[k]))
            if amplitude and start < clamps.stops[k]:
                amplitude *= drive * clamps.shares[k]
                steps[ranks[cell]][:, cell] = amplitude, start, clamps.stops[k]
                ranks[cell] += 1
        for values in steps.values():
            yield Step(*map(_one_if_alike, values))
        if varying:
            currents = np.zeros((len(cells), max(len(played[k]) for _, k in varying)))
            for cell, k in varying:
                times = PLAYED_STEP * (np.arange(len(played[k])) + 0.5)
                is_on = (times >= clamps.starts[k]) & (times < clamps.stops[k])
                currents[cell, : len(times)] += drive * clamps.shares[k] * played[k] * is_on
            yield Sampled(_one_if_alike(currents), PLAYED_STEP)

    def _point_cells(self, cells: np.ndarray) -> AbstractNeuron:
        """An `IntFire1` is a leaky integrator from 0 to a threshold of 1."""
        types = self.survey.network.types
        tau, refractory = np.array([types[self.types[k]].traits[self.ranks[k]] for k in cells]).T
        return LIF(
            capacitance=_one_if_alike(tau),
            g_leak=1.0,
            v_rest=0.0,
            v_threshold=1.0,
            v_reset=0.0,
            refractory=_one_if_alike(refractory),
            currents={_JUMP_SITE: VoltageJump()},
            calibration=Calibration(dt=self.dt),
        )

    def _population(self, name: str, cells: np.ndarray, drive: float) -> Population:
        stimuli = list(self._stimuli(name, cells, drive))
        stimulus = functools.reduce(operator.add, stimuli) if stimuli else None
        if self.types[cells[0]] not in self.fitted:
            return Population(self._point_cells(cells), len(cells), stimulus)
        members = grouped(self.types[cells])
        types = [self.fitted[int(self.types[cells[own[0]]])] for own in members]
        order = np.argsort(np.concatenate(members))
        model, start = joined(types, [self.ranks[cells[own]] for own in members], order)
        links = self.survey.network.links
        onto = np.flatnonzero(np.isin(links.targets, cells))
        used = self._sites(onto[[own[0] for own in grouped(links.kinds[onto], self.nodes[onto])]])
        model = model.with_currents(**dict.fromkeys(model.currents.keys() - {*used.tolist()}))
        return Population(model, len(cells), stimulus, start)

    def shifted(self, network: Network, shifts: Mapping[int, float]) -> Network:
        """Return a network of ours with each fitted type's threshold raised by so many mV."""
        by_type = np.array([shifts.get(k, 0.0) for k in range(len(self.survey.network.types))])
        for name, cells in self.survey.network.populations.items():
            if isinstance(model := network.populations[name].model, DendriticMap):  # pyright: ignore[reportAttributeAccessIssue]
                types = _one_if_alike(self.types[cells])
                moves = (by_type[types] / model.voltage_scale)[..., None]
                raised = model.thresholds + moves * np.eye(model.thresholds.shape[-1])[0]
                network = eqx.tree_at(
                    lambda n, k=name: n.populations[k].model.thresholds, network, raised
                )
        return network

    def _sources(
        self, spikes: Events
    ) -> Iterator[tuple[str, np.ndarray, SpikeGenerator | SpikeSource]]:
        """Yield each group of sources from outside, with their numbers."""
        network = self.survey.network
        used = np.unique(network.links.sources[~self.is_drawn])
        if len(numbers := used[(used >= network.cells) & (used < network.first_played)]):
            values = (own[numbers - network.cells] for own in network.generators)
            yield "NetStim", numbers, SpikeGenerator(len(numbers), *values)
        for name in dict.fromkeys(network.played):
            numbers = np.flatnonzero(np.array(network.played) == name)
            is_own = np.isin(spikes.numbers, numbers)
            cells = np.searchsorted(numbers, spikes.numbers[is_own])
            source = SpikeSource(len(numbers), cells, spikes.times[is_own])
            yield name, network.first_played + numbers, source

    def network(self, drive: float = 1.0, seed: int = 0, played: Played | None = None) -> Network:
        network, links = self.survey.network, self.survey.network.links
        members = dict(network.populations)
        groups: dict = {n: self._population(n, cells, drive) for n, cells in members.items()}
        for name, numbers, source in self._sources((played or self.survey.played).spikes):
            name = free_name(name, groups)
            members[name], groups[name] = numbers, source
        group_of, place_of = np.zeros((2, network.first_played + len(network.played)), int)
        for number, own in enumerate(members.values()):
            group_of[own], place_of[own] = number, np.arange(len(own))
        names, projections, left = list(members), {}, np.flatnonzero(~self.is_drawn)
        keys = group_of[links.sources], group_of[links.targets], links.kinds
        for own in (left[k] for k in grouped(*(key[left] for key in keys))):
            source, target = (names[key[own[0]]] for key in keys[:2])
            kind = [*network.kinds, _JUMP_SITE][links.kinds[own[0]]]
            projections[f"{source} to {target} by {kind}"] = Projection(
                source,
                target,
                self._sites(own if np.ptp(self.nodes[own]) else own[0]).tolist(),
                edges(place_of[links.sources[own]], place_of[links.targets[own]]),
                self.weights[own] * (1.0 if source in network.populations else drive),
                _one_if_alike(self.delays[own]),
            )
        return Network(groups, projections, seed, self.survey.played.until)


def _one_if_alike(values: np.ndarray) -> np.ndarray:
    return values[0] if np.all(values == values[0]) else values
