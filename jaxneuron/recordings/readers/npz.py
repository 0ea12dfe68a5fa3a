"""NumPy archives."""

import zipfile
from pathlib import Path

import numpy as np

from ...core.archives import check_arrays, unpacked_sizes
from ...core.errors import InputError
from .options import Options
from .raw import Channel, RawSweep, check_size, split_label
from .stored import attach
from .tables import sweeps_from_arrays


def read_npz(path: Path, options: Options) -> list[RawSweep]:
    if not zipfile.is_zipfile(path):
        raise InputError("This is not an NPZ archive, or it is truncated.")
    check_size(sum(unpacked_sizes(path).values()) // 8)
    check_arrays(path)
    with np.load(path, allow_pickle=False) as archive:
        arrays = {key: archive[key] for key in archive.files}
    description = str(arrays.pop("jaxneuron", ""))
    numbers = [Channel(*split_label(k), v) for k, v in arrays.items() if v.dtype.kind in "fiu"]
    return attach(sweeps_from_arrays(numbers, options), description)
