"""A small morphology as a tree of compartments, laid out as NEURON would."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from .document import Element, by_id
from .expressions import quantity

_MICRO = 1e-6
# Each compartment is compiled apart, which suits only a few.
MOST_COMPARTMENTS, _MOST_SEGMENTS = 10, 500
# The term that marks a group as one unbranched cable.
_CABLE = "sao864921383"
TOO_LARGE = (
    "This is a full morphology, and only a few compartments are read. Convert it with "
    "`pynml FILE -neuron` and fit to that: --to cell.py:build."
)


class Frustum(NamedTuple):
    """Part of a segment."""

    segment: str
    area: float
    resistance: float
    """Along it, for a resistivity of 1."""


class Region(NamedTuple):
    """One compartment, as its two halves."""

    name: str
    parent: int | None
    joint: float
    """Where along its parent it is attached, from 0 to 1."""
    near: list[Frustum]
    far: list[Frustum]


class _Segment(NamedTuple):
    element: Element
    length: float
    radii: tuple[float, float]

    def piece(self, start: float, stop: float) -> Frustum:
        """Between two shares of its length. A segment of no length is a sphere."""
        first, last = self.radii
        a, b, length = (
            first + start * (last - first),
            first + stop * (last - first),
            (stop - start) * self.length,
        )
        if not self.length:
            return Frustum(self.element["id"], 4 * math.pi * last * last * (stop - start), 0.0)
        return Frustum(
            self.element["id"],
            math.pi * (a + b) * math.hypot(length, b - a),
            length / (math.pi * a * b),
        )


class Morphology:
    def __init__(self, element: Element) -> None:
        self.element, self.segments = element, by_id(element.all("segment"))
        self.groups = by_id(element.all("segmentGroup"))
        if not self.segments or len(self.segments) > _MOST_SEGMENTS:
            raise element.error(TOO_LARGE if self.segments else "It has no segment.")

    def members(self, name: str) -> set[str]:
        if name == "all" and name not in self.groups:
            return set(self.segments)
        found, pending, seen = set(), [name], set()
        while pending:
            if (name := pending.pop()) not in self.groups:
                raise self.element.error(f"It has no segment group {name!r:.60}.")
            if name not in seen:
                seen.add(name)
                group = self.groups[name]
                for part in group.all("path", "subTree"):
                    raise part.error("List the members of the group instead.")
                found |= set(map(self._segment_of, group.all("member")))
                pending += [other["segmentGroup"] for other in group.all("include")]
        return found

    def _segment_of(self, element: Element) -> str:
        if element["segment"] not in self.segments:
            raise element.error(f"There is no segment {element['segment']!r:.60}.")
        return element["segment"]

    def covered_by(self, element: Element) -> set[str]:
        if "segment" in element.attributes:
            return {self._segment_of(element)}
        if (group := element.get("segmentGroup", "all")) not in ("all", *self.groups):
            raise element.error(f"There is no segment group {group!r:.60}.")
        return self.members(group)

    def area_of(self, segments: Iterable[str]) -> float:
        return sum(self._shape(name).piece(0.0, 1.0).area for name in segments)

    def _parent(self, name: str) -> tuple[str | None, float]:
        for parent in self.segments[name].all("parent"):
            parent.takes_only("segment", "fractionAlong")
            return self._segment_of(parent), quantity(parent.get("fractionAlong", "1"))
        return None, 0.0

    def _point(self, name: str, fraction: float) -> list[float]:
        """Return the x, y, z and diameter at this fraction of a segment's length."""
        segment = self.segments[name]

        def given(end: Element) -> list[float]:
            return [_MICRO * quantity(end[key]) for key in ("x", "y", "z", "diameter")]

        last, (parent, joint) = given(segment.one("distal")), self._parent(name)
        if fraction == 1:
            return last
        has_own = segment.all("proximal") or parent is None
        first = given(segment.one("proximal")) if has_own else self._point(str(parent), joint)
        return [a + fraction * (b - a) for a, b in zip(first, last, strict=True)]

    def _shape(self, name: str) -> _Segment:
        (*start, first), (*end, last) = self._point(name, 0.0), self._point(name, 1.0)
        if min(first, last) < _MICRO**2:
            raise self.segments[name].error("Its diameter must be positive.")
        return _Segment(self.segments[name], math.dist(start, end), (first / 2, last / 2))

    def _cables(self) -> list[tuple[str, list[str], int]]:
        """Return the name, segments and number of compartments of each, parents first."""
        order = [name for name in self.segments if self._parent(name)[0] is None]
        for name in order:
            order += [other for other in self.segments if self._parent(other)[0] == name]
        if len(order) < len(self.segments) or sum(self._parent(n)[0] is None for n in order) > 1:
            raise self.element.error("Its segments do not form one tree.")
        marked = {
            n: self.members(n) for n, g in self.groups.items() if g.get("neuroLexId") == _CABLE
        }
        cables, placed = [], set()
        for name in (name for name in order if name not in placed):
            label, own = self.segments[name].get("name") or f"segment{name}", [name]
            count = 1.0
            for group, members in marked.items():
                if name in members:
                    label, own = group, [other for other in order if other in members - placed]
                    count = max(
                        [1.0, *(quantity(p["value"]) for p in self.groups[group].all("property"))]
                    )
            cables.append((label, own, int(count)))
            placed.update(own)
        if sum(count for _, _, count in cables) > MOST_COMPARTMENTS:
            raise self.element.error(TOO_LARGE)
        return cables

    def regions(self) -> list[Region]:
        regions: list[Region] = []
        # For each segment: its cable's first region, and its span in units of regions.
        places: dict[str, tuple[int, int, float, float]] = {}
        for label, names, count in self._cables():
            shapes, first, begin = [self._shape(name) for name in names], len(regions), 0.0
            total = sum(shape.length for shape in shapes)
            for name, shape in zip(names, shapes, strict=True):
                span = count * (shape.length / total if total else 1 / len(names))
                places[name], begin = (first, count, begin, span), begin + span

            def pieces(start: float, shapes: list[_Segment] = shapes) -> list[Frustum]:
                found = []
                for shape in shapes:
                    _, _, begin, span = places[shape.element["id"]]
                    low, high = max(start, begin), min(start + 0.5, begin + span)
                    if high > low:
                        found.append(shape.piece((low - begin) / span, (high - begin) / span))
                return found

            parent, (holder, joint) = None, self._parent(names[0])
            if holder is not None:
                base, divisions, begin, span = places[holder]
                number = min(int(begin + min(max(joint, 0.0), 1.0) * span), divisions - 1)
                parent, joint = base + number, begin + joint * span - number
            for k in range(count):
                name = label if count == 1 else f"{label}_{k}"
                regions.append(Region(name, parent, joint, pieces(k), pieces(k + 0.5)))
                parent, joint = len(regions) - 1, 1.0
        return regions
