"""Finding the cells of a NEURON network, their populations and their types."""

import collections
import dataclasses
import functools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..core.errors import InputError
from ..recordings.arrivals import Terminals
from ..references.neuron_synapses import mechanism_of
from ..references.neuron_tree import NeuronTree, short_name
from .description import CellType, grouped
from .hoc_tables import Mechanism, mechanisms, numbers_of

POINT_CELL = "IntFire1"
"""The one artificial cell that one of ours is the same as."""
MOST_TYPES, MOST_TRAITS = 40, 12
# Cells of one shape that have no more sets of parameters than this are so many types.
_FEW_SETS = 3
# Values that differ by less than this share are one. Shapes are stored in single precision.
_SAME = 1e-3
# A principal component counts if it holds this share of the variance of one parameter.
_LEAST_COMPONENT = 0.05
_NO_TERMINALS = Terminals(*(np.zeros(0, kind) for kind in (int, int, float, bool)))


def is_section(thing: object) -> bool:
    return hasattr(thing, "nseg")


def _is_point_cell(thing: Any) -> bool:
    return hasattr(thing, "hname") and mechanism_of(thing) == POINT_CELL


def _checked(returned: object) -> dict[str, list[Any]]:
    if returned is None:
        return {}
    if not isinstance(returned, Mapping) or not all(isinstance(key, str) for key in returned):
        raise InputError(
            'It must return each population\'s somata, such as {"E": [soma, ...]}, or else None. '
            f"It returned {returned!r:.60}."
        )
    populations = {}
    for name, cells in returned.items():
        is_list = isinstance(cells, Iterable) and not is_section(cells)
        populations[name] = own = list(cells) if is_list else []
        if not own or not all(is_section(cell) or _is_point_cell(cell) for cell in own):
            raise InputError(
                f"The population {name!r} must be a list of sections, one for each cell, or of "
                f"{POINT_CELL} cells. Inputs are found without being listed."
            )
    return populations


def _soma_of(root: Any) -> Any:
    return next((own for own in root.wholetree() if "soma" in short_name(own).lower()), root)


def _label(cell: Any) -> str:
    """Return the name of a cell's population in NetPyNE, or else that of its class."""
    if not is_section(cell):
        return POINT_CELL
    if (owner := cell.cell()) is None:
        return "cells"
    if isinstance(tags := getattr(owner, "tags", None), Mapping) and "pop" in tags:
        return str(tags["pop"])
    return mechanism_of(owner) if hasattr(owner, "hname") else type(owner).__name__


def free_name(name: str, taken: Iterable[str]) -> str:
    taken = set(taken)
    numbered = (f"{name} {k}" for k in range(2, len(taken) + 2))
    return next(own for own in (name, *numbered) if own not in taken)


class Makeup(NamedTuple):
    """What a cell is made of."""

    shape: Hashable
    names: list[str]
    values: list[float]


class Anatomy:
    """Reads the sections, mechanisms and parameters of cells."""

    def __init__(self, h: Any) -> None:
        self.h, self.mechanisms = h, mechanisms(h, of_points=False)

    def _parameters(self, section: Any, mechanism: Mechanism) -> list[str]:
        if not mechanism.name.endswith("_ion"):
            if mechanism.uses("POINTER"):
                raise InputError(
                    f"The mechanism {mechanism.name} has a POINTER, through which it may read "
                    "another cell. That cannot be carried over."
                )
            return [name for name in mechanism.parameters if not mechanism.assigns(name)]
        ion, style = mechanism.name[:-4], int(self.h.ion_style(mechanism.name, sec=section))
        # The style says whether the concentrations are parameters, and the reversal potential.
        return [f"{ion}i", f"{ion}o"] * (style & 3 == 1) + [f"e{ion}"] * (style >> 3 == 1)

    def makeup(self, soma: Any, known: dict[Hashable, list[list[str]]]) -> Makeup:
        """`known` keeps the parameters of each section of each shape, which are slow to find."""
        sections = list(soma.wholetree())
        numbers, shape = {section: k for k, section in enumerate(sections)}, []
        for section in sections:
            joint, inserted = section.parentseg(), sorted(own.name() for own in section(0.5))
            parent = joint and (numbers[joint.sec], joint.x, section.orientation())
            shape.append((section.nseg, parent, section == soma, *inserted))
        if (key := tuple(shape)) not in known:
            known[key] = [
                [n for name in own[3:] for n in self._parameters(section, self.mechanisms[name])]
                for section, own in zip(sections, shape, strict=True)
            ]
        names, values = [], []
        for section, parameters in zip(sections, known[key], strict=True):
            names += ["L", "Ra", *["diam", "cm", *parameters] * section.nseg]
            values += [section.L, section.Ra]
            for segment in section:
                values += [segment.diam, segment.cm, *(_value(segment, n) for n in parameters)]
        return Makeup(key, names, values)


def _value(segment: Any, parameter: str) -> float:
    name, _, index = parameter.partition("[")
    return getattr(segment, name)[int(index[:-1])] if index else getattr(segment, name)


def _differs(values: Float[np.ndarray, "cells parameters"]) -> np.ndarray:
    return np.ptp(values, axis=0) > _SAME * np.abs(values).max(axis=0)


def _traits(name: str, values: Float[np.ndarray, "cells parameters"]) -> np.ndarray:
    """Return the principal components of the parameters that differ, each with a variance of 1."""
    differing = values[:, _differs(values)]
    if not differing.size:
        return differing
    scores = (differing - differing.mean(axis=0)) / differing.std(axis=0)
    components, sizes, _ = np.linalg.svd(scores, full_matrices=False)
    if (count := int(np.sum(sizes**2 > _LEAST_COMPONENT * len(values)))) > MOST_TRAITS:
        raise InputError(
            f"The cells of {name} differ in {count} independent ways, and one fit can follow "
            f"{MOST_TRAITS}."
        )
    return components[:, :count] * np.sqrt(len(values))


def _sets(values: Float[np.ndarray, "cells parameters"]) -> list[np.ndarray]:
    """Divide the cells by their parameters, if those come in only a few sets."""
    left, sets = np.arange(len(values)), []
    while len(left) and len(sets) < _FEW_SETS:
        is_alike = np.isclose(values[left], values[left[0]], rtol=_SAME, atol=0).all(axis=1)
        left, sets = left[~is_alike], [*sets, left[is_alike]]
    return [np.arange(len(values))] if len(left) else sets


class _Group(NamedTuple):
    """The cells of one label that have one type."""

    label: str
    cells: Int[np.ndarray, " cells"]
    first: Makeup
    values: Float[np.ndarray, "cells parameters"]

    def is_same_as(self, other: "_Group") -> bool:
        if self.first.shape != other.first.shape:
            return False
        return not _differs(np.vstack([self.values, other.values])).any()


@dataclasses.dataclass
class Cells:
    """The cells that the script lists, and then any other that a link or a clamp touches.

    Attributes:
        somata: For each cell a section, or the `IntFire1`.
        populations: The numbers of the cells in each, in order.
        types: Each cell belongs to one.
        untouched: How many other trees of sections there are.
    """

    h: Any
    somata: list[Any]
    populations: dict[str, Int[np.ndarray, " cells"]]
    types: list[CellType]
    untouched: int

    @classmethod
    def read(cls, h: Any, returned: object, touched: np.ndarray) -> "Cells":
        """`touched` holds the identities of sections and of artificial cells."""
        listed, roots = _checked(returned), h.SectionList()
        somata = [cell for cells in listed.values() for cell in cells]
        labels = [name for name, cells in listed.items() for _ in cells]
        wholes = [own.wholetree()[0] if is_section(own) else own for own in somata]
        if repeated := [own for own, count in collections.Counter(wholes).items() if count > 1]:
            raise InputError(f"The cell of {repeated[0]} is listed more than once.")
        roots.allroots()
        known, wanted, untouched = {*wholes}, {*np.unique(touched).tolist()}, 0
        for cell in (*roots, *h.List(POINT_CELL)):
            parts = cell.wholetree() if is_section(cell) else [cell]
            if parts[0] in known:
                continue
            if any(identity(h, part) in wanted for part in parts):
                somata.append(_soma_of(cell) if is_section(cell) else cell)
                labels.append(_label(cell))
            else:
                untouched += is_section(cell) and any(True for _ in cell(0.5))
        if not somata:
            raise InputError("It has built no cell that a NetCon or an IClamp touches.")

        groups = _groups(h, somata, labels, len(wholes))
        ends = np.cumsum([len(cells) for cells in listed.values()], dtype=int)
        populations = dict(zip(listed, np.split(np.arange(len(wholes)), ends), strict=False))
        for number, group in enumerate(groups):
            if group.cells[0] >= len(wholes):
                populations[name := free_name(group.label, populations)] = group.cells
                groups[number] = group._replace(label=name)
        for name, cells in populations.items():
            if len({is_section(somata[k]) for k in cells}) > 1:
                raise InputError(
                    f"{name!r} mixes sections and {POINT_CELL} cells. List them apart."
                )
        return cls(h, somata, populations, _types(h, somata, groups), untouched)

    def places(self, sections: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cell and the segment at each place, or -1. A place may be an `IntFire1`."""
        rows = []
        for number, soma in enumerate(self.somata):
            first = 0
            for part in soma.wholetree() if is_section(soma) else [soma]:
                rows.append((identity(self.h, part), number, first, getattr(part, "nseg", 1)))
                first += rows[-1][-1]
        identities, *columns = np.array([*rows, (np.nan, -1, -1, 1)]).T
        found = numbers_of(identities[:-1], sections)
        cells, firsts, counts = (column.astype(np.int32)[found] for column in columns)
        return cells, firsts + np.minimum(x * counts, counts - 1).astype(np.int32)

    def segment(self, cell: int, number: int) -> Any:
        return [own for section in self.somata[cell].wholetree() for own in section][number]

    @functools.cached_property
    def type_numbers(self) -> Int[np.ndarray, " cells"]:
        numbers = np.zeros(len(self.somata), int)
        for number, own in enumerate(self.types):
            numbers[own.cells] = number
        return numbers


def identity(h: Any, thing: Any) -> float:
    return h.this_section(sec=thing) if is_section(thing) else h.object_id(thing)


def _groups(h: Any, somata: Sequence[Any], labels: Sequence[str], listed: int) -> list[_Group]:
    anatomy, known, firsts, keys, values = Anatomy(h), {}, {}, [], []
    for number, (soma, label) in enumerate(zip(somata, labels, strict=True)):
        if is_section(soma):
            makeup = anatomy.makeup(soma, known)
        else:
            makeup = Makeup(POINT_CELL, ["tau", "refrac"], [soma.tau, soma.refrac])
        keys.append(firsts.setdefault((number < listed, label, makeup.shape), (number, makeup))[0])
        values.append(np.array(makeup.values))
    groups = []
    for cells, (_, first) in zip(grouped(np.array(keys)), firsts.values(), strict=True):
        table = np.array([values[k] for k in cells])
        groups += [
            _Group(labels[int(cells[0])], cells[own], first, table[own]) for own in _sets(table)
        ]
    return groups


def _types(h: Any, somata: Sequence[Any], groups: Sequence[_Group]) -> list[CellType]:
    """Return the types. Populations whose cells are all the same have one between them."""
    joined: list[list[_Group]] = []
    for group in groups:
        alike = next((own for own in joined if own[0].is_same_as(group)), None)
        joined.append([group]) if alike is None else alike.append(group)
        if len(joined) > MOST_TYPES:
            raise InputError(
                f"Its cells have over {MOST_TYPES} shapes or sets of mechanisms, and each would "
                "need a fit of its own."
            )
    types: list[CellType] = []
    for alike in joined:
        name = " and ".join(dict.fromkeys(group.label for group in alike))
        name = free_name(name, (own.name for own in types))
        cells = np.concatenate([group.cells for group in alike])
        values, soma = np.vstack([group.values for group in alike]), somata[cells[0]]
        differing = tuple(dict.fromkeys(np.array(alike[0].first.names)[_differs(values)].tolist()))
        if not is_section(soma):
            types.append(CellType(name, cells, None, values, differing))
            continue
        tree = NeuronTree(h, soma)
        # A section that was given no name has its address for one.
        if len({*tree.names}) < len(tree.names) or any("0x" in own for own in tree.names):
            tree.names = [f"section[{k}]" for k in range(len(tree.names))]
        measured = tree.measured(_NO_TERMINALS)
        types.append(CellType(name, cells, measured, _traits(name, values), differing))
    return types
