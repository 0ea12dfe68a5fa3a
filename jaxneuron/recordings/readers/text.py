"""Tables of numbers, in text files and in Excel workbooks."""

import csv
import itertools
import re
import unicodedata
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError, optional_import
from ...system.files import open_text, unpacked_sizes
from .raw import Channel, Label, Options, RawSweep, check_size, split_label, unit_of
from .stored import attach
from .tables import sweeps_from_columns

_NUMBER = re.compile(r"(?i)[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|[+-]?(nan|inf)")
# A spreadsheet's "#N/A" or "#DIV/0!" is a bad cell, not a comment.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")
_TIDY = str.maketrans({"\u2212": "-", "\u00a0": " ", "\x1a": None, "\ufeff": None})
# Enough lines to get past any header; and so many are converted at once.
_LINES_TO_SNIFF, _BLOCK = 400, 500
_SEPARATORS = ("\t", ";", "|", ",", None)


class NoNumbersError(InputError):
    """The text holds no table."""


class _Layout(NamedTuple):
    separator: str | None
    first_row: int
    """Index among the lines that are not blank."""
    columns: list[int]
    """Those that hold numbers; a column of remarks is passed over."""
    width: int
    fields: int
    """How many a whole row has, empty ones included."""


def _fields(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [field.strip("\"'") for field in line.split()]
    plain = '"' not in line
    fields = (
        line.split(separator)
        if plain
        else next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    )
    return [field.strip().strip("'") for field in fields]


def _numeric(fields: list[str]) -> list[int]:
    return [index for index, field in enumerate(fields) if _NUMBER.fullmatch(field)]


def _layout(lines: list[str], separators: Sequence[str | None]) -> _Layout:
    """Return the separator under which the most numbers appear, and where the table starts."""
    splits = {s: [_fields(line, s) for line in lines] for s in separators}

    def rank(separator: str | None) -> tuple[bool, int]:
        rows = splits[separator]
        clean = sum(0 < len(_numeric(row)) == sum(map(bool, row)) for row in rows) > len(rows) / 2
        return clean, sum(len(_numeric(row)) for row in rows)

    separator = max(splits, key=rank)
    rows = splits[separator]
    patterns = Counter(tuple(_numeric(row)) for row in rows if _numeric(row))
    if not patterns:
        raise NoNumbersError("It has no rows of numbers. Is this a recording?")
    ((commonest, _),) = patterns.most_common(1)
    # A column may end early, so the first rows can hold more numbers than most.
    first = next(k for k, row in enumerate(rows) if set(_numeric(row)) >= set(commonest))
    longer = [
        pattern
        for pattern, count in patterns.items()
        if count > 2 and set(pattern) >= set(commonest)
    ]
    columns = list(max(longer, key=len, default=commonest))
    fields = len(next(row for row in rows[first:] if _numeric(row) == columns))
    # A first row with one bad cell is a fault to report, not a header.
    while first and 2 * len(set(_numeric(rows[first - 1])) & set(columns)) > len(columns):
        first -= 1
    return _Layout(separator, first, columns, columns[-1] + 1, fields)


def _headings(lines: list[str], layout: _Layout) -> list[Label]:
    """Return each column's name and unit, from the last lines above the numbers."""
    above = [line.lstrip("#% ") for line in lines[: layout.first_row]]
    stacked = [line.strip().strip("\"'") for line in above[-layout.width :]]
    if len(stacked) == layout.width and all(map(unit_of, stacked)):
        return [Label(f"column {k}", unit) for k, unit in enumerate(stacked)]
    if layout.separator is None:
        # Join a name to the bracketed unit after it, so that a space separates only columns.
        above = [re.sub(r"\s+(?=[(\[])", "", line) for line in above]
    rows = [_fields(line, layout.separator) for line in above[-2:]]
    fitting = [[row[k] for k in layout.columns] for row in rows if len(row) >= layout.width]
    unnamed = [f"column {k}" for k in layout.columns]
    with_units = [k for row in rows[-1:] for k, field in enumerate(row) if split_label(field).unit]
    # A column is known to be empty only if the rows keep its place.
    if len(with_units) > 1 and (len(rows[-1]) < layout.width or max(with_units) >= layout.fields):
        raise InputError(
            f"The header names {len(rows[-1])} columns but {len(layout.columns)} hold numbers. Is "
            "one empty, or are commas both the decimal mark and the separator?"
        )
    for row in reversed(fitting):
        units = [field.strip("()[] ") for field in row]
        if all(unit_of(unit) or unit in ("", "-") for unit in units) and any(map(unit_of, units)):
            names = unnamed if row is fitting[0] else fitting[0]
            return [
                Label(name, unit) if unit_of(unit) else split_label(name)
                for name, unit in zip(names, units, strict=True)
            ]
        if any(split_label(field).unit for field in row):
            return [split_label(field) for field in row]
    return [Label(name, "") for name in (fitting[-1] if fitting else unnamed)]


def _numbers(block: list[tuple[int, str]], layout: _Layout, marks: set[str]) -> np.ndarray:
    rows = [_fields(line, layout.separator) for _, line in block]
    for (number, _), row in zip(block, rows, strict=True):
        if len(row) < layout.width or _numeric(row[layout.width :]):
            raise InputError(
                f"Line {number} has {len(row)} values where {layout.width} are expected. "
                "Is the file truncated?"
            )
    rows = [[row[k] or "nan" for k in layout.columns] for row in rows]
    joined = "\n".join(itertools.chain.from_iterable(rows))
    marks.update(mark for mark in ".," if mark in joined)
    if len(marks) > 1:
        raise InputError(
            f"From line {block[0][0]} on, numbers use both '.' and ',', so the decimal mark is "
            "ambiguous. Save it without thousands separators."
        )
    try:
        if "_" not in joined:
            return np.array(joined.replace(",", ".").split("\n"), float).reshape(len(rows), -1)
    except ValueError:
        pass
    number, field = next(
        (number, field)
        for (number, _), row in zip(block, rows, strict=True)
        for field in row
        if not _NUMBER.fullmatch(field)
    )
    raise InputError(f"Line {number}: {field[:40]!r} is not a number.")


def tidied(line: str) -> str:
    """Return the line with typographic minus signs, spaces and the like as their plain forms."""
    if line.isascii() and "\x1a" not in line:
        return line
    return unicodedata.normalize("NFKC", line).translate(_TIDY)


def _filled_lines(path: Path) -> Iterator[tuple[int, str]]:
    with open_text(path) as file:
        for number, line in enumerate(file, 1):
            line = tidied(line).rstrip("\r\n")
            if line.strip(' \t;,|"'):
                yield number, line


def _passed_over(lines: list[str], layout: _Layout) -> tuple[str, ...]:
    header = _fields(lines[layout.first_row - 1], layout.separator) if layout.first_row else []
    empty = [
        name for k, name in enumerate(header) if k not in layout.columns and split_label(name).unit
    ]
    return tuple(
        f"The column {name!r} holds no numbers, and was passed over."
        for name in empty
        if layout.separator
    )


def read_lines(
    lines: Iterator[tuple[int, str]], options: Options, *separators: str | None, size: int = 0
) -> list[RawSweep]:
    """Return the sweeps in numbered lines, none blank, that take up `size` bytes."""
    head = list(itertools.islice(lines, _LINES_TO_SNIFF))
    texts = [text for _, text in head]
    description = texts[0] if texts and texts[0].startswith("# {") else None
    texts = ["#" if text is description else text for text in texts]
    layout = _layout(texts, separators)
    headings = _headings(texts, layout)
    row_bytes = np.mean([len(text) + 1 for text in texts[layout.first_row :]])
    check_size(int(size / row_bytes * layout.width))
    body = itertools.chain(head[layout.first_row :], lines)
    body = ((number, text) for number, text in body if not _COMMENT.match(text))
    blocks, marks = [], set()
    while block := list(itertools.islice(body, _BLOCK)):
        blocks.append(_numbers(block, layout, marks))
    table = np.concatenate(blocks).T
    columns = [Channel(*heading, values) for heading, values in zip(headings, table, strict=True)]
    notes = _passed_over(texts, layout)
    sweeps = [
        sweep._replace(notes=sweep.notes + notes) for sweep in sweeps_from_columns(columns, options)
    ]
    return attach(sweeps, description)


def read_delimited(path: Path, options: Options) -> list[RawSweep]:
    return read_lines(_filled_lines(path), options, *_SEPARATORS, size=path.stat().st_size)


# A cell takes at least this many bytes of XML.
_BYTES_PER_CELL = 16
# A cell beyond this many empty ones is a stray, and does not make the other rows wider.
_WIDEST_GAP = 100


def _lines(rows: Iterable[tuple[object, ...]]) -> Iterator[tuple[int, str]]:
    width = 0
    for number, row in enumerate(rows, 1):
        cells = [
            "" if cell is None else " ".join(str(cell).replace('"', "").split()) for cell in row
        ]
        if any(cells):
            # A row does not store the empty cells at its end.
            line = tidied("\t".join(cells))
            table, _, _ = line.rstrip("\t").partition("\t" * _WIDEST_GAP)
            width = max(width, len(cells) if len(cells) < _WIDEST_GAP else table.count("\t") + 1)
            yield number, line + "\t" * (width - len(cells))


def read_workbook(path: Path, options: Options) -> list[RawSweep]:
    if not zipfile.is_zipfile(path):
        raise InputError("This is not an Excel workbook, or it is truncated.")
    check_size(sum(unpacked_sizes(path).values()) // _BYTES_PER_CELL)
    book = optional_import("openpyxl", "excel").load_workbook(path, read_only=True, data_only=True)
    sweeps, problems = [], {}
    hidden = [sheet.title for sheet in book.worksheets if sheet.sheet_state != "visible"]
    try:
        for sheet in (sheet for sheet in book.worksheets if sheet.title not in hidden):
            # Some programs state a wrong size, at which the rows would be cut off.
            sheet.reset_dimensions()
            try:
                sweeps += read_lines(_lines(sheet.iter_rows(values_only=True)), options, "\t")
            except InputError as error:
                problems[sheet.title] = error
    finally:
        book.close()
    failed = {
        title: error for title, error in problems.items() if not isinstance(error, NoNumbersError)
    }
    if not sweeps:
        raise InputError(
            " ".join(f"Sheet {title!r}: {error}" for title, error in (failed or problems).items())
        )
    notes = tuple(f"Sheet {title!r} holds no numbers." for title in problems.keys() - failed)
    notes += tuple(f"Sheet {title!r} is hidden, and was passed over." for title in hidden)
    warnings = tuple(f"Sheet {title!r} was passed over. {error}" for title, error in failed.items())
    return [
        sweep._replace(notes=sweep.notes + notes, warnings=sweep.warnings + warnings)
        for sweep in sweeps
    ]
