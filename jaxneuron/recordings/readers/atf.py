"""Axon's text files. pyABF cannot open one whose time starts after its first second."""

import csv
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...system.files import open_text
from .raw import Channel, RawSweep, check_size, split_label
from .timing import stamped

# About the bytes that a number takes in a text file.
_BYTES_PER_NUMBER = 8


def _fields(line: str) -> list[str]:
    return [field.strip() for field in next(csv.reader([line.strip()], delimiter="\t"))]


def read_atf(path: Path) -> list[RawSweep]:
    check_size(path.stat().st_size // _BYTES_PER_NUMBER)
    with open_text(path) as file:
        if not file.readline().startswith("ATF"):
            raise InputError("This is not an Axon text file, whose first word is ATF.")
        record_count = int(file.readline().split()[0])
        records = [_fields(line) for _, line in zip(range(record_count), file, strict=False)]
        labels = [split_label(label) for label in _fields(file.readline())]
        time, *values = np.loadtxt(file, ndmin=2).T
    # This record names the channel of each column. Without it, each column is a sweep.
    signals = next((names for key, *names in records if key == "Signals="), [""] * len(values))
    time_label, *value_labels = labels
    columns = [
        Channel(name, label.unit, column)
        for name, label, column in zip(signals, value_labels, values, strict=True)
    ]
    width, stamps = len(set(signals)), Channel(*time_label, time)
    groups = [columns[k : k + width] for k in range(0, len(columns), width)]
    if not stamps.unit:
        return [RawSweep(None, group) for group in groups]
    return [stamped(stamps.converted(), group) for group in groups]
