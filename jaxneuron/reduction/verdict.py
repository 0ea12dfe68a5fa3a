"""Whether a copy behaves as its original does. Every doubt counts against the copy."""

import itertools
import math
import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..core.types import Document
from ..network import Spikes
from ..scoring.scores import RATE_TOLERANCE
from ..scoring.verdict import Judgement
from . import measures

DRIVES = {"weaker": 0.7, "stronger": 1.4}
# Under another drive, the rate may be off by this share.
_DRIVE_TOLERANCE = 0.25
# A mean rate is known well enough if its standard error is this share of it.
_SURE_ENOUGH, _PARTS = 0.04, 4
# So many spikes more or fewer in a whole population are forgiven, however few there are.
_FORGIVEN = 3
# These measures may be off by this share, or by this much.
_IRREGULARITY, _SYNCHRONY = (0.15, 0.1), (0.2, 0.03)
# The gap in the time course may be this, and that in a cell's count this over the original's own.
_TIME_COURSE, _CELL_BY_CELL = 0.1, 0.2
# A peak this clear is a rhythm, and one this clear is enough to answer a rhythm of the other side.
_CLEAR, _FAINT = 2.5, 1.1
# A rhythm's frequency may be off by this share. Peaks within this factor in power are level, and a
# peak's power may be off by this factor.
_FREQUENCY, _LEVEL, _POWER = 0.15, 1.5, 3.0
# An error up to this many times what is allowed is roughly right.
_ROUGHLY = 1.7
_WORST_FIRST: tuple[Judgement, ...] = ("no", "roughly", "untested", "yes")


class Runs(NamedTuple):
    """One population in both networks, by drive and then by seed."""

    original: Mapping[float, Sequence[Spikes]]
    copy: Mapping[float, Sequence[Spikes]]


class Row(NamedTuple):
    """One measure of one population. The field names are keys of `scores.json`."""

    original: float | None
    spread: float | None
    """The standard deviation of the original's values over its seeds."""
    copy: float | None
    answer: Judgement


def _deviation(values: Sequence[float]) -> float:
    return statistics.stdev(values) if len(values) > 1 else 0.0


def needs_more_runs(runs: Sequence[Spikes]) -> bool:
    """Return whether a population's rate varies too much for these runs to pin its mean down."""
    edges = np.linspace(0, runs[0].duration, _PARTS + 1)
    counts = np.array([np.histogram(own.events()[1], edges)[0] for own in runs])
    # Three totals may well agree by luck, so the parts of the runs are looked at too.
    variance = max(counts.sum(axis=1).var(ddof=1), counts.var(axis=0, ddof=1).sum())
    return math.sqrt(variance / len(runs)) > max(_SURE_ENOUGH * counts.sum() / len(runs), _FORGIVEN)


def _judged(error: float, allowed: float, deviation: float, runs: int) -> Judgement:
    """A yes needs room for the standard error of the original's mean over so many runs."""
    chance = deviation / math.sqrt(runs)
    if error + chance <= allowed:
        return "yes"
    if error <= 2 * chance:
        return "untested"
    return "roughly" if error <= _ROUGHLY * allowed else "no"


def _compared(
    measure: Callable[[Spikes], float | None],
    runs: Runs,
    share: float,
    least: float,
    drive: float = 1.0,
) -> Row:
    theirs, ours = ([x for x in map(measure, side[drive]) if x is not None] for side in runs)
    original, copy = (float(np.mean(own)) if own else None for own in (theirs, ours))
    if original is None or copy is None:
        return Row(original, None, copy, "untested")
    # The original has too few runs to be sure of its spread, so the copy's counts if it is larger.
    deviation, allowed = max(_deviation(theirs), _deviation(ours)), max(share * original, least)
    answer = _judged(abs(copy - original), allowed, deviation, len(theirs))
    return Row(original, _deviation(theirs) if len(theirs) > 1 else None, copy, answer)


def _rates(runs: Runs) -> Iterator[tuple[str, Row]]:
    first = runs.original[1.0][0]
    least = _FORGIVEN * 1000 / first.size / first.duration
    yield "rate", _compared(Spikes.mean_rate, runs, RATE_TOLERANCE, least)
    for name, drive in DRIVES.items():
        if drive in runs.original:
            row = _compared(Spikes.mean_rate, runs, _DRIVE_TOLERANCE, least, drive)
            yield f"rate under {name} drive", row


def _rhythm(runs: Runs, band: tuple[float, float]) -> Row:
    if np.mean([len(own.events()[0]) for own in runs.original[1.0]]) < measures.ENOUGH_SPIKES:
        return Row(None, None, None, "untested")
    if all(
        peak.clearness < _CLEAR for side in runs for peak in measures.peaks(side[1.0], band)[:1]
    ):
        return Row(None, None, None, "yes")
    # A rhythm at the edge of the band may be answered by one just beyond it.
    band = band[0] * (1 - _FREQUENCY), band[1] * (1 + _FREQUENCY)
    theirs, ours = (
        [p for p in measures.peaks(x[1.0], band) if p.clearness >= _FAINT] for x in runs
    )
    if not theirs or not ours:
        original, copy = (own[0].frequency if own else None for own in (theirs, ours))
        return Row(original, None, copy, "no")

    def nearest(peaks: Sequence[measures.Peak]) -> measures.Peak:
        level = (peak for peak in peaks if peak.power * _LEVEL >= peaks[0].power)
        return min(level, key=lambda peak: abs(peak.frequency - theirs[0].frequency))

    original, copy = theirs[0], nearest(ours)
    each = [
        nearest(own).frequency for x in runs.original[1.0] if (own := measures.peaks([x], band))
    ]
    spread, error = _deviation(each), abs(copy.frequency - original.frequency)
    answer = _judged(error, _FREQUENCY * original.frequency, spread, len(runs.original[1.0]))
    if answer == "yes" and not 1 / _POWER <= copy.power / original.power <= _POWER:
        answer = "roughly"
    return Row(original.frequency, spread, copy.frequency, answer)


def _gap(own: Sequence[float | None], between: Sequence[float | None], allowed: float) -> Row:
    """Compare the gap between the two networks with that between two runs of the original."""
    if None in own or None in between:
        return Row(None, None, None, "untested")
    original, copy = (float(np.mean(np.array(gaps, float))) for gaps in (own, between))
    return Row(original, None, copy, _judged(max(copy - original, 0.0), allowed, 0.0, 1))


def compared(runs: Runs) -> dict[str, Row]:
    theirs, ours = runs.original[1.0], runs.copy[1.0]
    own, between = list(itertools.permutations(theirs, 2)), list(itertools.product(theirs, ours))

    def gap(measure: Callable[[Spikes, Spikes], float | None], allowed: float) -> Row:
        return _gap([measure(*x) for x in own], [measure(*x) for x in between], allowed)

    return dict(_rates(runs)) | {
        "irregularity": _compared(measures.irregularity, runs, *_IRREGULARITY),
        "synchrony": _compared(measures.synchrony, runs, *_SYNCHRONY),
        **{name: _rhythm(runs, band) for name, band in measures.BANDS.items()},
        "time course": gap(measures.time_course_gap, _TIME_COURSE),
        "each cell's rate": gap(measures.cell_gap, _CELL_BY_CELL),
    }


def answers(rows: Mapping[str, Mapping[str, Row]]) -> dict[str, Judgement]:
    """Return each measure's worst answer. A population too quiet to show it does not count."""
    found: dict[str, Judgement] = {}
    for measure in next(iter(rows.values())):
        every = [own[measure] for own in rows.values()]
        shown = [
            row.answer for row in every if row.original is not None or row.answer != "untested"
        ]
        is_silent = measure.startswith("rate") and not any(row.original for row in every)
        worst = _WORST_FIRST[min(map(_WORST_FIRST.index, shown or ["untested"]))]
        found[measure] = "untested" if is_silent and worst == "yes" else worst
    return found


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), words[-1])))


def _number(value: float | None) -> str:
    return "none" if value is None else f"{value:.3g}"


def sentences(scores: Document) -> list[str]:
    trust, lines = scores["trust"], []
    shown = {
        measure
        for own in scores["populations"].values()
        for measure, row in own["measures"].items()
        if row["original"] is not None
    }
    if good := [m if m in shown else f"having no {m}" for m in trust if trust[m] == "yes"]:
        # Nothing else can be relied on in a network whose rates are wrong.
        opening = "Trust it for" if trust["rate"] == "yes" else "It agrees only in"
        lines.append(f"{opening}: {_listed(good)}.")
    for answer, opening in (
        ("no", "Do not trust it for"),
        ("roughly", "It is only roughly right in"),
    ):
        for measure in (measure for measure in trust if trust[measure] == answer):
            rows = {name: own["measures"][measure] for name, own in scores["populations"].items()}
            misses = [
                f"{name} has {_number(row['copy'])} for {_number(row['original'])}"
                for name, row in rows.items()
                if row["answer"] in ("no", "roughly")
            ]
            lines.append(f"{opening} {measure}: {_listed(misses)}.")
    if untested := [measure for measure, answer in trust.items() if answer == "untested"]:
        lines.append(
            f"The original fired too little, or varied too much, to test {_listed(untested)}. "
            "Longer runs may do so."
        )
    return lines if trust["rate"] == "yes" else [*lines[bool(good) :], *lines[: bool(good)]]
