"""The contract of a method."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import optax

from ...core.search import Range
from ...core.types import Progress
from ...neurons.base import AbstractNeuron
from ...recordings.recording import Sweep
from ..effort import Effort
from ..estimates import Estimate
from ..objectives.choose import Loss
from ..space import chosen_ranges


class Settings(NamedTuple):
    """As given to `fit`."""

    window: float
    seed: int
    loss: Loss | None
    optimiser: optax.GradientTransformation | None
    effort: Effort | None
    free: Sequence[str]
    freeze: Sequence[str]
    bounds: Mapping[str, Range | tuple[float, float]]

    def ranges(self, model: AbstractNeuron, defaults: Mapping[str, Range]) -> dict[str, Range]:
        return chosen_ranges(model, defaults, self.free, self.freeze, self.bounds)


class Fitted(NamedTuple):
    model: AbstractNeuron
    parameters: dict[str, Estimate]
    interrupted: bool = False
    notes: Sequence[str] = ()


@dataclasses.dataclass(frozen=True)
class AbstractMethod(abc.ABC):
    model: AbstractNeuron
    settings: Settings
    is_quick: ClassVar[bool]
    """Whether a model that has won on validation data is worth fitting again with that data too."""

    @abc.abstractmethod
    def check(self, training: Sequence[Sweep]) -> None:
        """Refuse settings that cannot be used, before any model has taken its time."""

    @abc.abstractmethod
    def fit(
        self, training: Sequence[Sweep], validation: Sequence[Sweep], report: Progress
    ) -> Fitted:
        """It is never shown the test data."""

    def draft(
        self, training: Sequence[Sweep], validation: Sequence[Sweep], report: Progress
    ) -> Fitted:
        """A fit that has only to be ranked, since the winner is fitted again."""
        return self.fit(training, validation, report)
