"""The fits of many cells as one table."""

import contextlib
import csv
import dataclasses
import io
import json
from collections.abc import Collection, Sequence
from pathlib import Path

from ..core.errors import InputError
from ..core.types import Document
from ..scoring.verdict import is_timed
from ..system.files import PathLike, read_text, write_text
from .result import FORMAT

VERSION = 1
_MOST_BYTES = 2**30
_SCORES = (
    "coincidence",
    "reliability",
    "md_star",
    "reference_rate_hz",
    "model_rate_hz",
    "rate_error",
    "subthreshold_error_mV",
    "window_ms",
)
# A spreadsheet runs text that starts with one of these as a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r")


def stored_scores(folder: Path) -> Document | None:
    """Return the scores that an earlier fit left in a cell's folder."""
    with contextlib.suppress(OSError, ValueError):
        scores = json.loads((folder / "scores.json").read_text(encoding="utf-8"))
        if isinstance(scores, dict) and scores.get("format") == FORMAT:
            return scores
    return None


@dataclasses.dataclass(frozen=True)
class CohortCell:
    """One cell: fitted if it has `scores`, failed if it has an `error`, and else still to do."""

    cell: str
    source: str
    scores: Document | None = None
    error: str | None = None
    is_stale: bool = False
    """Whether the `scores` are those of an earlier run, which this one has not renewed."""

    @classmethod
    def before_fit(cls, cell: str, source: str, directory: PathLike) -> "CohortCell":
        scores = stored_scores(Path(directory, cell))
        return cls(cell, source, scores, is_stale=scores is not None)

    @property
    def status(self) -> str:
        if self.scores:
            return "stale" if self.is_stale else "fitted"
        return "failed" if self.error else "waiting"

    def as_row(self) -> Document:
        scores = self.scores or {}
        low, high = scores.get("intervals", {}).get("coincidence") or (None, None)
        return {
            "cell": self.cell,
            "status": self.status,
            "model": scores.get("model"),
            **{name: scores.get(name) for name in _SCORES},
            "coincidence_low": low,
            "coincidence_high": high,
            "verdict": " ".join(scores.get("verdict", [])),
            "warnings": " ".join(scores.get("warnings", [])),
            "error": self.error,
            "source": self.source,
            "format_version": VERSION,
            **{f"parameter.{k}": row["value"] for k, row in scores.get("parameters", {}).items()},
            **{
                f"{side}.{name}": value
                for side, table in scores.get("features", {}).items()
                for name, value in table.items()
            },
        }


def _as_text(value: object) -> object:
    return (
        f"'{value}" if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA) else value
    )


def _from_text(text: str) -> str:
    """Undo `_as_text`."""
    return text[1:] if _as_text(text[1:]) == text else text


def earlier_members(directory: PathLike, named: Collection[str]) -> list[CohortCell]:
    """Return the cells of an earlier `cells.csv` that have results, other than those `named`."""
    rows: list[dict[str, str]] = []
    with contextlib.suppress(InputError, csv.Error):
        rows = list(
            csv.DictReader(io.StringIO(read_text(Path(directory, "cells.csv"), _MOST_BYTES)))
        )
    members = [
        CohortCell.before_fit(
            _from_text(row["cell"]), _from_text(row.get("source") or ""), directory
        )
        for row in rows
        if row.get("cell")
    ]
    return [member for member in members if member.scores and member.cell not in named]


def save_cohort(members: Sequence[CohortCell], directory: PathLike) -> list[str]:
    """Write `cells.csv` and `report.html`, and return what could not be written.

    The page is written only once a cell has been fitted. Another program may hold either file open,
    as Excel does, and that must not end a long run.
    """
    rows, text = [member.as_row() for member in members], io.StringIO()
    columns = list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _as_text(value) for name, value in row.items()} for row in rows)
    from ..report.cohorts import cohort_page

    texts, failures = {"cells.csv": text.getvalue()}, []
    if fitted := [member.scores or {} for member in members if member.status == "fitted"]:
        texts["report.html"] = cohort_page(rows, any(map(is_timed, fitted)))
    for name, content in texts.items():
        try:
            write_text(Path(directory, name), content)
        except InputError as error:
            failures.append(str(error))
    return failures
