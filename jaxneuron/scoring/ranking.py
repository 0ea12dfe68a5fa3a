"""Choosing among several fitted models, by their validation scores and counted operations."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

from ..references.base import Cost
from .frontier import Option

Preference: TypeAlias = Literal["cost", "accuracy"]
MARGIN = 0.02
"""Models whose scores differ by no more than this are as good as each other."""


@dataclasses.dataclass(frozen=True)
class Rank:
    """The field names are the keys of `scores.json`."""

    model: str
    validation_coincidence: float
    validation_rate_error: float
    dt_ms: float | None
    us_per_cell_second: float
    operations_per_ms: float | None
    ruled_out: bool
    """Whether it was passed over: beaten by the coarse reference, or wrong below threshold."""


class Choice(NamedTuple):
    options: dict[str, Option]
    """The chosen model first, and then the others from the most accurate down."""
    ruled_out: list[str]
    warnings: list[str]

    @property
    def name(self) -> str:
        return next(iter(self.options))

    def ranking(self, costs: Mapping[str, Cost]) -> list[Rank]:
        return [
            Rank(
                name,
                option.accuracy.coincidence,
                option.accuracy.rate_error,
                option.dt,
                costs[name].us_per_cell_second,
                option.operations_per_ms,
                name in self.ruled_out,
            )
            for name, option in self.options.items()
        ]


def choose(
    options: Mapping[str, Option],
    reference: Sequence[Option],
    prefer: Preference,
    at_least: float | None,
    unfaithful: Collection[str] = (),
) -> Choice:
    """Choose the most accurate model, or the cheapest that is good enough.

    Good enough is a score of `at_least`, or without that one within `MARGIN` of the best.
    A model that the `reference` beats on both counts is not the cheapest way to any accuracy, and
    is taken only for want of another. So is one that is named as `unfaithful`.
    """
    names = sorted(options, key=lambda name: -options[name].accuracy.selection_score)
    ranked = {name: options[name] for name in names}
    if prefer == "accuracy":
        return Choice(ranked, [], [])

    def reaching(score: float, among: Sequence[str]) -> list[str]:
        return [name for name in among if options[name].accuracy.score >= score]

    if at_least is not None and not (names := reaching(at_least, names)):
        warning = f"No model reached {at_least:g} on validation data, so this is the most accurate."
        return Choice(ranked, [], [warning])
    beaten = [name for name in names if any(row.beats(options[name]) for row in reference)]
    sound = [name for name in names if name not in beaten and name not in unfaithful]
    ruled_out, names = [name for name in names if sound and name not in sound], sound or names
    if at_least is None:
        names = reaching(options[names[0]].accuracy.score - MARGIN, names)
    cheapest = min(names, key=lambda name: options[name].operations_per_ms or 0.0)
    return Choice({cheapest: options[cheapest]} | ranked, ruled_out, [])
