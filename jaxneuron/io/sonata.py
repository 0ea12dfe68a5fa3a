"""Writing a network's spikes in SONATA's format."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from ..core.errors import InputError, optional_import
from ..system.files import PathLike, replacing

if TYPE_CHECKING:
    from ..network import Spikes

HOW_TO_LOAD = (
    "A network in NeuroML or SONATA is not read from its files. Write a Python function that "
    "builds it in NEURON, with NetPyNE's sim.importNeuroML2 or BMTK's BioSimulator.from_config, "
    "and run `jaxneuron reduce network.py:build`."
)
_SONATA_MAGIC, _SONATA_VERSION = 0x0A7A, (0, 1)
_SORTINGS = {"none": 0, "by_id": 1, "by_time": 2}


def write_sonata(populations: Mapping[str, "Spikes"], path: PathLike) -> None:
    h5py = optional_import("h5py", "sonata")
    if wrong := [name for name in populations if "/" in name or name in ("", ".")]:
        raise InputError(f"SONATA cannot hold a population called {wrong[0]!r}.")
    with replacing(path) as scratch, h5py.File(scratch, "w") as file:
        file.attrs.update(magic=np.uint32(_SONATA_MAGIC), version=np.uint32(_SONATA_VERSION))
        for name, spikes in populations.items():
            (cells, times), group = spikes.events(), file.create_group(f"spikes/{name}")
            order, sorting = np.argsort(times, kind="stable"), h5py.enum_dtype(_SORTINGS, "u1")
            group.attrs.create("sorting", _SORTINGS["by_time"], dtype=sorting)
            group["node_ids"] = cells[order].astype(np.uint64)
            group["timestamps"] = times[order].astype(np.float64)
            group["timestamps"].attrs["units"] = "ms"
