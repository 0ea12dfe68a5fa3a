"""Channels as NCS CHANNEL blocks."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...core.component import batch_shape
from ...core.errors import InputError
from ...system.files import PathLike, write_text
from . import keywords as kw


def _block(name: str, channel: Any) -> str:
    cls = type(channel)
    families = {cls: family for family, cls in kw.FAMILIES.items()}
    if cls not in families or batch_shape(channel):
        raise InputError(
            f"{name!r} is not a single NCSKm, NCSKa or NCSKahp, so NCS cannot hold it."
        )
    if not re.fullmatch(r"[A-Za-z0-9_+\-.>/]+", name) or name.upper() == "END_CHANNEL":
        raise InputError(f"{name!r} is not an NCS name: use letters, digits and _+-.>/ only.")
    rows = {
        word: [getattr(channel, field) / unit, 0.0]
        for word, (field, unit) in kw.SCALARS[cls].items()
    }
    for word, (target, unit) in kw.LISTS[cls].items():
        fields = [target] if isinstance(target, str) else target
        rows[word] = list(np.ravel([getattr(channel, field) for field in fields]) / unit)
    rows |= {"UNITARY_G": [channel.g / 1000, 0.0], "STRENGTH": [1.0, 0.0]}
    lines = [f"    {word} {' '.join(repr(float(x)) for x in row)}" for word, row in rows.items()]
    return "\n".join([f"CHANNEL {families[cls]}", f"    TYPE {name}", *lines, "END_CHANNEL\n"])


def write_ncs(channels: Mapping[str, Any], path: PathLike) -> None:
    """Write channels as the CHANNEL blocks of the NeoCortical Simulator.

    Args:
        channels: `NCSKm`, `NCSKa` or `NCSKahp` channels, by the TYPE that each is to have.
        path: The file.
    """
    write_text(path, "\n".join(_block(name, channel) for name, channel in channels.items()))
