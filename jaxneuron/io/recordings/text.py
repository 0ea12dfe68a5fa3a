"""Delimited text, as people and spreadsheets save it."""

import csv
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ..files import open_text
from .raw import Channel, Options, RawSweep, check_size, split_label, unit_of
from .stored import attach
from .tables import sweeps_from_columns

_NUMBER = re.compile(r"(?i)[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|[+-]?(nan|inf)")
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\x1a": None, "\ufeff": None})
_LINES_TO_SNIFF, _BLOCK = 400, 50_000


class _Layout(NamedTuple):
    separator: str | None
    first_row: int
    """Index among the lines that are not blank."""
    width: int


def _fields(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [field.strip("\"'") for field in line.split()]
    plain = '"' not in line
    fields = (
        line.split(separator)
        if plain
        else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    )
    fields = [field.strip().strip("'") for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _is_data(fields: list[str]) -> bool:
    return bool(fields) and all(not field or _NUMBER.fullmatch(field) for field in fields)


def _layout(lines: list[str]) -> _Layout:
    """The separator under which most lines are rows of numbers of one width."""
    best, best_rank = None, (0, False)
    for separator in ("\t", ";", "|", None, ","):
        rows = [_fields(line, separator) for line in lines]
        widths = [len(row) for row in rows if _is_data(row)]
        if not widths:
            continue
        width = max(set(widths), key=widths.count)
        # A title's lone number is not data; a short first row of data is a fault to report.
        first = next(k for k, row in enumerate(rows) if _is_data(row) and len(row) >= min(width, 2))
        if (rank := (len(widths), width > 1)) > best_rank:
            best, best_rank = _Layout(separator, first, width), rank
    if best is None:
        raise InputError("It has no rows of numbers. Is this a recording?")
    return best


def _headings(lines: list[str], layout: _Layout) -> list[tuple[str, str]]:
    """Each column's name and unit, from the last lines above the numbers."""
    above = [line.lstrip("#% ") for line in lines[: layout.first_row]]
    stacked = [line.strip().strip("\"'") for line in above[-layout.width :]]
    if len(stacked) == layout.width and all(map(unit_of, stacked)):
        return [(f"column {k}", unit) for k, unit in enumerate(stacked)]
    if layout.separator is None:
        # Join a name to the bracketed unit after it, so that a space separates only columns.
        above = [re.sub(r"\s+(?=[(\[])", "", line) for line in above]
    rows = [_fields(line, layout.separator) for line in above[-2:]]
    if rows and len(rows[-1]) == layout.width:
        units = [field.strip("()[] ") for field in rows[-1]]
        named = len(rows) == 2 and len(rows[0]) == layout.width
        if all(unit_of(unit) or unit in ("", "-") for unit in units):
            names = rows[0] if named else [f"column {k}" for k in range(layout.width)]
            return [(name, unit.strip("-")) for name, unit in zip(names, units, strict=True)]
        return [split_label(field) for field in rows[-1]]
    if rows and sum(bool(split_label(field)[1]) for field in rows[-1]) > 1:
        raise InputError(
            f"The header names {len(rows[-1])} columns but the rows have {layout.width}. If commas "
            "are both the decimal mark and the separator, save it with semicolons or tabs."
        )
    return [(f"column {k}", "") for k in range(layout.width)]


def _numbers(block: list[tuple[int, str]], layout: _Layout, marks: set[str]) -> np.ndarray:
    rows = [_fields(line, layout.separator) for _, line in block]
    for (number, _), row in zip(block, rows, strict=True):
        if len(row) != layout.width or "" in row:
            filled = sum(map(bool, row))
            raise InputError(
                f"Line {number} has {filled} values where {layout.width} are expected. "
                "Is the file truncated, or a cell empty?"
            )
    joined = "\n".join(itertools.chain.from_iterable(rows))
    marks.update(mark for mark in ".," if mark in joined)
    if len(marks) > 1:
        raise InputError(
            f"From line {block[0][0]} on, numbers use both '.' and ',', so the decimal mark is "
            "ambiguous. Save it without thousands separators."
        )
    try:
        if "_" not in joined:
            return np.array(joined.replace(",", ".").split("\n"), float).reshape(-1, layout.width)
    except ValueError:
        pass
    number, field = next(
        (number, field)
        for (number, _), row in zip(block, rows, strict=True)
        for field in row
        if not _NUMBER.fullmatch(field)
    )
    raise InputError(f"Line {number}: {field[:40]!r} is not a number.")


def _filled_lines(path: Path) -> Iterator[tuple[int, str]]:
    with open_text(path) as file:
        for number, line in enumerate(file, 1):
            line = (
                line if line.isascii() and "\x1a" not in line else line.translate(_TIDY)
            ).rstrip("\r\n")
            if line.strip(' \t;,|"'):
                yield number, line


def read_delimited(path: Path, options: Options) -> list[RawSweep]:
    lines = _filled_lines(path)
    head = list(itertools.islice(lines, _LINES_TO_SNIFF))
    texts = [text for _, text in head]
    description = texts[0] if texts and texts[0].startswith("# {") else None
    texts = ["#" if text is description else text for text in texts]
    layout = _layout(texts)
    headings = _headings(texts, layout)
    row_bytes = np.mean([len(text) + 1 for text in texts[layout.first_row :]])
    check_size(int(path.stat().st_size / row_bytes * layout.width))
    body = itertools.chain(head[layout.first_row :], lines)
    body = (line for line in body if not line[1].lstrip().startswith("#"))
    blocks, marks = [], set()
    while block := list(itertools.islice(body, _BLOCK)):
        blocks.append(_numbers(block, layout, marks))
    table = np.concatenate(blocks).T
    columns = [Channel(*heading, values) for heading, values in zip(headings, table, strict=True)]
    return attach(sweeps_from_columns(columns, options), description)
