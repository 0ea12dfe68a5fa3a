"""Reading a NEURON network's links, synapses and inputs, or refusing what we cannot carry."""

import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..core.errors import InputError
from ..references.neuron_synapses import PA_PER_NA
from .cells import POINT_CELL, Cells, is_section
from .description import JUMP, Description, Detector, Electrodes, Generators, Links, grouped
from .hoc_tables import PLACE, SOURCE, Mechanism, mechanisms, numbers_of, table

MOST_KINDS = 64
# A parameter divides a mechanism's synapses into kinds if it has so few values, or so many links
# for each value. Otherwise it is a label, or is drawn at random.
_FEW_VALUES, _LINKS_PER_VALUE = 8, 20
# In mV: the threshold at which spikes are counted in a type whose cells have no NetCon.
_ANY_THRESHOLD = -10.0
# What in a point process's code shows that it is more than a synapse of fixed strength.
_SIGNS = {
    "POINTER": "reads a variable elsewhere, as a gap junction or a graded synapse does",
    "FOR_NETCONS": "changes the weights of its links, as a learning rule does",
    "WATCH": "watches for crossings, as a learning rule or a spiking model does",
    "net_event": "fires spikes of its own",
}
_NETCON = SOURCE | {
    "synapse": "object_id(o.syn())",
    "sender": "object_id(o.pre())",
    "active": "o.active()",
    "weight": "o.weight",
    "delay": "o.delay",
    "threshold": "o.threshold",
}


class Processes(NamedTuple):
    """Every instance of one point process."""

    mechanism: Mechanism
    instances: Any
    identities: Float[np.ndarray, " instances"]
    sections: Float[np.ndarray, " instances"]
    x: Float[np.ndarray, " instances"]

    @classmethod
    def of(cls, h: Any, mechanism: Mechanism) -> "Processes":
        place = dict.fromkeys(PLACE, "0") if mechanism.is_artificial else PLACE
        instances = h.List(mechanism.name)
        return cls(mechanism, instances, *table(h, instances, id="object_id(o)", **place).values())

    def parameters(self, h: Any) -> dict[str, np.ndarray]:
        return table(h, self.instances, **{name: f"o.{name}" for name in self.mechanism.parameters})


class Kind(NamedTuple):
    """Synapses of one mechanism that agree in every parameter that has only a few values."""

    name: str
    links: Int[np.ndarray, " links"]
    spread: dict[str, Float[np.ndarray, " links"]]
    """The other parameters, such as a label or a peak conductance."""


def _refuse_others(h: Any) -> None:
    if h.List("LinearMechanism").count():
        raise InputError("A LinearMechanism, such as a gap junction, cannot be carried over.")
    if getattr(sys.modules.get("neuron.rxd.species"), "_all_species", None):
        raise InputError("Reaction and diffusion (rxd) cannot be carried over.")
    for name, lasts in (("SEClamp", "o.dur1 + o.dur2 + o.dur3"), ("VClamp", "o.dur[0] + o.dur[1]")):
        if table(h, h.List(name), lasts=lasts)["lasts"].any():
            raise InputError(f"A voltage clamp ({name}) cannot be carried over.")


def _check_process(own: Processes, is_reached: bool) -> None:
    """Refuse a point process on a cell unless it is a synapse or a clamp, or does nothing."""
    mechanism, name = own.mechanism, own.mechanism.name
    if mechanism.is_artificial:
        if is_reached and name not in (POINT_CELL, "NetStim"):
            raise InputError(
                f"Of the artificial cells, {POINT_CELL} is carried over. {name} is not."
            )
        return
    if not own.sections.any() or name in ("IClamp", "SEClamp", "VClamp"):
        return
    if signs := [meaning for word, meaning in _SIGNS.items() if mechanism.uses(word)]:
        raise InputError(f"{name} cannot be carried over: it {signs[0]}.")
    is_idle = mechanism.takes_spikes and mechanism.uses("STATE") and not mechanism.uses("net_send")
    is_inert = mechanism.uses("NEURON") and not mechanism.uses(r"(\w+_CURRENT|WRITE)")
    if not (is_reached or is_idle or is_inert):
        raise InputError(
            f"{name} cannot be carried over: it gives a current that no NetCon drives. Current "
            "clamps are carried if they are IClamps, and noise if it comes from NetStims."
        )


class Wired:
    """The network in NEURON, with a handle on each part of its description.

    Attributes:
        netcons: The hoc list of every NetCon.
        rows: For each link, its place in that list.
        relayed: For each source that is played, a link that it sends through.
        generators: Whether each `NetStim` is a generator that no other listens to.
    """

    def __init__(self, h: Any, returned: object) -> None:
        _refuse_others(h)
        self.h, self.netcons = h, h.List("NetCon")
        every = (Processes.of(h, own) for own in mechanisms(h, of_points=True).values())
        self.processes = {own.mechanism.name: own for own in every}
        self._identities = np.concatenate([own.identities for own in self.processes.values()])
        self._mechanisms = np.repeat(
            np.arange(len(self.processes)), [len(own.x) for own in self.processes.values()]
        )
        found = table(h, self.netcons, **_NETCON)
        synapses, senders = (numbers_of(self._identities, found[k]) for k in ("synapse", "sender"))
        is_link = (synapses >= 0) & (found["active"] > 0)
        reached = np.bincount(self._mechanisms[synapses[is_link]], minlength=len(self.processes))
        for own, count in zip(self.processes.values(), reached, strict=True):
            _check_process(own, bool(count))
        if np.any(is_link & (found["x"] < 0)):
            raise InputError(
                "A NetCon that watches another variable than a voltage is not carried."
            )

        # An artificial cell is its own place.
        homes = [p.identities if p.mechanism.is_artificial else p.sections for p in self._every]
        onto = np.append(np.concatenate(homes), 0.0)[np.where(is_link, synapses, -1)]
        along = np.append(np.concatenate([own.x for own in self._every]), 0.0)[synapses]
        origins = np.where(senders >= 0, found["sender"], found["section"])
        touched = np.concatenate([onto, origins, self.processes["IClamp"].sections])
        self.cells = Cells.read(h, returned, touched)
        targets, segments = self.cells.places(onto, along)
        sources, source_segments = self.cells.places(origins, found["x"].clip(0))

        is_switch = np.isin(onto, self.processes["NetStim"].identities)
        if np.any(is_switch & (sources >= 0)):
            raise InputError("A NetStim that a cell switches on or off cannot be carried over.")
        self.rows = rows = np.flatnonzero(targets >= 0)
        self.idle = int(np.sum((synapses >= 0) & (targets < 0) & ~is_switch))
        self.detectors = self._detectors(sources, source_segments, found["threshold"])
        sources, delays = sources[rows], found["delay"][rows]
        self._read_inputs(sources, delays, senders[rows], onto[is_switch], origins[is_switch])
        self.kinds = self._kinds(synapses[rows])
        kinds = np.full(len(rows), JUMP, np.int32)
        for number, kind in enumerate(self.kinds):
            kinds[kind.links] = number
        weights = found["weight"][rows]
        self.links = Links(sources, targets[rows], kinds, segments[rows], weights, delays)

    @property
    def _every(self) -> list[Processes]:
        return list(self.processes.values())

    def netcon(self, link: int | np.integer) -> Any:
        return self.netcons.o(int(self.rows[link]))

    def _detectors(
        self, sources: np.ndarray, segments: np.ndarray, thresholds: np.ndarray
    ) -> list[Detector]:
        types = np.append(self.cells.type_numbers, -1)[sources]
        links = np.full(len(sources), -1)
        links[self.rows] = np.arange(len(self.rows))
        found = []
        for own in grouped(types, segments, thresholds):
            number, used = int(types[own[0]]), links[own][links[own] >= 0]
            if number >= 0 and self.cells.types[number].tree is not None:
                found.append(
                    Detector(number, int(segments[own[0]]), float(thresholds[own[0]]), used)
                )
        found.sort(key=lambda own: -len(own.links))
        for number, own in enumerate(self.cells.types):
            if own.tree is not None and all(detector.type != number for detector in found):
                found.append(Detector(number, own.tree.soma, _ANY_THRESHOLD, np.zeros(0, int)))
        return found

    def _read_inputs(
        self,
        sources: np.ndarray,
        delays: np.ndarray,
        senders: np.ndarray,
        switched: np.ndarray,
        switching: np.ndarray,
    ) -> None:
        """Number the generators and the played sources, and enter them among the `sources`."""
        stims, outside = self.processes["NetStim"], np.flatnonzero(sources < 0)
        values = stims.parameters(self.h)
        is_free = ~np.isin(stims.identities, switched)
        self.generators = is_free & ~np.isin(stims.identities, switching)
        which = numbers_of(stims.identities, np.append(self._identities, 0.0)[senders[outside]])
        is_generated = np.append(is_free, False)[which]
        # NetPyNE gives all the NetStims of a cell one stream, and so like ones the same spikes.
        streams = [list(stim.ranvar.get_ids()) for stim in stims.instances]
        noisy = np.reshape(streams, (-1, 3)) * (values["noise"] > 0)[:, None]
        rows = np.column_stack([*(values[name] for name in Generators._fields), noisy])
        distinct, of_stim = np.unique(rows, axis=0, return_inverse=True)
        used, numbers = np.unique(of_stim.ravel()[which[is_generated]], return_inverse=True)
        interval, start, number, noise = distinct[used].T[:4]
        # A NetStim with a negative start waits to be switched on.
        self.generated = Generators(interval, start.clip(0), np.ceil(number) * (start >= 0), noise)
        sources[outside[is_generated]] = len(self.cells.somata) + numbers

        played = outside[~is_generated]
        # A link without a source is a source of its own, whose events have had their delay.
        keys = np.where(senders[played] >= 0, senders[played], -1 - played)
        _, firsts, numbers = np.unique(keys, return_index=True, return_inverse=True)
        sources[played] = len(self.cells.somata) + len(used) + numbers
        delays[played[keys < 0]] = 0.0
        self.relayed, names = played[firsts], [*self.processes]
        self.played = [
            names[self._mechanisms[k]] if k >= 0 else "events" for k in senders[self.relayed]
        ]

    def _kinds(self, synapses: np.ndarray) -> list[Kind]:
        kinds, mechanisms = [], self._mechanisms[synapses]
        for links in grouped(mechanisms):
            own = self._every[number := mechanisms[links[0]]]
            if own.mechanism.is_artificial:
                continue
            instances = synapses[links] - np.searchsorted(self._mechanisms, number)
            values = {name: x[instances] for name, x in own.parameters(self.h).items()}
            most = np.clip(len(links) / _LINKS_PER_VALUE, _FEW_VALUES, MOST_KINDS / 2)
            spread = {name: x for name, x in values.items() if len(np.unique(x)) > most}
            few = [x for name, x in values.items() if name not in spread]
            alike = grouped(np.zeros(len(links)), *few)
            for k, members in enumerate(alike):
                name = own.mechanism.name + (f"#{k + 1}" if len(alike) > 1 else "")
                kinds.append(Kind(name, links[members], {n: x[members] for n, x in spread.items()}))
        if len(kinds) > MOST_KINDS:
            raise InputError(f"It has {len(kinds)} kinds of synapse. The most is {MOST_KINDS}.")
        return kinds

    def _electrodes(self) -> Electrodes:
        clamps = self.processes["IClamp"]
        values: Mapping[str, np.ndarray] = clamps.parameters(self.h)
        cells, segments = self.cells.places(clamps.sections, clamps.x)
        trees = [self.cells.types[k].tree for k in self.cells.type_numbers[cells]]
        shares = [
            tree.transfers[segment] / tree.transfers[tree.soma] if tree and cell >= 0 else 0.0
            for tree, cell, segment in zip(trees, cells, segments, strict=True)
        ]
        start, stop = values["del"], values["del"] + values["dur"].clip(0)
        return Electrodes(cells, np.array(shares), PA_PER_NA * values["amp"], start, stop)

    def described(self, duration: float) -> Description:
        h, cells = self.h, self.cells
        dt = None if h.CVode().active() else h.dt
        step = "under CVODE" if dt is None else f"in steps of {dt:g} ms"
        conditions = [f"NEURON ran the original at {h.celsius:g} C, {step}."]
        if cells.untouched:
            conditions.append(
                f"No link or clamp touches {cells.untouched} other cell(s), so the copy lacks them."
            )
        if self.idle:
            conditions.append(f"{self.idle} NetCon(s) are switched off, so the copy lacks them.")
        return Description(
            populations=cells.populations,
            types=cells.types,
            voltages=np.array([own(0.5).v if is_section(own) else 0.0 for own in cells.somata]),
            links=self.links,
            kinds=[kind.name for kind in self.kinds],
            detectors=self.detectors,
            generators=self.generated,
            played=self.played,
            electrodes=self._electrodes(),
            dt=dt,
            duration=duration,
            conditions=conditions,
        )
