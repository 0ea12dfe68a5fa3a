"""The fits of many cells as one table."""

import csv
import dataclasses
import io
from collections.abc import Sequence
from pathlib import Path

from ..core.errors import InputError
from ..core.files import PathLike, write_text
from ..core.types import Document
from ..scoring.verdict import is_timed

VERSION = 1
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


@dataclasses.dataclass(frozen=True)
class Member:
    """One cell: fitted if it has `scores`, failed if it has an `error`, and else still to do."""

    cell: str
    source: str
    scores: Document | None = None
    error: str | None = None

    @property
    def status(self) -> str:
        return "fitted" if self.scores else "failed" if self.error else "waiting"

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


def save_cohort(members: Sequence[Member], directory: PathLike) -> list[str]:
    """Write `cells.csv` and `report.html`, and return what could not be written.

    Another program may hold either open, as Excel does, and that must not end a long run.
    """
    rows, text = [member.as_row() for member in members], io.StringIO()
    columns = list(dict.fromkeys(name for row in rows for name in row))
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _as_text(value) for name, value in row.items()} for row in rows)
    from ..report.cohorts import cohort_page

    timed = any(is_timed(member.scores) for member in members if member.scores)
    failures = []
    for name, content in (
        ("cells.csv", text.getvalue()),
        ("report.html", cohort_page(rows, timed)),
    ):
        try:
            write_text(Path(directory, name), content)
        except InputError as error:
            failures.append(str(error))
    return failures
