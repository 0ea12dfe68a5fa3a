"""Scores in plain words."""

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


def _judged(kind: str, scores: Scores) -> str:
    if not sum(scores.reference_counts):
        return f"Untested on {kind}: the reference did not fire there."
    share = scores.share_of_reliability
    timing, rate = scores.coincidence if share is None else share, scores.rate_error
    figures = f"coincidence {scores.coincidence:.2f}"
    if interval := scores.intervals["coincidence"]:
        figures += " [{:.2f}, {:.2f}]".format(*interval)
    if share is not None:
        figures += f", {share:.0%} of the cell's own"
    figures += f"; spike counts off by {rate:.0%}"
    if timing >= _GOOD_TIMING and rate <= _GOOD_RATE:
        return f"Trust it for spike times and rates under {kind} ({figures})."
    if timing >= _ROUGH_TIMING and rate <= _GOOD_RATE:
        return f"Trust it for rates under {kind}, and for spike times only roughly ({figures})."
    if rate <= _GOOD_RATE:
        return f"Trust it for rates under {kind}, but not for spike times ({figures})."
    if timing >= _ROUGH_TIMING:
        return f"Do not trust it for rates under {kind}, though many spikes fall right ({figures})."
    return f"Do not trust it under {kind} ({figures})."


def _between(ends: list[float], unit: str) -> str:
    low, high = (f"{end:.0f}" if abs(end) >= 100 else f"{end:.2g}" for end in ends)
    return f"{low} {unit}" if low == high else f"{low} to {high} {unit}"


def _range(covers: Coverage) -> str:
    inputs = {"pA": covers.current_pA, "nS": covers.conductance_nS}
    given = " and ".join(_between(ends, unit) for unit, ends in inputs.items() if ends)
    text = f" Tested at {_between(covers.rate_hz, 'Hz')}, under {given}."
    if covers.worst_miss_hz is None:
        return text
    theirs, ours = covers.worst_miss_hz
    miss = f"where the reference fires at {theirs:.3g} Hz, it fires at {ours:.3g}"
    if not covers.rates_hold_to_hz:
        wrong = f"over {RATE_TOLERANCE:.0%} off even at the lowest that fires"
        return f"{text} Its rate is {wrong}; {miss}."
    return f"{text} Its rates hold only up to {covers.rates_hold_to_hz:.3g} Hz; {miss}."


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
    lines = [_judged(kind, row) + _range(row.covers) for kind, row in comparison.kinds.items()]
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
