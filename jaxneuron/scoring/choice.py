"""Accuracy against cost, and choosing among fitted models by their validation scores."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

from ..core.types import Document
from ..neurons.base import AbstractNeuron
from ..recordings.recording import Sweep
from ..references.base import AbstractTarget, Cost
from ..stepping.choose import own_step
from .accuracy import MARGIN, Accuracy, Prediction
from .cost import operations_per_step


class Option(NamedTuple):
    """A model at a step, with how well it does there and how much arithmetic that takes."""

    dt: float
    prediction: Prediction
    operations_per_ms: float | None
    """`None` for another simulator, whose work cannot be counted."""

    @classmethod
    def of(cls, model: AbstractNeuron, data: Sequence[Sweep], window: float) -> "Option":
        dt = own_step(model)
        return cls(dt, Prediction.at_step(model, data, dt, window), operations_per_step(model) / dt)

    @property
    def accuracy(self) -> Accuracy:
        return self.prediction.accuracy

    def beats(self, other: "Option") -> bool:
        """Return whether it is at least as accurate as `other` for no more operations."""
        if self.operations_per_ms is None or other.operations_per_ms is None:
            return False
        is_as_good = self.accuracy.score >= other.accuracy.score
        return is_as_good and self.operations_per_ms <= other.operations_per_ms


def reference_options(target: AbstractTarget, data: Sequence[Sweep], window: float) -> list[Option]:
    """Score the reference itself at each step at which it can be run."""
    operations = None if target.model is None else operations_per_step(target.model)
    return [
        Option(
            run.dt,
            Prediction(run.data, run.spikes, window),
            None if operations is None else operations / run.dt,
        )
        for run in target.at_longer_steps(data)
    ]


@dataclasses.dataclass(frozen=True)
class FrontierPoint:
    """The field names are the keys of `scores.json`."""

    model: str
    is_reference: bool
    dt_ms: float
    coincidence: float
    rate_error: float
    us_per_cell_second: float
    operations_per_ms: float | None

    @classmethod
    def of(
        cls, name: str, option: Option, cost: Cost, is_reference: bool = False
    ) -> "FrontierPoint":
        """A cost that was measured at another step is scaled to this one.

        That leaves out what a run costs whatever its step, and so favours a coarse reference.
        """
        scaled = cost.us_per_cell_second * (cost.dt_ms or option.dt) / option.dt
        return cls(
            name, is_reference, option.dt, *option.accuracy[:2], scaled, option.operations_per_ms
        )


@dataclasses.dataclass(frozen=True)
class Frontier:
    chosen: FrontierPoint
    others: list[FrontierPoint]
    """The other models that were fitted, and the reference at each step."""

    @property
    def rival(self) -> FrontierPoint | None:
        """The cheapest way to run the reference that is as accurate as the chosen model."""
        own = [point for point in self.others if point.is_reference]
        wanted = min(self.chosen.coincidence, max((p.coincidence for p in own), default=0.0))
        as_good = [point for point in own if point.coincidence >= wanted]
        return min(as_good, key=lambda point: point.us_per_cell_second, default=None)

    def as_json(self) -> Document:
        chosen, rival, speed_up, verdict = self.chosen, self.rival, None, None
        if rival is not None:
            speed_up = rival.us_per_cell_second / chosen.us_per_cell_second
            verdict = _in_words(chosen, rival, speed_up)
        return {
            "frontier": [dataclasses.asdict(point) for point in (chosen, *self.others)],
            "speed_up_at_equal_accuracy": speed_up,
            "cost_verdict": verdict,
        }


def _in_words(chosen: FrontierPoint, rival: FrontierPoint, speed_up: float) -> str:
    figures = (
        f"the model scores {chosen.coincidence:.2f} in steps of {chosen.dt_ms:.3g} ms, and the "
        f"reference {rival.coincidence:.2f} in steps of {rival.dt_ms:.3g} ms"
    )
    if speed_up > 1:
        return f"At equal accuracy it is {speed_up:.1f} times as fast as the reference: {figures}."
    return (
        f"Running the reference more coarsely is the better buy, and {1 / speed_up:.1f} times as "
        f"fast as this model: {figures}."
    )


# A lead of this many standard errors is clear.
_CLEAR = 2

Preference: TypeAlias = Literal["cost", "accuracy"]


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
    rivals: Sequence[str] = ()
    """The models that did about as well, so that more data could change the choice."""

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
    favourite: str | None = None,
) -> Choice:
    """Choose the most accurate model, or the cheapest that is good enough.

    Good enough is a score of `at_least`, or without that one shown to keep the best model's. The
    `favourite`, which usually suits such data best, counts as the best unless another is clearly
    better. A model that the `reference` beats on both counts is not the cheapest way to any
    accuracy, and is taken only for want of another. So is one that is named as `unfaithful`.
    """
    found = {name: option.prediction for name, option in options.items()}
    # A model that rotation has left behind was clearly worse, on the data that it shares.
    names = sorted(options, key=lambda name: (-len(found[name].data), -found[name].standing))
    ranked = {name: options[name] for name in names}

    def lead(name: str, other: str) -> tuple[float, float]:
        """Return by how much one model is ahead of another, and what chance could give."""
        ours, theirs = found[name].beside(found[other]), found[other].beside(found[name])
        return ours.standing - theirs.standing, max(MARGIN, _CLEAR * ours.chance_difference(theirs))

    def is_near(name: str, best: str) -> bool:
        return sum(lead(name, best)) >= 0

    if prefer == "accuracy":
        return Choice(ranked, [], [], [name for name in names[1:] if is_near(name, names[0])])
    if at_least is not None:
        names = [name for name in names if options[name].accuracy.score >= at_least]
    if not names:
        warning = f"No model reached {at_least:g} on validation data, so this is the most accurate."
        return Choice(ranked, [], [warning])
    beaten = [name for name in names if any(row.beats(options[name]) for row in reference)]
    sound = [name for name in names if name not in beaten and name not in unfaithful]
    ruled_out, names = [name for name in names if sound and name not in sound], sound or names
    best = favourite if favourite in names and is_near(favourite, names[0]) else names[0]
    current = [name for name in names if len(found[name].data) == len(found[best].data)]
    rivals = [name for name in current if lead(name, best)[0] > -MARGIN]
    if at_least is None:
        names = [n for n in current if n == best or found[n].keeps_score_of(found[best])]
    cheapest = min(names, key=lambda name: options[name].operations_per_ms or 0.0)
    rivals = [name for name in rivals if name != cheapest and at_least is None]
    return Choice({cheapest: options[cheapest]} | ranked, ruled_out, [], rivals)
