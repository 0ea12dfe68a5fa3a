"""NEURON's synapses: those that a script hands over with a cell, and any kind under a clamp."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..recordings.arrivals import Arrivals, Terminals
from .identify import CLAMP_STEP, SPIKES, TRIALS, Clamps
from .neuron_tree import NeuronTree, short_name

NS_PER_US, PA_PER_NA = 1e3, 1e3
# No copy of a synapse is put on sections with such names.
_AXON = re.compile("axon|myelin", re.IGNORECASE)
# Of the synapses of one kind, up to this many are clamped: those whose parameters differ most.
_MOST_CLAMPED = 5
# In uS: the weight at which a kind is clamped if all its own are 0.
_ANY_WEIGHT = 1e-3


def _checked(netcons: Mapping[str, Sequence[Any]]) -> dict[str, list[Any]]:
    if not isinstance(netcons, Mapping) or not netcons:
        raise InputError(
            f'Beside the soma, return NetCons by kind, such as {{"ampa": [netcon]}}, not '
            f"{netcons!r:.60}."
        )
    kinds = {kind: list(own) for kind, own in netcons.items()}
    for kind, own in kinds.items():
        if not isinstance(kind, str) or not kind or "." in kind:
            raise InputError(f"{kind!r} cannot name a kind of synapse: use text without a dot.")
        if not own or not all(hasattr(x, "syn") and hasattr(x.syn(), "get_segment") for x in own):
            raise InputError(f"{kind!r} must be a list of NetCons, each onto a synapse.")
        mechanisms = sorted({mechanism_of(netcon.syn()) for netcon in own})
        if len(mechanisms) > 1:
            raise InputError(f"{kind!r} mixes {' and '.join(mechanisms)}. Give each its own kind.")
        if not any(netcon.weight[0] for netcon in own) or min(x.weight[0] for x in own) < 0:
            raise InputError(
                f"The NetCons of {kind!r} need their usual weights, around which the cell is "
                "fitted: some above 0, and none below."
            )
    return kinds


def mechanism_of(process: Any) -> str:
    return process.hname().partition("[")[0]


def _copy(h: Any, synapse: Any, segment: Any) -> Any:
    """Return a new point process with every range variable of this one."""
    copy = getattr(h, mechanism_of(synapse))(segment)
    for parameters_or_assigned in (1, 2):
        values = h.MechanismStandard(mechanism_of(synapse), parameters_or_assigned)
        values._in(synapse)
        values.out(copy)
    return copy


def connected(h: Any, synapse: Any, like: Any) -> Any:
    """Return a NetCon without a source onto the synapse, with the weights of `like`."""
    netcon = h.NetCon(None, synapse)
    for k in range(int(like.wcnt())):
        netcon.weight[k] = like.weight[k]
    return netcon


def most_unlike(h: Any, netcons: Sequence[Any]) -> list[int]:
    """Return the first connection, and those whose parameters lie furthest from the chosen."""
    name, rows = h.ref(""), []
    for netcon in netcons:
        own = h.MechanismStandard(mechanism_of(netcon.syn()), 1)
        own._in(netcon.syn())
        values = [own.name(name, k) and own.get(name[0]) for k in range(int(own.count()))]
        rows.append([*values, *(netcon.weight[k] for k in range(1, int(netcon.wcnt())))])
    # Labels, such as a synapse's number, must not outweigh a time constant.
    scaled, chosen = np.arcsinh(rows) / (np.ptp(np.arcsinh(rows), axis=0) + 0.1), [0]
    while len(chosen) < _MOST_CLAMPED:
        nearest = np.min([np.abs(scaled - scaled[k]).sum(axis=1) for k in chosen], axis=0)
        if not nearest.max():
            break
        chosen.append(int(nearest.argmax()))
    return chosen


def clamped(
    h: Any, kinds: Mapping[str, Sequence[Any]], initialise: Callable[[], object]
) -> dict[str, Clamps]:
    """Clamp copies of each kind's most unlike synapses, each on its own, and send them spikes."""
    kept, queue, recorded = [], [], {}
    for kind, own in kinds.items():
        weights = [abs(netcon.weight[0]) for netcon in own if netcon.weight[0]]
        weight = float(np.median(weights or _ANY_WEIGHT))
        # Where NetCons share a point process, its state may be theirs in common.
        is_shared = len({netcon.syn().hname() for netcon in own}) < len(own)
        senders, currents = np.arange(len(SPIKES)) % (1 + is_shared), []
        for like in (own[k] for k in most_unlike(h, own)):
            for trial in TRIALS:
                section = h.Section()
                section.L, section.diam, section.cm = 1.0, 1.0, 1e-6
                synapse, clamp = _copy(h, like.syn(), section(0.5)), h.SEClamp(section(0.5))
                clamp.dur1, clamp.rs, command = 1e9, 1e-4, h.Vector(trial.voltage)
                command.play(clamp._ref_amp1, CLAMP_STEP, sec=section)
                netcons = [connected(h, synapse, like) for _ in range(1 + is_shared)]
                for netcon in netcons:
                    netcon.weight[0] = trial.weight * weight
                queue += [(netcons[k], time) for k, time in zip(senders, SPIKES, strict=True)]
                currents.append(h.Vector().record(clamp._ref_i, sec=section))
                kept += [section, synapse, clamp, command]
        recorded[kind] = NS_PER_US * weight, senders, currents
    initialise()
    for netcon, time in queue:
        netcon.event(time)
    for _ in TRIALS[0].voltage:
        h.fadvance()
    # A step's current is that of the conductance with which it began.
    shape = -1, len(TRIALS), len(TRIALS[0].voltage)
    return {
        kind: Clamps(weight, senders, -PA_PER_NA * np.array(own)[:, 1:].reshape(shape))
        for kind, (weight, senders, own) in recorded.items()
    }


class NeuronSynapses:
    """Spikes reach the script's own synapses, and a copy of one wherever a segment has none.

    They come through NetCons of ours. The script's own are switched off, so its sources are silent.
    """

    def __init__(self, h: Any, soma: Any, netcons: Mapping[str, Sequence[Any]]) -> None:
        self.given, self.tree = _checked(netcons), NeuronTree(h, soma)
        if len({*self.tree.names}) < len(self.tree.names):
            raise InputError("Two of its sections have one name, so a place would be ambiguous.")
        self.copies, self.netcons, rows, rng = [], [], [], np.random.default_rng(0)
        segments = self.tree.segments
        for number, (kind, own) in enumerate(self.given.items()):
            places = [self._segment_of(kind, netcon.syn().get_segment()) for netcon in own]
            for place, netcon in zip(places, own, strict=True):
                netcon.active(False)
                self.netcons.append(connected(h, netcon.syn(), netcon))
                rows.append((number, place, NS_PER_US * netcon.weight[0], True))
            weighted = [netcon for netcon in own if netcon.weight[0]]
            for place in sorted({*range(len(segments))} - {*places}):
                if not _AXON.search(short_name(segments[place].sec)):
                    like = weighted[rng.integers(len(weighted))]
                    self.copies.append(_copy(h, like.syn(), segments[place]))
                    self.netcons.append(connected(h, self.copies[-1], like))
                    rows.append((number, place, NS_PER_US * like.weight[0], False))
        self.terminals = Terminals(*map(np.array, zip(*rows, strict=True)))

    def _segment_of(self, kind: str, segment: Any) -> int:
        if segment is None or segment.sec not in self.tree.firsts:
            raise InputError(f"A synapse of {kind!r} is not on the cell that was returned.")
        return self.tree.number(segment.sec, segment.x)

    def send(self, arrivals: Arrivals) -> None:
        """Queue a sweep's spikes, once the run has been started."""
        times, terminals, weights = arrivals.events
        for terminal, weight in dict(zip(terminals.tolist(), weights, strict=True)).items():
            self.netcons[terminal].weight[0] = weight / NS_PER_US
        for terminal, time in zip(terminals.tolist(), times.tolist(), strict=True):
            self.netcons[terminal].event(time)
