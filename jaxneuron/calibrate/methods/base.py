"""The contract of a method."""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar, NamedTuple

import optax

from ...core.search import Range, Scales
from ...core.types import Progress
from ...neurons.base import AbstractNeuron
from ...recordings.recording import Sweep
from ..effort import Effort
from ..estimates import Estimate
from ..objectives.choose import Loss
from ..space import chosen_ranges

# The scales of the data set the bounds of a search, but not which parameters it has.
_ANY_SCALES = Scales(current=100.0, firing_current=100.0, rest=-65.0, shortest_interval=10.0)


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

    def check_settings(self) -> None:
        """Refuse settings that no data would suit, such as a name that the model lacks."""
        self.settings.ranges(self.model, self.model.search_space(_ANY_SCALES))

    @abc.abstractmethod
    def check(self, training: Sequence[Sweep]) -> None:
        """Refuse data that the method cannot use, before any model has taken its time."""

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
