"""What is done with the network in NEURON. Each job has a fork to itself, and may ruin it."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..core.errors import InputError
from ..core.types import Samples, SpikeTimes
from ..recordings.stimulus import step_means
from ..references.identify import CLAMP_STEP, Clamps
from ..references.neuron_run import RunSystem, netpyne_simulation
from ..references.neuron_synapses import PA_PER_NA, clamped, connected, most_unlike
from ..references.protocol import DT
from .cells import Anatomy, is_section
from .description import PLAYED_STEP, Events, Played, arriving
from .hoc_tables import table
from .links import Wired

Tick = Callable[[float], None]
"""Told the fraction of a job that is done."""

PIECE = 10.0
"""In ms. A run goes in such pieces, and reports its progress after each."""
# In ms: a run that is told to stop after one step gets no further than this.
_AT_THE_START = 5.0
# In mV: another seed also moves each soma's start by about this, so that it counts without noise.
_NUDGE = 0.5
# Of a kind's links, up to this many are looked through for the most unlike synapses.
_LOOKED_AT = 400
# Two synapses give the same current if they differ by less than this share of it.
_SAME_CURRENT = 0.01
# Played input is recorded for up to so many ms, steps and numbers.
_LONGEST_PLAYED, _MOST_STEPS, _MOST_KEPT = 600_000.0, 4e5, 2e6
# In ms: it is recorded in pieces, at the model's own step or else at a coarse one.
_FINE_PIECE, _COARSE_PIECE, _COARSE_STEP = 100.0, 10_000.0, 10.0
# It has ended if nothing has happened in this last share of that time.
_QUIET_END = 0.25
# A run looks so many times for parameters that have changed.
_AUDITS = 7
# BMTK's modules that drive the cells, directly or by a field. The others write files.
_BMTK_INPUTS = ("IClampMod", "SEClamp", "BioECEphysUnitsModule")
_BMTK_FIELDS = ("XStimMod", "ComsolMod")


class Model:
    """The network that a script has built, set up as for its author's own run."""

    def __init__(self, h: Any, returned: object) -> None:
        duration = float(getattr(h, "tstop", 0.0))
        if (netpyne := netpyne_simulation()) is not None:
            duration = float(netpyne.cfg.duration)
            netpyne.cfg.printRunTime = netpyne.cfg.recordDipole = False
            netpyne.cfg.recordLFP = []
        if hasattr(getattr(h, "pysim", None), "_sim_mods"):
            # BMTK attaches its clamps only as a run begins, and calls Python after every step.
            for module in h.pysim._sim_mods:
                if (name := type(module).__name__) in _BMTK_FIELDS:
                    raise InputError(f"An extracellular field ({name}) cannot be carried over.")
                if name in _BMTK_INPUTS:
                    module.initialize(h.pysim)
            h.pysim.post_fadvance = lambda: None
        h.ParallelContext().nthread(1)
        self.h, self.system = h, RunSystem(h, -65.0)
        if self.system.has("run") and hasattr(h, "tstop"):
            # Whatever the author's own run sets, such as the temperature, then holds.
            h.tstop = h.dt
            h.run()
            h.tstop = duration
        reached = h.t if self.system.has("run") else 0.0
        self.system.initialise()
        if (reached := max(reached, h.t)) > _AT_THE_START:
            raise InputError(
                f"Its own run() or init() goes on to {reached:g} ms by itself, and what it does on "
                "the way cannot be read. Give such a protocol as clamps or NetStims, and let run() "
                "only start and step."
            )
        self._stop_recording()
        self.wired = Wired(h, returned)
        self.network = self.wired.described(duration)

    def _stop_recording(self) -> None:
        """End the script's own recordings, which crash NEURON once their sections are gone."""
        self.h.frecord_init()
        # A vector that records is emptied as recording starts, and one that is played is not.
        short = [(vector, len(vector)) for vector in self.h.List("Vector") if len(vector) < 2]
        for vector, _ in short:
            vector.resize(2)
        self.h.frecord_init()
        for vector, size in short:
            vector.play_remove() if len(vector) < 2 else vector.resize(size)

    def counter(self, cell: int) -> tuple[Any, Any]:
        """Return a vector that will hold the cell's spike times, and what fills it."""
        h, cells, times = self.h, self.wired.cells, self.h.Vector()
        if not is_section(soma := cells.somata[cell]):
            counter = h.NetCon(soma, None)
        else:
            usual = next(
                own for own in self.network.detectors if own.type == cells.type_numbers[cell]
            )
            counter = h.APCount(cells.segment(cell, usual.segment))
            counter.thresh = usual.threshold
        counter.record(times)
        return times, counter

    def switch_off(self, links: np.ndarray) -> None:
        for row in self.wired.rows[links].tolist():
            self.wired.netcons.o(row).active(False)

    def stop_input(self) -> None:
        """Switch off every link, and every vector that is played."""
        self.switch_off(np.arange(len(self.wired.rows)))
        for vector in self.h.List("Vector"):
            vector.play_remove()

    def delete(self, sections: Sequence[Any]) -> None:
        """Stop simulating these. The model's own start needs them, so that has to come first."""
        for section in sections:
            self.h.delete_section(sec=section)

    def use_fixed_steps(self) -> None:
        if self.network.dt is None:
            self.h.CVode().active(False)
            self.h.dt = CLAMP_STEP

    def played_into(self, segment: Any, current: Samples, dt: float) -> tuple[Any, Any]:
        """Return a new clamp that gives these pA and then keeps the last, with its vector."""
        clamp, values = self.h.IClamp(segment), self.h.Vector(current / PA_PER_NA)
        clamp.delay, clamp.dur = 0.0, 1e15
        values.play(clamp._ref_amp, dt, sec=segment.sec)
        return clamp, values

    def advance(self, until: float) -> None:
        """Take bare steps, as a model that has been taken apart must."""
        self.h(f"while (t < {until!r} - dt / 2) {{ fadvance() }}")


def _from_zero(vector: Any) -> SpikeTimes:
    times = np.array(vector)
    return times[times >= 0]


def _events(vectors: Sequence[Any]) -> Events:
    trains = [*map(_from_zero, vectors)]
    numbers = np.repeat(np.arange(len(trains)), [len(train) for train in trains]).astype(int)
    return Events(numbers, np.concatenate([np.zeros(0), *trains]))


def _pieces(duration: float, tick: Tick) -> Iterator[float]:
    for end in np.arange(0.0, duration, PIECE) + PIECE:
        yield float(end)
        tick(end / duration)


class Clamped(NamedTuple):
    clamps: Clamps
    scales: Float[np.ndarray, " links"] | float
    """The factor on each of the kind's weights that makes its synapses alike."""


def _spread_of(currents: np.ndarray) -> float:
    flat = currents.reshape(len(currents), -1)
    return np.linalg.norm(flat - flat.mean(axis=0)) / (np.linalg.norm(flat) or 1.0)


class ClampSynapses(NamedTuple):
    """Measure each kind of synapse under a voltage clamp."""

    def __call__(self, model: Model, tick: Tick) -> list[Clamped]:
        h, kinds, sections = model.h, model.wired.kinds, list(model.h.allsec())
        looked = [np.arange(0, len(k.links), len(k.links) // _LOOKED_AT + 1) for k in kinds]
        # Neighbours are included, since they show whether links share a synapse.
        looked = [np.union1d(own, own[1:] - 1) for own in looked]
        netcons = {
            kind.name: [*map(model.wired.netcon, kind.links[own])]
            for kind, own in zip(kinds, looked, strict=True)
        }
        chosen = [own[most_unlike(h, x)] for own, x in zip(looked, netcons.values(), strict=True)]
        model.stop_input()
        h.CVode().active(False)
        h.dt, h.secondorder = CLAMP_STEP, 0

        def initialise() -> None:
            h.finitialize(model.system.v_init)
            model.delete(sections)

        found = []
        measured = clamped(h, netcons, initialise).values() if kinds else ()
        for kind, own, clamps in zip(kinds, chosen, measured, strict=True):
            found.append(Clamped(clamps, 1.0))
            # A parameter to which the current is proportional is a part of the weight.
            for values in (x / np.abs(x).mean() for x in kind.spread.values() if x[own].all()):
                scaled = clamps.currents / values[own, None, None]
                if _spread_of(scaled) < min(_SAME_CURRENT, _spread_of(clamps.currents)):
                    found[-1] = Clamped(clamps._replace(currents=scaled), values)
        return found


class RecordInput(NamedTuple):
    """Run the played sources and the clamps without any cell, for `duration` ms at least."""

    duration: float

    def __call__(self, model: Model, tick: Tick) -> Played:
        h, wired, sections = model.h, model.wired, list(model.h.allsec())
        clamps, relays, vectors = list(wired.processes["IClamp"].instances), [], []
        if not clamps and not len(wired.relayed):
            return Played(_events([]), {}, None)
        model.switch_off(np.setdiff1d(np.arange(len(wired.rows)), wired.relayed))
        for netcon in map(wired.netcon, wired.relayed):
            if netcon.pre() is None:
                # Events that are queued for it reach a cell that fires at each, which is heard.
                relays.append(relay := h.IntFire1())
                netcon.setpost(relay)
                relay.refrac, netcon.weight[0] = 0.0, 2.0
                relays.append(netcon := h.NetCon(relay, None))
            else:
                netcon.active(False)
            vectors.append(h.Vector())
            netcon.record(vectors[-1])
        for stim, is_known in zip(
            wired.processes["NetStim"].instances, wired.generators, strict=True
        ):
            stim.number *= not is_known
        model.use_fixed_steps()
        amplitudes = [h.Vector().record(clamp._ref_amp, sec=sections[0]) for clamp in clamps]
        model.system.initialise()
        if sections:
            # A clamp keeps what is played into it when it is moved, and one section must remain.
            for clamp in clamps:
                clamp.loc(sections[0](0.5))
            model.delete(sections[1:])

        first, pieces = np.array([clamp.amp for clamp in clamps]), {}
        own_step, end, steps = h.dt, 0.0, 0
        while end < self.duration or (
            end < _LONGEST_PLAYED
            and (steps < _MOST_STEPS or not pieces)
            and sum(map(len, vectors)) + len(pieces) * end / PLAYED_STEP < _MOST_KEPT
        ):
            # Events are exact at any step, so only a current that varies needs the model's own.
            is_fine = bool(clamps) and (end < self.duration or bool(pieces))
            h.dt, length = (own_step, _FINE_PIECE) if is_fine else (_COARSE_STEP, _COARSE_PIECE)
            for vector in amplitudes:
                vector.resize(0)
            model.advance(end + length)
            played = {
                k: np.array(x)
                for k, x in enumerate(amplitudes)
                if k in pieces or x.min() != first[k] or x.max() != first[k]
            }
            if played and not is_fine:
                return Played(_events(vectors), {}, end)
            for k, values in played.items():
                earlier = [np.full(round(end / PLAYED_STEP), first[k])]
                starts = np.arange(0.0, length, PLAYED_STEP)
                pieces.setdefault(k, earlier).append(step_means(values, h.dt, starts, PLAYED_STEP))
            end, steps = end + length, steps + length / h.dt
            tick(max(end / _LONGEST_PLAYED, steps / _MOST_STEPS))
        spikes = _events(vectors)
        currents = {k: _until_steady(PA_PER_NA * np.concatenate(x)) for k, x in pieces.items()}
        ends = spikes.times.max(initial=0), *(PLAYED_STEP * len(x) for x in currents.values())
        return Played(spikes, currents, end if max(ends) > (1 - _QUIET_END) * end else None)


def _until_steady(values: Samples) -> Samples:
    changes = np.flatnonzero(~np.isclose(values, values[-2], atol=1e-6)[:-1])
    return values[: changes.max(initial=-1) + 2]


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
        for end in _pieces(self.duration, tick):
            if audit and end >= looks * self.duration / _AUDITS:
                looks += 1
                audit.look()
            due = slice(*np.searchsorted(times, [end - PIECE, end]).tolist())
            for number, arrival in zip(numbers[due].tolist(), times[due].tolist(), strict=True):
                netcons[number].event(arrival)
            began = time.process_time()
            model.h.jaxneuron_run(end)
            seconds += time.process_time() - began
        del added
        somata = filter(is_section, model.wired.cells.somata)
        if not np.isfinite([soma(0.5).v for soma in somata]).all():
            raise InputError(f"At {self.drive:g} times its drive, NEURON ran to NaN or infinity.")
        spikes = _events([times for times, _ in counters])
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
        weights = table(h, wired.netcons, weight="o.weight")["weight"][
            : wired.rows.max(initial=0) + 1
        ]
        for kind in wired.kinds:
            yield f"The weight of a link onto {kind.name}", weights[wired.rows[kind.links]]
        for name, own in wired.processes.items():
            is_read = name in ("NetStim", "IClamp") or own.mechanism.takes_spikes
            if is_read and (name not in wired.played or name == "NetStim"):
                for parameter, values in own.parameters(h).items():
                    if not own.mechanism.assigns(parameter) and (name, parameter) != (
                        "IClamp",
                        "amp",
                    ):
                        yield f"{parameter} of {name}", values[: len(own.x)]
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
            pairs = [(_from_zero(x), trains[k]) for k, x in zip(cells, vectors, strict=True)]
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
        for end in _pieces(duration, tick):
            model.advance(end)
        del added
        found, times = [], np.arange(round(duration / DT)) * DT
        for recorded, (spikes, _) in zip(map(np.array, voltages), counters, strict=True):
            voltage = np.interp(times, np.arange(len(recorded)) * h.dt, recorded)
            found.append(Response(voltage.astype(np.float32), _from_zero(spikes)))
        return found
