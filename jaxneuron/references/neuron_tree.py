"""The segments of a NEURON cell, and their passive properties."""

import math
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..recordings.arrivals import Terminals, Tree

MOST_SEGMENTS = 6000
"""The transfer resistances between all of them must fit in memory."""
_GOHM_PER_MOHM = 1e-3
# At 1 uF/cm^2, a square micrometre holds this many pF.
_PF_PER_SQUARE_UM = 0.01
# In Hz: about the frequency that a fast synapse's current holds.
_FAST = 60.0
# In radians: the fan into which sections without 3D points are drawn.
_FAN = 1.1


def short_name(section: Any) -> str:
    return section.name().rpartition(".")[2]


class NeuronTree:
    """The whole cell that `soma` belongs to, with its segments numbered section by section."""

    def __init__(self, h: Any, soma: Any) -> None:
        self.h, self.soma, self.sections = h, soma, list(soma.wholetree())
        self.names = [*map(short_name, self.sections)]
        counts = [section.nseg for section in self.sections]
        self.firsts = dict(zip(self.sections, np.cumsum([0, *counts]).tolist(), strict=False))
        self.segments = [segment for section in self.sections for segment in section]
        if len(self.segments) > MOST_SEGMENTS:
            raise InputError(f"It has {len(self.segments)} segments. The most is {MOST_SEGMENTS}.")

    def number(self, section: Any, x: float) -> int:
        return self.firsts[section] + min(int(x * section.nseg), section.nseg - 1)

    def _parents(self, soma: int) -> np.ndarray:
        parents = np.arange(len(self.segments))
        for section in self.sections:
            own = self.firsts[section] + np.arange(section.nseg)
            own = own[::-1] if section.orientation() else own
            parents[own[1:]] = own[:-1]
            if (joint := section.parentseg()) is not None:
                parents[own[0]] = self.number(joint.sec, joint.x)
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

    def measured(self, terminals: Terminals) -> Tree:
        """Return the tree with its impedances in the cell's present state."""
        impedance, segments = self.h.Impedance(), self.segments
        impedance.loc(0.5, sec=self.soma)

        def everywhere(read: Any) -> np.ndarray:
            return _GOHM_PER_MOHM * np.array([read(each.x, sec=each.sec) for each in segments])

        impedance.compute(_FAST)
        fast = everywhere(impedance.transfer)
        impedance.compute(0.0)
        return Tree(
            sections={name: own.nseg for name, own in zip(self.names, self.sections, strict=True)},
            soma=(soma := self.number(self.soma, 0.5)),
            parents=self._parents(soma),
            lengths=np.array([each.sec.L / each.sec.nseg for each in segments]),
            capacitances=_PF_PER_SQUARE_UM * np.array([each.cm * each.area() for each in segments]),
            rests=np.array([each.v for each in segments]),
            input_resistances=everywhere(impedance.input),
            transfers=everywhere(impedance.transfer),
            fast_transfers=fast,
            ends=self._ends(),
            terminals=terminals,
        )
