"""What a solver needs to know about a stimulus."""

from __future__ import annotations

import abc
import copy
import functools
from collections.abc import Iterable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..core.clock import Clock
from ..core.component import Component, Scalar
from ..core.numerics import as_arrays
from ..core.types import Count


class Drive(NamedTuple):
    """The input at one moment: `current - conductance * V` pA, and presynaptic voltages."""

    current: Scalar = 0.0
    conductance: Scalar = 0.0
    presynaptic: dict[str, Scalar] | None = None

    def plus(self, other: Drive) -> Drive:
        presynaptic = dict(self.presynaptic or {})
        for name, voltage in (other.presynaptic or {}).items():
            presynaptic[name] = presynaptic.get(name, 0.0) + voltage
        return Drive(
            self.current + other.current, self.conductance + other.conductance, presynaptic or None
        )


def total(drives: Iterable[Drive]) -> Drive:
    return functools.reduce(Drive.plus, drives, Drive())


class AbstractStimulus(Component):
    """Anything `simulate` takes as input."""

    def terms(self) -> tuple["AbstractStimulus", ...]:
        return (self,)

    def __add__(self, other: AbstractStimulus) -> Sum:
        if not isinstance(other, AbstractStimulus):
            return NotImplemented
        first, second = (x.parts if isinstance(x, Sum) else (x,) for x in (self, other))
        # Equinox's constructor would visit every term again, so that a long sum took minutes.
        both = copy.copy(_NO_TERMS)
        object.__setattr__(both, "parts", first + second)
        return both

    def __radd__(self, other: int) -> Self:
        """Lets the built-in `sum`, which starts from 0, add stimuli."""
        if not isinstance(other, int) or other != 0:
            return NotImplemented
        return self


class Sum(AbstractStimulus):
    """Several stimuli at once."""

    parts: tuple[AbstractStimulus, ...]

    def terms(self) -> tuple[AbstractStimulus, ...]:
        return tuple(term for part in self.parts for term in part.terms())


_NO_TERMS = Sum(())


class AbstractWaveform(AbstractStimulus):
    """A stimulus that is a function of time."""

    @abc.abstractmethod
    def prepared(self, duration: float, begin: Clock | None = None) -> AbstractPieces:
        """Return the form that solvers use in a run of `duration` ms, from `begin` or from 0."""

    def drive(self, value: Scalar) -> Drive:
        """How a value enters the cell."""
        return Drive(current=value)

    def sample(self, duration: float, dt: float = 0.1) -> Float[Array, " samples"]:
        """Return the values at 0, `dt`, ... up to but not including `duration` ms, for one cell."""
        pieces = jax.tree.map(jnp.asarray, as_arrays(self)).prepared(duration)
        return jax.vmap(lambda k: pieces.at(Clock(k, dt)))(jnp.arange(round(duration / dt)))


class AbstractPieces(AbstractWaveform):
    """A function of time made of smooth pieces, numbered from 0.

    Adaptive solvers walk through the pieces by number, so they cannot step over a short one
    and rounding cannot put them on the wrong side of a jump. Every time is given as a `Clock`.
    """

    def prepared(self, duration: float, begin: Clock | None = None) -> AbstractPieces:
        return self

    @abc.abstractmethod
    def edge(self, piece: Count, clock: Clock) -> Scalar:
        """Return the ms from the clock's start until this piece ends; infinity for the last."""

    @abc.abstractmethod
    def piece_at(self, clock: Clock) -> Count:
        """Return the piece that holds as the clock starts."""

    @abc.abstractmethod
    def value(self, piece: Count, clock: Clock, elapsed: Scalar) -> Scalar:
        """Return the value of this piece's formula, `elapsed` ms after the clock starts."""

    @abc.abstractmethod
    def average(self, clock: Clock) -> Scalar:
        """Return the average over the clock's step, at least to second order."""

    def at(self, clock: Clock) -> Scalar:
        """Return the value as the clock starts. An edge that falls just there is past."""
        return self.value(self.piece_at(clock.past_rounding()), clock, 0.0)

    def seen_by_map(self, clock: Clock) -> Scalar:
        """Return the input of a map whose iteration is the clock's step."""
        return self.at(clock)
