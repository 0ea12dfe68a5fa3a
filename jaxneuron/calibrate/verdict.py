"""Scores in plain words."""

from typing import Any


def _judged(kind: str, scores: dict[str, Any]) -> str | None:
    if not sum(scores["reference_counts"]):
        return f"Untested on {kind}: the reference did not fire there."
    share = scores["share_of_reliability"]
    timing, rate = scores["coincidence"] if share is None else share, scores["rate_error"]
    figures = f"coincidence {scores['coincidence']:.2f}"
    if share is not None:
        figures += f", {share:.0%} of the cell's own"
    figures += f"; spike counts off by {rate:.0%}"
    if timing >= 0.7 and rate <= 0.2:
        return f"Trust it for spike times and rates under {kind} ({figures})."
    if timing >= 0.45 and rate <= 0.2:
        return f"Trust it for rates under {kind}, and for spike times only roughly ({figures})."
    if rate <= 0.2:
        return f"Trust it for rates under {kind}, but not for spike times ({figures})."
    if timing >= 0.45:
        return f"Do not trust it for rates under {kind}, though many spikes fall right ({figures})."
    return f"Do not trust it under {kind} ({figures})."


def verdict(scores: dict[str, Any]) -> list[str]:
    """What the model can and cannot be trusted for, from `compare`'s scores and a fit's extras."""
    lines = [line for kind, own in scores["kinds"].items() if (line := _judged(kind, own))]
    classes = scores.get("firing_class") or {}
    if classes.get("reference") not in (None, classes.get("model")):
        lines.append(
            f"Its firing class is {classes['model']}; the reference's is {classes['reference']}."
        )
    if (scores["subthreshold_error_mV"] or 0) > 4:
        lines.append(
            f"Do not rely on its voltage between spikes, which is off by "
            f"{scores['subthreshold_error_mV']:.1f} mV."
        )
    if (spikes := sum(scores["reference_counts"])) < 50:
        lines.append(f"These scores rest on only {spikes} spikes, so they are rough.")
    return [*lines, "It is untested on any other kind of input."]
