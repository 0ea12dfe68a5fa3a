"""Training data: cells of each type under their own input in the network, and input around it."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..core.errors import InputError
from ..core.types import Samples, SpikeTimes
from ..network import SpikeGenerator
from ..recordings import arrivals
from ..recordings.recording import Sweep
from ..recordings.signals import decaying_sum
from ..references.neuron_synapses import connected
from ..references.protocol import DT
from .description import (
    NO_EVENTS,
    CellType,
    Description,
    Events,
    Survey,
    Training,
    arriving,
    grouped,
)
from .model import Model, Tick, from_zero, pieces_of

# A type is fitted to so many sweeps of current alone and so many of spikes, of at most so many ms.
_OF_CURRENT, _OF_SPIKES, _LONGEST = 9, 51, 2000
# The sweeps of spikes depart from the network's own in turn: by this factor in their weights, and
# by a noisy current or not. The wider ones show a type that is silent in the network as it fires.
_DEPARTURES = ((1.15, False), (2.0, False), (1.15, False), (1.3, True))
# In mV. Currents are scaled by the one that moves a passive cell this far.
_UNIT = 10.0
# Pulses of these multiples of that current find what fires a cell. A ramp would not do, since some
# cells accommodate to it. Each pulse follows a pause, and both last so many ms.
_PULSES, _PULSE_MS = np.geomspace(0.05, 300.0, 30), 60
# A job replays to at most this many cells, so that all cores have work.
_MOST_IN_JOB = 45


class Trial(NamedTuple):
    """The input of one cell in a replay."""

    cell: int
    current: Samples
    """In pA at the soma, for each ms."""
    links: Int[np.ndarray, " links"]
    factors: Float[np.ndarray, " links"]
    arrivals: Events
    """Each is numbered by its place among the `links`."""


class Response(NamedTuple):
    voltage: Samples
    spikes: SpikeTimes


class Replay(NamedTuple):
    """Give some cells input of our own, with the rest of the network gone."""

    trials: Sequence[Trial]

    def __call__(self, model: Model, tick: Tick) -> list[Response]:
        h, wired, duration = model.h, model.wired, float(len(self.trials[0].current))
        somata = [wired.cells.somata[trial.cell] for trial in self.trials]
        pairs = list(zip(somata, self.trials, strict=True))
        model.stop_input()
        own_clamps = list(wired.processes["IClamp"].instances)
        added = [model.played_into(soma(0.5), trial.current, 1.0) for soma, trial in pairs]
        voltages = [h.Vector().record(soma(0.5)._ref_v, sec=soma) for soma in somata]
        counters = [model.counter(trial.cell) for trial in self.trials]
        originals = [[*map(wired.netcon, trial.links)] for trial in self.trials]
        netcons = [[connected(h, like.syn(), like) for like in own] for own in originals]
        model.use_fixed_steps()
        model.system.initialise()
        # A start may have taken steps before time 0, which are not wanted.
        h.frecord_init()
        for clamp in own_clamps:
            clamp.dur = 0.0
        for own, trial in zip(netcons, self.trials, strict=True):
            for netcon, factor in zip(own, trial.factors, strict=True):
                netcon.weight[0] *= factor
            for number, arrival in zip(*(x.tolist() for x in trial.arrivals), strict=True):
                own[number].event(arrival)
        kept = {section for soma in somata for section in soma.wholetree()}
        model.delete([section for section in h.allsec() if section not in kept])
        for end in pieces_of(duration, tick):
            model.advance(end)
        del added
        found, times = [], np.arange(round(duration / DT)) * DT
        for recorded, (spikes, _) in zip(map(np.array, voltages), counters, strict=True):
            voltage = np.interp(times, np.arange(len(recorded)) * h.dt, recorded)
            found.append(Response(voltage.astype(np.float32), from_zero(spikes)))
        return found


def _unit(own: CellType) -> float:
    assert own.tree is not None
    return _UNIT / own.tree.input_resistances[own.tree.soma]


def _of_current(cell: int, current: np.ndarray) -> Trial:
    return Trial(cell, current, np.zeros(0, int), np.zeros(0), NO_EVENTS)


def pulses(types: Sequence[CellType]) -> Replay:
    current = np.outer(_PULSES, np.repeat([0.0, 1.0], _PULSE_MS)).ravel()
    return Replay([_of_current(int(own.cells[0]), _unit(own) * current) for own in types])


def firing_current(own: CellType, response: Response) -> float:
    """Return the pA of the first pulse that fires the cell."""
    if not len(spikes := response.spikes[response.spikes > _PULSE_MS]):
        raise InputError(
            f"The cells of {own.name} never cross their threshold, even under "
            f"{_unit(own) * _PULSES[-1]:.3g} pA. Only cells that fire can be carried over."
        )
    return _unit(own) * _PULSES[int((spikes[0] - _PULSE_MS) // (2 * _PULSE_MS))]


def _noise(length: int, rng: np.random.Generator) -> np.ndarray:
    tau = 2.0 * 10 ** rng.random()
    return decaying_sum(rng.standard_normal(length), tau, 1.0) * math.sqrt(-math.expm1(-2 / tau))


class Designer:
    """Draws trials from the spikes of the original's training runs."""

    def __init__(
        self, survey: Survey, runs: Sequence[Training], duration: float, seed: int
    ) -> None:
        network, targets = survey.network, survey.network.links.targets
        self.survey, self.duration, self.rng = survey, duration, np.random.default_rng(seed)
        self.runs, self.length = runs, min(math.ceil(duration), _LONGEST)
        self.fired = [run.spikes.trains(network.cells) for run in runs]
        self.played = [run.played.spikes.trains(len(network.played)) for run in runs]
        self.onto = {int(targets[own[0]]): own for own in grouped(targets)}
        self.groups = np.zeros(network.first_played + len(network.played), int)
        for number, cells in enumerate(network.populations.values()):
            self.groups[cells] = 1 + number

    def _trains(self, sources: np.ndarray, run: int) -> list[np.ndarray]:
        """Return a train for each of these sources, which are in order. Generators fire afresh."""
        network, seed = self.survey.network, self.rng.integers(2**32)
        ends = np.searchsorted(sources, [network.cells, network.first_played])
        cells, generators, played = np.split(sources, ends)
        trains = [self.fired[run][k] for k in cells]
        if count := len(generators):
            own = (values[generators - network.cells] for values in network.generators)
            drawn = SpikeGenerator(count, *own).drawn(self.duration, seed)
            trains += Events(np.asarray(drawn.cells), np.asarray(drawn.times)).trains(count)
        return trains + [self.played[run][k] for k in played - network.first_played]

    def _of_spikes(self, cell: int, run: int, widest: float) -> Trial:
        """The weights from each population, and from outside, are within `widest` of their own."""
        network, rng = self.survey.network, self.rng
        links = self.onto.get(cell, np.zeros(0, int))
        own = network.links.chosen(links)
        sources, which = np.unique(own.sources, return_inverse=True)
        trains = self._trains(sources, run)
        # A long run gives its start, its end, or something between.
        start = float(np.clip(rng.uniform(-0.5, 1.5), 0, 1) * max(self.duration - self.length, 0))
        events = arriving([trains[k] for k in which], own.delays, start, self.length)
        factors = widest ** rng.uniform(-1, 1, 1 + len(network.populations))
        factors[0] *= self.runs[run].drive
        times = start + np.arange(round(self.length / DT)) * DT
        current = self.survey.somatic_current(cell, times).reshape(self.length, -1).mean(axis=1)
        return Trial(cell, factors[0] * current, links, factors[self.groups[own.sources]], events)

    def trials(self, own: CellType, firing: float) -> list[Trial]:
        rng, size = self.rng, max(firing, _unit(own) / 2)
        # Cells that fire show more, so they are the likelier to be chosen.
        chances = np.array([1.0 + sum(len(run[k]) for run in self.fired) for k in own.cells])
        chances += chances.mean() / 2
        count = min(len(own.cells), _OF_CURRENT + _OF_SPIKES)
        chosen = rng.choice(own.cells, count, replace=False, p=chances / chances.sum())
        cells, trials = np.resize(chosen, _OF_CURRENT + _OF_SPIKES).tolist(), []
        for level in np.geomspace(0.2, 3.0, _OF_CURRENT):
            noise = rng.uniform(0.4, 1.0) * _noise(self.length, rng)
            trials.append(_of_current(cells.pop(), firing + size * (level - 1 + noise)))
        for number, cell in enumerate(cells):
            turn, run = divmod(number, len(self.runs))
            widest, has_noise = _DEPARTURES[turn % len(_DEPARTURES)]
            trial = self._of_spikes(cell, run, widest)
            noise = size * (rng.uniform(-0.3, 0.6) + 0.3 * _noise(self.length, rng))
            trials.append(trial._replace(current=trial.current + noise * has_noise))
        return trials


def as_jobs(trials: Sequence[Trial]) -> list[list[int]]:
    """Divide the trials among jobs, in each of which a cell has one at most."""
    jobs: list[dict[int, int]] = []
    for number, trial in enumerate(trials):
        free = (job for job in jobs if trial.cell not in job and len(job) < _MOST_IN_JOB)
        if (job := next(free, None)) is None:
            jobs.append(job := {})
        job[trial.cell] = number
    return [list(job.values()) for job in jobs]


def kinds_onto(network: Description, own: CellType) -> np.ndarray:
    return np.unique(network.links.kinds[np.isin(network.links.targets, own.cells)])


def sweeps_of(
    survey: Survey, own: CellType, trials: Sequence[Trial], responses: Sequence[Response]
) -> Iterator[Sweep]:
    """Yield the trials of one type as sweeps on one tree, whose terminals are all their links."""
    assert own.tree is not None
    network, every = survey.network, np.concatenate([trial.links for trial in trials])
    links, kinds = network.links.chosen(every), kinds_onto(network, own)
    weights = links.weights * survey.scales[every]
    tree = dataclasses.replace(
        own.tree,
        terminals=arrivals.Terminals(
            np.searchsorted(kinds, links.kinds), links.segments, weights, np.ones(len(every), bool)
        ),
        synapses={network.kinds[k]: survey.synapses[k] for k in kinds},
    )
    first, traits = 0, dict(zip(own.cells.tolist(), own.traits, strict=True))
    for trial, (voltage, spikes) in zip(trials, responses, strict=True):
        if not np.isfinite(voltage).all():
            raise InputError(f"NEURON ran to NaN or infinity in a cell of {own.name}.")
        numbers, times = trial.arrivals
        scaled = weights[first + numbers] * trial.factors[numbers]
        events = arrivals.Events(times, first + numbers, scaled)
        first += len(trial.links)
        given = arrivals.Arrivals(tree, events, tuple(traits[trial.cell]))
        current = np.repeat(trial.current, round(1 / DT))
        yield Sweep(DT, current, voltage.astype(float), spikes, arrivals=given)
