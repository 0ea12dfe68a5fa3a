"""Which reader a file goes to, and what to say of one that has none."""

import warnings
from collections.abc import Callable
from pathlib import Path

from ...core.errors import InputError
from .abf import read_abf
from .atf import read_atf
from .igor import read_igor
from .matlab import read_matlab
from .neo_blocks import NEO_READERS, read_through_neo
from .nwb import read_nwb
from .raw import Options, RawSweep
from .tables import read_npz
from .text import read_delimited, read_workbook

# These come from a rig, so they must hold a voltage; a table may hold just a current to play.
_ACQUIRED: dict[str, Callable[[Path], list[RawSweep]]] = {
    ".abf": read_abf,
    ".atf": read_atf,
    ".nwb": read_nwb,
    **dict.fromkeys(NEO_READERS, read_through_neo),
}
_TABLES: dict[str, Callable[[Path, Options], list[RawSweep]]] = {
    ".npz": read_npz,
    ".mat": read_matlab,
    ".xlsx": read_workbook,
    **dict.fromkeys((".csv", ".tsv", ".txt", ".asc", ".dat"), read_delimited),
}
IGOR = ".ibw"
SUFFIXES = (*_ACQUIRED, IGOR, *_TABLES)

_EXPORT = "Export its sweeps as ABF, NWB, MATLAB or text."
_MODEL = "That describes a model and holds no recording. Simulate it and read the traces."
# How a file begins: what it then is, and the suffixes under which we read that.
_SIGNATURES = {
    b"ABF ": ("an Axon binary file", (".abf",)),
    b"ABF2": ("an Axon binary file", (".abf",)),
    b"ATF\t": ("an Axon text file", (".atf",)),
    b"MATLAB ": ("a MATLAB file", (".mat",)),
    b"\x89HDF": ("an HDF5 file", (".nwb", ".mat")),
    b"PK\x03\x04": ("a zip archive", (".npz", ".xlsx")),
    b"DAT1": ("a HEKA PatchMaster file", ()),
    b"DAT2": ("a HEKA PatchMaster file", ()),
    b"\xd0\xcf\x11\xe0": ("an old Excel or Office file", ()),
    b"\x93NUMPY": ("a single NumPy array, which has no names or units", ()),
    b"\x1f\x8b": ("compressed with gzip", ()),
    b"%PDF": ("a PDF document", ()),
    b"\x89PNG": ("a picture", ()),
    b"\xff\xd8\xff": ("a picture", ()),
    b"version https://git-lfs": ("a Git LFS pointer, whose data was never downloaded", ()),
}
_BY_SUFFIX = {
    ".nml": f"NeuroML. {_MODEL}",
    ".xml": "XML, such as NeuroML or LEMS, and no recording.",
    ".mod": f"a NEURON mechanism (NMODL). {_MODEL}",
    ".hoc": f"a NEURON script. {_MODEL}",
    ".swc": f"a morphology. {_MODEL}",
    ".nestml": f"NESTML. {_MODEL}",
    ".py": "a Python script, and no recording.",
    ".json": "JSON, such as a saved model, and no recording.",
    ".pxp": "an Igor experiment. Save its waves as .ibw files.",
    ".pkl": "a pickle, which is never loaded.",
    ".pickle": "a pickle, which is never loaded.",
    ".smrx": f"a 64-bit Spike2 file. {_EXPORT}",
    ".cfs": f"a CED Signal file. {_EXPORT}",
}


def is_acquired(path: Path) -> bool:
    return path.suffix.lower() in (*_ACQUIRED, IGOR)


def _seems_to_be(path: Path) -> str | None:
    """Return what the file is, if that is not what its suffix lets us read."""
    with path.open("rb") as file:
        head, suffix = file.read(64), path.suffix.lower()
    for signature, (kind, suffixes) in _SIGNATURES.items():
        if head.startswith(signature) and suffix not in suffixes:
            return f"{kind}. " + (
                f"To be read, it must end in {' or '.join(suffixes)}." if suffixes else _EXPORT
            )
    return _BY_SUFFIX.get(suffix)


def raw_sweeps(files: list[Path], options: Options) -> list[RawSweep]:
    """Return the sweeps of one file, or of the several that make up an Igor sweep."""
    path = files[0]
    suffix, supported = path.suffix.lower(), f"Recordings are read from {', '.join(SUFFIXES)}."
    if kind := _seems_to_be(path):
        raise InputError(f"This seems to be {kind} {supported}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if not is_acquired(path):
                return _TABLES.get(suffix, read_delimited)(path, options)
            sweeps = read_igor(files) if suffix == IGOR else _ACQUIRED[suffix](path)
    except InputError as error:
        if suffix in SUFFIXES:
            raise
        raise InputError(f"{error} {supported}") from None
    except MemoryError as error:
        raise InputError(f"It needs more memory than is free. Split it. {error}".strip()) from None
    except Exception as error:  # the libraries raise anything at all on a damaged file
        raise InputError(
            f"It cannot be read as {suffix or 'text'}: it is truncated, damaged or of another "
            f"format ({type(error).__name__}: {str(error)[:150]})."
        ) from error
    return [sweep._replace(channels=options.relabelled(sweep.channels)) for sweep in sweeps]
