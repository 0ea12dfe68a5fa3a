"""NumPy archives."""

import zipfile
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from .options import Options
from .raw import Channel, RawSweep, check_size, split_label
from .stored import attach
from .tables import sweeps_from_arrays


def _check_archive(path: Path) -> None:
    if not zipfile.is_zipfile(path):
        raise InputError("This is not an NPZ archive, or it is truncated.")
    with zipfile.ZipFile(path) as archive:
        check_size(sum(entry.file_size for entry in archive.infolist()) // 8)
        for entry in archive.infolist():
            with archive.open(entry) as member:
                major, _ = np.lib.format.read_magic(member)
                shape, _, dtype = getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")(
                    member
                )
            if dtype.hasobject:
                raise InputError(f"{entry.filename} holds pickled objects, which are never loaded.")
            if np.prod(shape, dtype=float) * dtype.itemsize > entry.file_size:
                raise InputError(f"{entry.filename} is shorter than its header says.")


def read_npz(path: Path, options: Options) -> list[RawSweep]:
    _check_archive(path)
    with np.load(path, allow_pickle=False) as archive:
        arrays = {key: archive[key] for key in archive.files}
    description = str(arrays.pop("jaxneuron", ""))
    numbers = [Channel(*split_label(k), v) for k, v in arrays.items() if v.dtype.kind in "fiu"]
    return attach(sweeps_from_arrays(numbers, options), description)
