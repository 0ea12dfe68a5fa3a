"""The dendrites of a NEURON cell, and the synapses that its script hands over."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..recordings.arrivals import Arrivals, Terminals, Tree
from .identify import CLAMP_STEP, SPIKES, TRIALS, Clamps

MOST_SEGMENTS = 6000
"""The transfer resistances between all of them must fit in memory."""
_NS_PER_US, _PA_PER_NA, _GOHM_PER_MOHM = 1e3, 1e3, 1e-3
# At 1 uF/cm^2, a square micrometre holds this many pF.
_PF_PER_SQUARE_UM = 0.01
# In Hz: about the frequency that a fast synapse's current holds.
_FAST = 60.0
# No copy of a synapse is put on sections with such names.
_AXON = re.compile("axon|myelin", re.IGNORECASE)
# Of the synapses of one kind, up to this many are clamped: those whose parameters differ most.
_MOST_CLAMPED = 5
# In radians: the fan into which sections without 3D points are drawn.
_FAN = 1.1


def _short_name(section: Any) -> str:
    return section.name().rpartition(".")[2]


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
        mechanisms = sorted({_mechanism(netcon.syn()) for netcon in own})
        if len(mechanisms) > 1:
            raise InputError(f"{kind!r} mixes {' and '.join(mechanisms)}. Give each its own kind.")
        if not any(netcon.weight[0] for netcon in own) or min(x.weight[0] for x in own) < 0:
            raise InputError(
                f"The NetCons of {kind!r} need their usual weights, around which the cell is "
                "fitted: some above 0, and none below."
            )
    return kinds


def _mechanism(synapse: Any) -> str:
    return synapse.hname().partition("[")[0]


class NeuronTree:
    """Spikes reach the script's own synapses, and a copy of one wherever a segment has none.

    They come through NetCons of ours. The script's own are switched off, so its sources are silent.
    """

    def __init__(self, h: Any, soma: Any, netcons: Mapping[str, Sequence[Any]]) -> None:
        self.h, self.soma, self.given = h, soma, _checked(netcons)
        self.sections = list(soma.wholetree())
        counts = [section.nseg for section in self.sections]
        self.firsts = dict(zip(self.sections, np.cumsum([0, *counts]).tolist(), strict=False))
        self.segments = [segment for section in self.sections for segment in section]
        if len(self.segments) > MOST_SEGMENTS:
            raise InputError(f"It has {len(self.segments)} segments. The most is {MOST_SEGMENTS}.")
        if len({*map(_short_name, self.sections)}) < len(self.sections):
            raise InputError("Two of its sections have one name, so a place would be ambiguous.")
        self.copies, self.netcons, rows, rng = [], [], [], np.random.default_rng(0)
        for number, (kind, own) in enumerate(self.given.items()):
            places = [self._segment_of(kind, netcon.syn().get_segment()) for netcon in own]
            for place, netcon in zip(places, own, strict=True):
                netcon.active(False)
                self.netcons.append(self._connected(netcon.syn(), netcon))
                rows.append((number, place, _NS_PER_US * netcon.weight[0], True))
            weighted = [netcon for netcon in own if netcon.weight[0]]
            for place in sorted({*range(len(self.segments))} - {*places}):
                if not _AXON.search(_short_name(self.segments[place].sec)):
                    like = weighted[rng.integers(len(weighted))]
                    self.copies.append(self._copy(like.syn(), self.segments[place]))
                    self.netcons.append(self._connected(self.copies[-1], like))
                    rows.append((number, place, _NS_PER_US * like.weight[0], False))
        self.terminals = Terminals(*map(np.array, zip(*rows, strict=True)))

    def _number(self, section: Any, x: float) -> int:
        return self.firsts[section] + min(int(x * section.nseg), section.nseg - 1)

    def _segment_of(self, kind: str, segment: Any) -> int:
        if segment is None or segment.sec not in self.firsts:
            raise InputError(f"A synapse of {kind!r} is not on the cell that was returned.")
        return self._number(segment.sec, segment.x)

    def _parameters(self, synapse: Any) -> Any:
        parameters = self.h.MechanismStandard(_mechanism(synapse), 1)
        parameters._in(synapse)
        return parameters

    def _copy(self, synapse: Any, segment: Any) -> Any:
        """Return a new point process with every range variable of this one."""
        copy = getattr(self.h, _mechanism(synapse))(segment)
        for parameters_or_assigned in (1, 2):
            values = self.h.MechanismStandard(_mechanism(synapse), parameters_or_assigned)
            values._in(synapse)
            values.out(copy)
        return copy

    def _connected(self, synapse: Any, like: Any) -> Any:
        netcon = self.h.NetCon(None, synapse)
        for k in range(int(like.wcnt())):
            netcon.weight[k] = like.weight[k]
        return netcon

    def send(self, arrivals: Arrivals) -> None:
        """Queue a sweep's spikes, once the run has been started."""
        times, terminals, weights = arrivals.events
        for terminal, weight in dict(zip(terminals.tolist(), weights, strict=True)).items():
            self.netcons[terminal].weight[0] = weight / _NS_PER_US
        for terminal, time in zip(terminals.tolist(), times.tolist(), strict=True):
            self.netcons[terminal].event(time)

    def _most_unlike(self, netcons: Sequence[Any]) -> list[Any]:
        """Return the first connection, and those whose parameters lie furthest from the chosen."""
        name, rows = self.h.ref(""), []
        for netcon in netcons:
            own = self._parameters(netcon.syn())
            values = [own.name(name, k) and own.get(name[0]) for k in range(int(own.count()))]
            rows.append([*values, *(netcon.weight[k] for k in range(1, int(netcon.wcnt())))])
        # Labels, such as a synapse's number, must not outweigh a time constant.
        scaled, chosen = np.arcsinh(rows) / (np.ptp(np.arcsinh(rows), axis=0) + 0.1), [0]
        while len(chosen) < _MOST_CLAMPED:
            nearest = np.min([np.abs(scaled - scaled[k]).sum(axis=1) for k in chosen], axis=0)
            if not nearest.max():
                break
            chosen.append(int(nearest.argmax()))
        return [netcons[k] for k in chosen]

    def clamped(self, v_init: float) -> dict[str, Clamps]:
        """Clamp copies of each kind on sections of their own, and send them spikes."""
        h, kept, queue, recorded = self.h, [], [], {}
        for kind, own in self.given.items():
            weight = float(np.median([netcon.weight[0] for netcon in own if netcon.weight[0]]))
            # Where NetCons share a point process, its state may be theirs in common.
            is_shared = len({netcon.syn().hname() for netcon in own}) < len(own)
            senders, currents = np.arange(len(SPIKES)) % (1 + is_shared), []
            for like in self._most_unlike(own):
                for trial in TRIALS:
                    section = h.Section()
                    section.L, section.diam, section.cm = 1.0, 1.0, 1e-6
                    synapse, clamp = self._copy(like.syn(), section(0.5)), h.SEClamp(section(0.5))
                    clamp.dur1, clamp.rs, command = 1e9, 1e-4, h.Vector(trial.voltage)
                    command.play(clamp._ref_amp1, CLAMP_STEP, sec=section)
                    netcons = [self._connected(synapse, like) for _ in range(1 + is_shared)]
                    for netcon in netcons:
                        netcon.weight[0] = trial.weight * weight
                    queue += [(netcons[k], time) for k, time in zip(senders, SPIKES, strict=True)]
                    currents.append(h.Vector().record(clamp._ref_i, sec=section))
                    kept += [section, synapse, clamp, command]
            recorded[kind] = _NS_PER_US * weight, senders, currents
        h.finitialize(v_init)
        for netcon, time in queue:
            netcon.event(time)
        for _ in TRIALS[0].voltage:
            h.fadvance()
        # A step's current is that of the conductance with which it began.
        shape = -1, len(TRIALS), len(TRIALS[0].voltage)
        return {
            kind: Clamps(weight, senders, -_PA_PER_NA * np.array(own)[:, 1:].reshape(shape))
            for kind, (weight, senders, own) in recorded.items()
        }

    def _parents(self, soma: int) -> np.ndarray:
        parents = np.arange(len(self.segments))
        for section in self.sections:
            own = self.firsts[section] + np.arange(section.nseg)
            own = own[::-1] if section.orientation() else own
            parents[own[1:]] = own[:-1]
            if (joint := section.parentseg()) is not None:
                parents[own[0]] = self._number(joint.sec, joint.x)
        # NEURON's root need not be the soma, so the path between the two is turned round.
        segment, nearer = soma, soma
        while True:
            following, parents[segment] = parents[segment], nearer
            if following == segment:
                return parents
            segment, nearer = following, segment

    def _ends(self) -> np.ndarray:
        """Return the segments' ends. A section without 3D points goes straight from its parent."""
        edges, angles = {}, {}
        for section in self.sections:
            joint, fractions = section.parentseg(), np.linspace(0, 1, section.nseg + 1)
            start, angle = 0j, math.pi / 2
            if joint is not None:
                start = edges[joint.sec][round(joint.x * joint.sec.nseg)]
                siblings = [x for x in joint.sec.children() if x.parentseg().x == joint.x]
                turn = _FAN * ((siblings.index(section) + 0.5) / len(siblings) - 0.5)
                angle = angles[joint.sec] + turn + math.pi * (joint.x < 1) * (1 - joint.x)
            points = range(section.n3d())
            if len(points) > 1:
                path = np.array([complex(section.x3d(k), section.y3d(k)) for k in points])
                along = np.interp(fractions * section.L, [*map(section.arc3d, points)], path)
            else:
                along = start + fractions * section.L * np.exp(1j * angle)
            edges[section], angles[section] = along, float(np.angle(along[-1] - along[0]))
        ends = np.concatenate([np.column_stack([x[:-1], x[1:]]) for x in edges.values()])
        return np.stack([ends.real, ends.imag], axis=-1)

    def measured(self) -> Tree:
        """Return the tree with its impedances in the cell's present state."""
        impedance, segments = self.h.Impedance(), self.segments
        impedance.loc(0.5, sec=self.soma)

        def everywhere(read: Any) -> np.ndarray:
            return _GOHM_PER_MOHM * np.array([read(each.x, sec=each.sec) for each in segments])

        impedance.compute(_FAST)
        fast = everywhere(impedance.transfer)
        impedance.compute(0.0)
        return Tree(
            sections={_short_name(section): section.nseg for section in self.sections},
            soma=(soma := self._number(self.soma, 0.5)),
            parents=self._parents(soma),
            lengths=np.array([each.sec.L / each.sec.nseg for each in segments]),
            capacitances=_PF_PER_SQUARE_UM * np.array([each.cm * each.area() for each in segments]),
            rests=np.array([each.v for each in segments]),
            input_resistances=everywhere(impedance.input),
            transfers=everywhere(impedance.transfer),
            fast_transfers=fast,
            ends=self._ends(),
            terminals=self.terminals,
        )
