"""The contract of whatever a fit is calibrated against."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

from ..core.types import Progress, SpikeTimes
from ..neurons.base import AbstractNeuron
from ..recordings.holdout import hold_out
from ..recordings.recording import Recording, Sweep
from ..recordings.repeats import same_noise
from .excitability import Excitability
from .protocol import Protocol

AnyProtocol: TypeAlias = Protocol | Callable[..., Recording]
GIVEN_TEST = "the test data you gave"


@dataclasses.dataclass(frozen=True)
class Cost:
    dt_ms: float | None
    us_per_cell_second: float


class DataSplit(NamedTuple):
    """A fit's data. Only scoring may look at `test`."""

    training: list[Sweep]
    validation: list[Sweep]
    test: list[Sweep]
    how: str
    warnings: list[str]
    whole: list[Sweep] | None = None
    """Training and validation as they were, if they had to be cut from one recording."""


class CoarseRun(NamedTuple):
    """The reference's own spikes, in steps of `dt` ms, under the stimuli of `data`."""

    dt: float
    data: Sequence[Sweep]
    spikes: list[SpikeTimes]


class AbstractTarget(abc.ABC):
    name: str = "reference"
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    model: AbstractNeuron | None = None
    """Set if the target is one of our models, whose cost can then be measured."""
    cost: Cost | None = None
    """That of another simulator, if it has been measured."""
    progress: Progress | None = None
    """Set by a fit, for a target that takes long to answer."""

    @abc.abstractmethod
    def divide(
        self, test: list[Sweep] | None, protocol: AnyProtocol | None, seed: int, ranked: bool
    ) -> DataSplit:
        """Its data. `ranked` models need validation data; a given `test` replaces its own."""

    @abc.abstractmethod
    def excitability(self, typical: float) -> Excitability:
        """What is known of its response to steps. `typical` is a current that makes it fire."""

    def at_longer_steps(self, data: Sequence[Sweep]) -> list[CoarseRun]:
        """Run it at its own step and at longer ones, if it has a step that can be set."""
        return []


def divide_sweeps(sweeps: list[Sweep], test: list[Sweep] | None, ranked: bool) -> DataSplit:
    """Sweeps that were not made with a division in mind."""
    how, warnings = GIVEN_TEST, []
    if test is None:
        sweeps, test, how, warnings = hold_out(sweeps)
    else:
        warnings = leak_warnings(sweeps, test)
    if not ranked:
        return DataSplit(sweeps, [], test, how, warnings)
    split = hold_out(sweeps)
    return DataSplit(split.kept, split.held, test, how, warnings, sweeps)


def leak_warnings(training: list[Sweep], test: list[Sweep]) -> list[str]:
    if any(len(b.scored_spikes) and same_noise(a, b) for a in training for b in test):
        return ["The test data repeats a training stimulus, so its scores flatter the model."]
    return []
