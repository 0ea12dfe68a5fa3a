"""Inputs other than injected current: conductances, presynaptic voltages and spikes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import equinox as eqx
import numpy as np
from jaxtyping import Array

from ..core.clock import Clock
from ..core.component import Parameter, Scalar, batch_shape, parameter
from ..core.errors import InputError
from ..core.numerics import numpy_for
from ..core.types import Count
from .base import AbstractPieces, AbstractStimulus, AbstractWaveform, Drive, Sum


class _AbstractRouted(AbstractPieces):
    """A waveform that enters the cell as something other than a current."""

    waveform: AbstractStimulus
    """A waveform, or a sum of them."""

    def __check_init__(self) -> None:
        if not is_waveform(self.waveform):
            raise InputError(f"{type(self).__name__} takes a waveform, such as jn.Sampled(...).")

    @property
    def _pieces(self) -> AbstractPieces:
        # Each of `terms` holds one waveform, and `prepared` turns that into pieces.
        return cast(AbstractPieces, self.waveform)

    def terms(self) -> tuple[AbstractStimulus, ...]:
        return tuple(
            eqx.tree_at(lambda routed: routed.waveform, self, term)
            for term in self.waveform.terms()
        )

    def sample(self, duration: float, dt: float = 0.1) -> Array:
        return sum(term.sample(duration, dt) for term in self.waveform.terms())  # pyright: ignore

    def prepared(self, duration: float, begin: Clock | None = None) -> AbstractPieces:
        pieces = self._pieces.prepared(duration, begin)
        return eqx.tree_at(lambda routed: routed.waveform, self, pieces)

    def edge(self, piece: Count, clock: Clock) -> Scalar:
        return self._pieces.edge(piece, clock)

    def piece_at(self, clock: Clock) -> Count:
        return self._pieces.piece_at(clock)

    def value(self, piece: Count, clock: Clock, elapsed: Scalar) -> Scalar:
        return self._pieces.value(piece, clock, elapsed)

    def average(self, clock: Clock) -> Scalar:
        return self._pieces.average(clock)

    def seen_by_map(self, clock: Clock) -> Scalar:
        return self._pieces.seen_by_map(clock)


def is_current(term: object) -> bool:
    """Return whether a term of a stimulus is a plain waveform, read as pA."""
    return isinstance(term, AbstractWaveform) and not isinstance(term, _AbstractRouted)


def is_waveform(given: object) -> bool:
    """Return whether this is a plain waveform, or a sum of them."""
    return isinstance(given, AbstractStimulus) and all(map(is_current, given.terms()))


class Conductance(_AbstractRouted):
    """A dynamic clamp, which injects `waveform * (reversal - V)` pA.

    Attributes:
        waveform: Any waveform, such as `OUNoise`, whose values are read as nS.
        reversal: In mV.
    """

    reversal: Parameter = parameter(0.0, "mV")

    def drive(self, value: Scalar) -> Drive:
        return Drive(current=value * self.reversal, conductance=value)


class Presynaptic(_AbstractRouted):
    """The voltage of an imagined presynaptic cell, which drives a graded synapse.

    Attributes:
        waveform: Any waveform, whose values are read as mV.
        to: The name of the synapse among the cell's currents.
    """

    to: str = eqx.field(static=True, kw_only=True)

    def drive(self, value: Scalar) -> Drive:
        return Drive(presynaptic={self.to: value})


class SpikeTrain(AbstractStimulus):
    """Spikes of one terminal, arriving at `times` ms at the synapse named `to`.

    `weight` is in the synapse's unit, nS or pA. For a batch of trains of unequal length, pad
    `times` with infinity, as `Trace.spikes` is. Thousands of trains can be added together.
    """

    times: Parameter = parameter(unit="ms", ndim=1, sign="non-negative", finite=False)
    weight: Parameter = parameter(1.0)
    to: str = eqx.field(static=True, kw_only=True)


class TrainsToSite(AbstractStimulus):
    """The trains of all the terminals on one synapse, with a row for each."""

    times: Parameter = parameter(unit="ms", ndim=2, sign="non-negative", finite=False)
    weight: Parameter = parameter(ndim=1)
    to: str = eqx.field(static=True, kw_only=True)

    @classmethod
    def of(cls, trains: Sequence[SpikeTrain]) -> TrainsToSite:
        xp, longest = numpy_for(trains), max(train.times.shape[-1] for train in trains)
        batch = np.broadcast_shapes(*(train.times.shape[:-1] for train in trains))
        pieces = []
        for train in trains:
            count = train.times.shape[-1]
            pieces.append(xp.broadcast_to(train.times, (*batch, count)))
            pieces.append(np.broadcast_to(np.inf, (*batch, longest - count)))
        times = xp.concatenate(pieces, axis=-1).reshape(*batch, len(trains), longest)
        weights = xp.broadcast_arrays(*(train.weight for train in trains))
        return cls(times, xp.stack(weights, -1), to=trains[0].to)


def with_trains_by_site(stimulus: AbstractStimulus) -> AbstractStimulus:
    """Join the trains that reach one synapse, so that their number adds nothing to compile."""
    trains: dict[str, list[SpikeTrain]] = {}
    for term in stimulus.terms():
        if isinstance(term, SpikeTrain):
            trains.setdefault(term.to, []).append(term)
    if not trains:
        return stimulus
    # This refuses batches that do not go together, by the names that the user knows.
    batch_shape(stimulus)
    others = (term for term in stimulus.terms() if not isinstance(term, SpikeTrain))
    return Sum((*others, *map(TrainsToSite.of, trains.values())))
