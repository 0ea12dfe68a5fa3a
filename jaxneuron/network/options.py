"""The options of a network's run, checked: its seed, and what it records."""

from collections.abc import Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from ..core.checks import checked_seed, positive
from ..core.component import Parameter, is_traced
from ..core.errors import InputError, unknown
from ..core.numerics import as_array
from ..solve.given import recordable
from .engine.groups import whole_model
from .engine.request import Blueprint, Watch
from .parts import Chosen, chosen_cells

# The default room for spikes: a high rate (kHz) plus some to spare while that costs little, then
# a lower rate, up to a number that takes 240 MB.
_HIGH_RATE, _SPARE, _CHEAP_ROOM, _LOW_RATE, _MOST_ROOM = 0.5, 1000, 2e6, 0.1, 3e7


def as_seed(seed: int | Parameter) -> Parameter:
    if is_traced(seed):
        return jnp.asarray(seed).astype(jnp.uint32)
    number = np.asarray(seed)[()] if hasattr(seed, "dtype") else seed
    return np.asarray(checked_seed(number) % 2**32, np.uint32)  # pyright: ignore[reportArgumentType]


def watched_cells(
    network: Blueprint, voltages: Mapping[str, Chosen], record: Mapping[str, Mapping[str, Chosen]]
) -> dict[Watch, np.ndarray]:
    for name in (*voltages, *record):
        if name not in network.cells:
            raise unknown("population of cells", name, network.cells)
    wanted = {Watch(name, "voltage", is_voltage=True): cells for name, cells in voltages.items()}
    for name, quantities in record.items():
        if not isinstance(quantities, Mapping):
            raise InputError(f'Say what to record from which cells: {{{name!r}: {{"v": [0]}}}}.')
        known = recordable(jax.tree.map(as_array, whole_model(network.cells[name])))
        for key in network.graded:
            if network.wirings[key].target.population == name:
                known += [f"{key}.conductance", f"{key}.current"]
        for quantity, cells in quantities.items():
            if quantity not in known:
                raise unknown("variable", str(quantity), known)
            wanted[Watch(name, quantity)] = cells
    return {
        watch: chosen_cells(
            f"The recorded cells of {watch.population!r}", cells, network.sizes[watch.population]
        )
        for watch, cells in wanted.items()
    }


def spike_rooms(
    sizes: Mapping[str, int], recorded: Iterable[str] | None, most: int | None, duration: float
) -> dict[str, int]:
    rooms = {}
    recorded = [recorded] if isinstance(recorded, str) else recorded
    for name in sizes if recorded is None else recorded:
        if name not in sizes:
            raise unknown("population", name, sizes)
        rooms[name] = int(positive("max_spikes", most or _room(sizes[name], duration)))
    return rooms


def _room(size: int, duration: float) -> int:
    affordable = max(_CHEAP_ROOM, min(_LOW_RATE * size * duration, _MOST_ROOM))
    return int(min(_HIGH_RATE * size * duration + _SPARE, affordable))
