"""Scores in plain words."""

from typing import Literal, NamedTuple

from ..core.types import Document
from ..references.excitability import Rebounds
from .coverage import RATE_TOLERANCE, Coverage
from .scores import Comparison, Scores

# The coincidence from which spike times can be trusted, and from which they are roughly right.
_GOOD_TIMING, _ROUGH_TIMING = 0.7, 0.45
# Counts may be off by this share: about what a real cell varies between trials.
_GOOD_RATE = 0.2
# In mV. A larger error would change the driving force of inhibition noticeably.
_GOOD_VOLTAGE = 4.0
# With fewer spikes, chance alone moves a coincidence factor by over 0.1.
_ENOUGH_SPIKES = 50


class Trust(NamedTuple):
    spike_times: Literal["yes", "roughly", "no", "untested"]
    rates: Literal["yes", "no", "untested"]

    @classmethod
    def of(cls, coincidence: float, share_of_own: float | None, rate_error: float) -> "Trust":
        timing = coincidence if share_of_own is None else share_of_own
        rates = "yes" if rate_error <= _GOOD_RATE else "no"
        if timing >= _GOOD_TIMING and rates == "yes":
            return cls("yes", rates)
        return cls("roughly" if timing >= _ROUGH_TIMING else "no", rates)


_SENTENCES = {
    Trust("yes", "yes"): "Trust it for spike times and rates under {}",
    Trust("roughly", "yes"): "Trust it for rates under {}, and for spike times only roughly",
    Trust("no", "yes"): "Trust it for rates under {}, but not for spike times",
    Trust("roughly", "no"): "Do not trust it for rates under {}, though many spikes fall right",
    Trust("no", "no"): "Do not trust it under {}",
}


def _judged(kind: str, scores: Scores) -> str:
    if not sum(scores.reference_counts):
        return f"Untested on {kind}: the reference did not fire there."
    share, rate = scores.share_of_reliability, scores.rate_error
    figures = f"coincidence {scores.coincidence:.2f}"
    if interval := scores.intervals["coincidence"]:
        figures += " [{:.2f}, {:.2f}]".format(*interval)
    if share is not None:
        figures += f", {share:.0%} of the cell's own"
    figures += f"; spike counts off by {rate:.0%}"
    return f"{_SENTENCES[Trust.of(scores.coincidence, share, rate)].format(kind)} ({figures})."


def _between(ends: list[float], unit: str) -> str:
    low, high = (f"{end:.0f}" if abs(end) >= 100 else f"{end:.2g}" for end in ends)
    return f"{low} {unit}" if low == high else f"{low} to {high} {unit}"


def _tested(covers: Coverage) -> str:
    inputs = {"pA": covers.current_pA, "nS": covers.conductance_nS}
    given = " and ".join(_between(ends, unit) for unit, ends in inputs.items() if ends)
    return f"{_between(covers.rate_hz, 'Hz')}, under {given}"


def _limit(covers: Coverage) -> str:
    if covers.worst_miss_hz is None:
        return ""
    theirs, ours = covers.worst_miss_hz
    miss = f"where the reference fires at {theirs:.3g} Hz, it fires at {ours:.3g}"
    if not covers.rates_hold_to_hz:
        return f"Its rate is over {RATE_TOLERANCE:.0%} off even at the lowest that fires; {miss}."
    return f"Its rates hold only up to {covers.rates_hold_to_hz:.3g} Hz; {miss}."


class Use(NamedTuple):
    """A line of the verdict, as a row of a table."""

    kind: str
    trust: Trust
    tested: str
    limit: str


def uses(scores: Document) -> list[Use]:
    rows = []
    for kind, row in scores["kinds"].items():
        trust, covers = Trust("untested", "untested"), Coverage(**row["covers"])
        if sum(row["reference_counts"]):
            trust = Trust.of(row["coincidence"], row["share_of_reliability"], row["rate_error"])
        rows.append(Use(kind, trust, _tested(covers), _limit(covers)))
    return rows


def _on_rebound(theirs: Rebounds | None, ours: Rebounds | None) -> list[str]:
    if theirs is None or ours is None or not any(theirs.spikes + ours.spikes):
        return []
    rows = list(zip(theirs.step_pA, theirs.spikes, ours.spikes, strict=True))
    step, wanted, found = max(rows, key=lambda row: (abs(row[1] - row[2]), row[1]))
    figures = f"after {step:.3g} pA the reference fires {wanted} spike(s), and the model {found}"
    if not any(theirs.spikes):
        return [f"It has a rebound that the reference lacks: {figures}."]
    kind = "Rebound bursts" if max(theirs.spikes) > 1 else "Rebound spikes"
    # A burst may be a spike longer or shorter, but must remain a burst.
    survives = abs(wanted - found) <= 1 and min(wanted, 2) == min(found, 2)
    return [f"{kind} {'survive' if survives else 'do not survive'}: {figures}."]


def verdict(
    comparison: Comparison,
    reference_class: str | None = None,
    model_class: str | None = None,
    rebounds: tuple[Rebounds | None, Rebounds | None] = (None, None),
) -> list[str]:
    """What the model can and cannot be trusted for."""
    lines = [
        f"{_judged(kind, row)} Tested at {_tested(row.covers)}. {_limit(row.covers)}".rstrip()
        for kind, row in comparison.kinds.items()
    ]
    if (wider := comparison.suggested_window_ms) is not None:
        lines.append(
            f"A window of {comparison.window_ms:g} ms is too narrow for this cell, whose own "
            f"trials agree to only {comparison.pooled.reliability:.2f} in it. Use {wider:g} ms."
        )
    if reference_class not in (None, model_class):
        lines.append(f"Its firing class is {model_class}; the reference's is {reference_class}.")
    lines += _on_rebound(*rebounds)
    if (error := comparison.pooled.subthreshold_error_mV or 0) > _GOOD_VOLTAGE:
        lines.append(f"Do not rely on its voltage between spikes, which is off by {error:.1f} mV.")
    if (spikes := sum(comparison.pooled.reference_counts)) < _ENOUGH_SPIKES:
        lines.append(f"These scores rest on only {spikes} spikes, so they are rough.")
    return [*lines, "It is untested on any other kind of input, and outside these ranges."]
