"""What a solver needs to know about a stimulus."""

import abc
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..core.component import Component, Scalar
from ..core.numerics import as_floats


class Drive(NamedTuple):
    """The input at one moment: `current - conductance * V` pA, and presynaptic voltages."""

    current: Scalar = 0.0
    conductance: Scalar = 0.0
    presynaptic: dict[str, Scalar] | None = None

    def plus(self, other: "Drive") -> "Drive":
        presynaptic = dict(self.presynaptic or {})
        for name, voltage in (other.presynaptic or {}).items():
            presynaptic[name] = presynaptic.get(name, 0.0) + voltage
        return Drive(
            self.current + other.current, self.conductance + other.conductance, presynaptic or None
        )


class AbstractStimulus(Component):
    """Anything `simulate` takes as input."""

    def terms(self) -> tuple["AbstractStimulus", ...]:
        return (self,)

    def _summands(self) -> tuple["AbstractStimulus", ...]:
        return self.parts if isinstance(self, Sum) else (self,)

    def __add__(self, other: "AbstractStimulus") -> "Sum":
        if not isinstance(other, AbstractStimulus):
            return NotImplemented
        return Sum(self._summands() + other._summands())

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


class AbstractWaveform(AbstractStimulus):
    """A stimulus that is a function of time."""

    @abc.abstractmethod
    def prepared(self, duration: float) -> "AbstractPieces":
        """The form that solvers use in a run of `duration` ms."""

    def drive(self, value: Scalar) -> Drive:
        """How a value enters the cell."""
        return Drive(current=value)

    def sample(self, duration: float, dt: float = 0.1) -> Float[Array, " samples"]:
        """The values at 0, `dt`, ... up to but not including `duration` ms, for one cell."""
        times = jnp.arange(round(duration / dt), dtype=float) * dt
        return jax.vmap(as_floats(self).prepared(duration).at)(times)


class AbstractPieces(AbstractWaveform):
    """A function of time made of smooth pieces, numbered from 0.

    Adaptive solvers walk through the pieces by number, so they cannot step over a short one
    and rounding cannot put them on the wrong side of a jump.
    """

    def prepared(self, duration: float) -> "AbstractPieces":
        return self

    @abc.abstractmethod
    def edge(self, piece: Int[Array, ""]) -> Scalar:
        """When this piece ends; infinity for the last."""

    @abc.abstractmethod
    def piece_at(self, t: Scalar) -> Int[Array, ""]:
        """The piece that holds at `t`."""

    @abc.abstractmethod
    def value(self, piece: Int[Array, ""], t: Scalar) -> Scalar:
        """The value at `t` of this piece's formula."""

    @abc.abstractmethod
    def average(self, t0: Scalar, t1: Scalar) -> Scalar:
        """The average over one fixed step, at least to second order."""

    def at(self, t: Scalar) -> Scalar:
        # A clock tick that falls on an edge, give or take rounding, is past it.
        nudged = t * (1 + 4 * float(jnp.finfo(jnp.result_type(float)).eps))
        return self.value(self.piece_at(nudged), t)

    def seen_by_map(self, t0: Scalar, t1: Scalar) -> Scalar:
        """The input of a map's iteration from `t0` to `t1`."""
        return self.at(t0)


def share(integral: Scalar, t0: Scalar, t1: Scalar, otherwise: Scalar) -> Scalar:
    """`integral / (t1 - t0)`, or `otherwise` where float32 can no longer tell the two apart."""
    return jnp.where(t1 > t0, integral / jnp.where(t1 > t0, t1 - t0, 1.0), otherwise)
