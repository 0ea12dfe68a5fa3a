"""`read_neuroml`: which cell a file holds, and at what temperature."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from ...core.errors import InputError, unknown
from ...core.ions import ZERO_CELSIUS
from ...neurons.base import AbstractNeuron
from ...system.files import PathLike, read_text
from .cells import POINT_CELLS, membrane_of, point_cell
from .document import MOST_BYTES, Element, by_id, elements_of
from .expressions import quantity
from .instances import Library
from .own_exports import model_in

_DETAILED = ("cell", "cell2CaPools")
# In degrees Celsius. Anything outside was given in another unit.
_COLDEST, _WARMEST = -10.0, 60.0


def _chosen(elements: Sequence[Element], name: str | None, path: Path) -> Element:
    cells = by_id(e for e in elements if e.tag in (*_DETAILED, *POINT_CELLS))
    others = [e for e in elements if "cell" in e.tag.lower() and e.get("id") not in cells]
    for element in others:
        if element.get("id") == name or not cells:
            raise element.error(
                f"This kind of cell is not supported, only {', '.join((*_DETAILED, *POINT_CELLS))}."
            )
    if not cells:
        raise InputError(
            f"{path}: it holds no cell of NeuroML's own types. Read a cell's file, and take "
            "channels from its currents."
        )
    if name is not None and name not in cells:
        raise InputError(f"{path}: {unknown('cell', name, cells)}")
    own = [key for key, cell in cells.items() if cell.file == path] or list(cells)
    if name is None and len(own) > 1:
        raise InputError(
            f"{path}: it holds several cells. Choose one with --cell, or cell= in Python: "
            f"{', '.join(own)}."
        )
    return cells[own[0] if name is None else name]


def _stated_temperature(elements: Sequence[Element]) -> float | None:
    stated = set()
    for network in elements:
        if network.tag == "network" and "temperature" in network.attributes:
            with network.blamed():
                stated.add(quantity(network["temperature"], "temperature") - ZERO_CELSIUS)
    return stated.pop() if len(stated) == 1 else None


def read_neuroml(
    path: PathLike, temperature: float | None = None, cell: str | None = None
) -> AbstractNeuron:
    """Read a NeuroML 2 cell. One with channels becomes a `Membrane` of `FormulaChannel`s.

    It starts at its `initMembPotential` and fires at its `spikeThresh`.

    Args:
        path: The file. Those that it includes must be local.
        temperature: In degrees Celsius. By default that of a network in the file; a cell that
            needs one and has none is refused.
        cell: The id of the cell, if there are several.
    """
    path = Path(path)
    if temperature is not None and not _COLDEST <= temperature <= _WARMEST:
        raise InputError(f"The temperature is in degrees Celsius, so it cannot be {temperature:g}.")
    elements = elements_of(path)
    if (exported := model_in(read_text(path, MOST_BYTES), path)) is not None:
        return exported
    chosen = _chosen(elements, cell, path)
    if chosen.tag in POINT_CELLS:
        return point_cell(chosen)
    celsius = _stated_temperature(elements) if temperature is None else temperature
    return membrane_of(chosen, Library(elements), celsius)
