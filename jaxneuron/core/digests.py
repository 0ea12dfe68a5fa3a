"""Short names for what a result was made from, under which it can be kept."""

import functools
import hashlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np


def digest(parts: Iterable[object]) -> str:
    """Return a digest of arrays, and of other values that their `repr` describes in full."""
    hashed = hashlib.sha256()
    for part in parts:
        content = part.tobytes() if isinstance(part, np.ndarray) else repr(part).encode()
        hashed.update(hashlib.sha256(content).digest())
    return hashed.hexdigest()[:32]


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@functools.cache
def own_code() -> str:
    """Return a digest of this package's source, which changes more often than its version."""
    return digest(map(file_digest, sorted(Path(__file__).parents[1].rglob("*.py"))))
