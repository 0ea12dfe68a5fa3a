"""The contract of whatever a fit is calibrated against."""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..core.errors import InputError
from ..core.types import Progress, SpikeTimes
from ..neurons.base import AbstractNeuron
from ..recordings.arrivals import Tree
from ..recordings.holdout import hold_out, same_noise
from ..recordings.recording import Recording, Sweep
from ..recordings.stimulus import STEADY_KINDS
from .excitability import Excitability
from .protocol import Protocol

AnyProtocol: TypeAlias = Protocol | Callable[..., Recording]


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
    whole: list[Sweep] | None = None
    """The recording from which training and validation data were cut, if they were."""
    warnings: Sequence[str] = ()
    synapses: Sequence[str] = ()
    """Sentences on the synapses of the test data: their kinetics, reversals and place."""


class CoarseRun(NamedTuple):
    """The reference's own spikes, in steps of `dt` ms, under the stimuli of `data`."""

    dt: float
    data: Sequence[Sweep]
    spikes: list[SpikeTimes]


class AbstractTarget(abc.ABC):
    name: str = "reference"
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    conditions: Sequence[str] = ()
    """What a user of the fitted model must know of how the reference ran, such as how warm."""
    model: AbstractNeuron | None = None
    """Set if the target is one of our models, whose cost can then be measured."""
    cost: Cost | None = None
    """That of another simulator, if it has been measured."""
    tree: Tree | None = None
    """Set if the target has handed over the synapses on its dendrites."""
    progress: Progress | None = None
    """Set by a fit, for a target that takes long to answer."""

    @abc.abstractmethod
    def divide(
        self, test: list[Sweep] | None, protocol: AnyProtocol | None, seed: int, ranked: bool
    ) -> DataSplit:
        """Divide the data. `ranked` models need validation data; a `test` replaces its own."""

    def divide_with_dendrites(
        self, test: list[Sweep] | None, protocol: AnyProtocol | None, seed: int
    ) -> DataSplit:
        """Divide data that also has spikes onto the synapses of its `tree`."""
        raise InputError(
            "A DendriticMap is fitted to a NEURON script that returns its soma and its NetCons by "
            'kind, as in `return soma, {"ampa": [netcon, ...]}`.'
        )

    @abc.abstractmethod
    def excitability(self, typical: float) -> Excitability:
        """Return what is known of its response to steps.

        `typical` is a current that makes it fire.
        """

    def at_longer_steps(self, data: Sequence[Sweep]) -> list[CoarseRun]:
        """Run it at its own step and at longer ones, if it has a step that can be set."""
        return []


def divide_sweeps(sweeps: list[Sweep], test: list[Sweep] | None, ranked: bool) -> DataSplit:
    """Sweeps that were not made with a division in mind."""
    if test is None:
        sweeps, test, how = hold_out(sweeps, must_be_new=True)
    else:
        test, how = unseen(sweeps, test)
    if not ranked:
        return DataSplit(sweeps, [], test, how)
    split = hold_out(sweeps)
    return DataSplit(split.kept, split.held, test, how, sweeps)


def _is_fitted(sweep: Sweep, training: Sequence[Sweep]) -> bool:
    """Return whether a fit has seen this noise, or this very response to a step or a ramp."""
    spikes, is_steady = sweep.scored_spikes, sweep.kind in STEADY_KINDS

    def repeats(other: Sweep) -> bool:
        if not len(spikes):
            return sweep.voltage is not None and np.array_equal(sweep.voltage, other.voltage)  # pyright: ignore[reportArgumentType]
        own = other.scored_spikes
        is_same = len(own) == len(spikes) and bool(np.all(np.abs(own - spikes) <= sweep.dt))
        return (is_same or not is_steady) and same_noise(other, sweep)

    return any(map(repeats, training))


def unseen(training: Sequence[Sweep], test: Sequence[Sweep]) -> tuple[list[Sweep], str]:
    """Return the test sweeps that are not also fitted, and the words for them."""
    kept = [sweep for sweep in test if not _is_fitted(sweep, training)]
    if len(kept) == len(test):
        return kept, "the test data you gave"
    before, after = (sum(len(sweep.scored_spikes) for sweep in part) for part in (test, kept))
    if not kept or (before and not after):
        raise InputError(
            "The test data repeats the data that is fitted, so it can give no held-out score. Give "
            "other test data, or none to have a part held out."
        )
    return (
        kept,
        f"the test data you gave, less {len(test) - len(kept)} sweep(s) that repeat fitted ones",
    )
