"""Running the whole original, and watching it for what reading could not show."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..core.errors import InputError
from ..references.neuron_synapses import connected
from .cells import Anatomy, is_section
from .description import PLAYED_STEP, Events, Played, arriving
from .hoc_tables import table
from .model import PIECE, Model, Tick, events_of, from_zero, pieces_of

# In mV: another seed also moves each soma's start by about this, so that it counts without noise.
_NUDGE = 0.5
# A run looks so many times for parameters that have changed.
_AUDITS = 7


class Ran(NamedTuple):
    spikes: Events
    seconds: float
    lags: list[float]
    """For each detector: the ms by which it follows its type's first. Only an audit gives these."""


class Run(NamedTuple):
    """Run the whole network, with all input from outside scaled by `drive`. Seed 0 is its own."""

    duration: float
    drive: float
    seed: int
    played: Played
    is_training: bool = False
    """If so, the `played` spikes take the place of the model's own, and the run is audited."""

    def _arrivals(self, model: Model) -> tuple[list[Any], Events]:
        """Switch the played links off, and return NetCons of ours with the spikes for them."""
        network = model.network
        links = np.flatnonzero((network.links.sources >= network.first_played) & self.is_training)
        netcons = [connected(model.h, own.syn(), own) for own in map(model.wired.netcon, links)]
        for netcon in netcons:
            netcon.weight[0] *= self.drive
        model.switch_off(links)
        trains, own = self.played.spikes.trains(len(network.played)), network.links.chosen(links)
        sent = [trains[source - network.first_played] for source in own.sources]
        return netcons, arriving(sent, own.delays, 0.0, self.duration)

    def _drive_clamps(self, model: Model) -> Iterator[tuple[Any, Any]]:
        """Yield clamps that add to each of the model's own, whatever sets its amplitude."""
        clamps, instances = model.network.electrodes, model.wired.processes["IClamp"].instances
        for k in np.flatnonzero((clamps.cells >= 0) & (self.drive != 1)).tolist():
            more = (self.drive - 1) * self.played.currents.get(k, clamps.amplitudes[[k]])
            clamp, values = model.played_into(instances.o(k).get_segment(), more, PLAYED_STEP)
            clamp.delay, clamp.dur = clamps.starts[k], clamps.stops[k] - clamps.starts[k]
            yield clamp, values

    def _start(self, model: Model) -> None:
        h, network, streams = model.h, model.network, model.h.Random()
        # Every stream changes with the global index, and streams that were alike stay alike.
        index = streams.Random123_globalindex() + self.seed
        handler = h.FInitializeHandler(0, lambda: streams.Random123_globalindex(index) and None)
        model.system.initialise()
        del handler
        for link in np.flatnonzero((network.links.sources >= network.cells) & (self.drive != 1)):
            model.wired.netcon(link).weight[0] *= self.drive
        nudges = _NUDGE * np.random.default_rng(self.seed).standard_normal(network.cells)
        for soma, nudge in zip(model.wired.cells.somata, nudges, strict=True):
            if self.seed and is_section(soma):
                soma(0.5).v += nudge
        if network.dt is None:
            h.CVode().re_init()

    def __call__(self, model: Model, tick: Tick) -> Ran:
        counters = [model.counter(cell) for cell in range(model.network.cells)]
        added, audit = list(self._drive_clamps(model)), _Audit(model) if self.is_training else None
        netcons, (numbers, times) = self._arrivals(model)
        self._start(model)
        seconds, looks = 0.0, 0
        for end in pieces_of(self.duration, tick):
            if audit and end >= looks * self.duration / _AUDITS:
                looks += 1
                audit.look()
            due = slice(*np.searchsorted(times, [end - PIECE, end]).tolist())
            for number, arrival in zip(numbers[due].tolist(), times[due].tolist(), strict=True):
                netcons[number].event(arrival)
            began = time.process_time()
            model.run_until(end)
            seconds += time.process_time() - began
        del added
        somata = filter(is_section, model.wired.cells.somata)
        if not np.isfinite([soma(0.5).v for soma in somata]).all():
            raise InputError(f"At {self.drive:g} times its drive, NEURON ran to NaN or infinity.")
        spikes = events_of([times for times, _ in counters])
        return Ran(spikes, seconds, audit.lags(spikes) if audit else [])


class _Audit:
    """Watches a run for what reading could not show, and refuses the network if it finds any."""

    def __init__(self, model: Model) -> None:
        self.model, self.before, self.heard = model, {}, []
        for detector in model.network.detectors:
            cells, firsts = np.unique(
                model.network.links.sources[detector.links], return_index=True
            )
            vectors = [model.h.Vector() for _ in cells]
            for link, vector in zip(detector.links[firsts], vectors, strict=True):
                model.wired.netcon(link).record(vector)
            self.heard.append((cells, vectors))
        self.anatomy, self.known = Anatomy(model.h), {}

    def _values(self) -> Iterator[tuple[str, np.ndarray]]:
        h, wired = self.model.h, self.model.wired
        weights = table(h, wired.netcons, weight="o.weight")["weight"]
        for kind in wired.kinds:
            yield f"The weight of a link onto {kind.name}", weights[wired.rows[kind.links]]
        for name, own in wired.processes.items():
            is_played = name in wired.played and name != "NetStim"
            if (own.mechanism.takes_spikes and not is_played) or name == "IClamp":
                for parameter, values in own.parameters(h).items():
                    label = f"{parameter} of {name}"
                    # A clamp's amplitude is recorded, and our own clamps follow the model's.
                    if not own.mechanism.assigns(parameter) and label != "amp of IClamp":
                        yield label, values[: len(own.x)]
        for own in wired.cells.types:
            for cell in own.cells[[0, -1]] if own.tree else ():
                makeup = self.anatomy.makeup(wired.cells.somata[cell], self.known)
                names, values = np.array(makeup.names), np.array(makeup.values)
                for name in dict.fromkeys(makeup.names):
                    yield f"{name} of cell {cell} ({own.name})", values[names == name]

    def look(self) -> None:
        for name, values in self._values():
            if not np.array_equal(self.before.setdefault(name, values), values):
                raise InputError(
                    f"{name} changes during a run, as under a learning rule or a played vector. "
                    "That cannot be carried over."
                )

    def lags(self, spikes: Events) -> list[float]:
        network, lags = self.model.network, []
        trains = spikes.trains(network.cells)
        for detector, (cells, vectors) in zip(network.detectors, self.heard, strict=True):
            pairs = [(from_zero(x), trains[k]) for k, x in zip(cells, vectors, strict=True)]
            missed = sum(max(abs(len(heard) - len(own)) - 1, 0) for heard, own in pairs)
            if missed > 0.1 * sum(len(own) for _, own in pairs):
                raise InputError(
                    f"Some cells of {network.types[detector.type].name} send other spikes at a "
                    f"threshold of {detector.threshold:g} mV than they fire at the usual one. A "
                    "cheap cell has one train."
                )
            gaps = [heard - own for heard, own in pairs if len(heard) == len(own)]
            lags.append(float(np.median(np.concatenate([[0.0], *gaps]))))
        return lags
