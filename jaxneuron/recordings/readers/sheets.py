"""Excel workbooks, through openpyxl. Each sheet is read as a table of text would be."""

import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...core.archives import unpacked_sizes
from ...core.errors import InputError, optional_import
from .options import Options
from .raw import RawSweep, check_size
from .text import NoNumbersError, read_lines, tidied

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
