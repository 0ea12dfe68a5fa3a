"""Accuracy against cost, for the fitted models and for the reference at longer steps."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

from ..core.types import Document
from ..neurons.base import AbstractNeuron
from ..recordings.recording import Sweep
from ..references.base import AbstractTarget, Cost
from ..stepping.choose import own_step
from .accuracy import Accuracy
from .cost import operations_per_step


class Option(NamedTuple):
    """A model at a step, with how well it does there and how much arithmetic that takes."""

    dt: float
    accuracy: Accuracy
    operations_per_ms: float | None
    """`None` for another simulator, whose work cannot be counted."""

    @classmethod
    def of(cls, model: AbstractNeuron, data: Sequence[Sweep], window: float) -> "Option":
        dt = own_step(model)
        return cls(dt, Accuracy.at_step(model, data, dt, window), operations_per_step(model) / dt)

    def beats(self, other: "Option") -> bool:
        """Whether it is at least as accurate as `other` for no more operations."""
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
            Accuracy.of(run.data, run.spikes, window),
            None if operations is None else operations / run.dt,
        )
        for run in target.at_longer_steps(data)
    ]


@dataclasses.dataclass(frozen=True)
class Point:
    """The field names are the keys of `scores.json`."""

    model: str
    is_reference: bool
    dt_ms: float
    coincidence: float
    rate_error: float
    us_per_cell_second: float
    operations_per_ms: float | None

    @classmethod
    def of(cls, name: str, option: Option, cost: Cost, is_reference: bool = False) -> "Point":
        """A cost that was measured at another step is scaled to this one.

        That leaves out what a run costs whatever its step, and so favours a coarse reference.
        """
        scaled = cost.us_per_cell_second * (cost.dt_ms or option.dt) / option.dt
        return cls(
            name, is_reference, option.dt, *option.accuracy[:2], scaled, option.operations_per_ms
        )


@dataclasses.dataclass(frozen=True)
class Frontier:
    chosen: Point
    others: list[Point]
    """The other models that were fitted, and the reference at each step."""

    @property
    def rival(self) -> Point | None:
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


def _in_words(chosen: Point, rival: Point, speed_up: float) -> str:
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
