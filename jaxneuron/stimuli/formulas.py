"""Currents given by a formula."""

import abc
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..core.component import Parameter, Scalar, is_traced, parameter
from ..core.errors import InputError
from .base import AbstractPieces, share


class _AbstractWindowed(AbstractPieces):
    """A smooth formula that holds from `start` until `stop`, with zero outside."""

    def __check_init__(self) -> None:
        start, stop = self._window()
        if not is_traced((start, stop)) and np.any(stop < start):
            raise InputError(f"{type(self).__name__} stops at {stop} ms, before its start {start}.")

    def _window(self) -> tuple[Scalar, Scalar]:
        return self.start, self.stop  # pyright: ignore[reportAttributeAccessIssue]

    @abc.abstractmethod
    def _formula(self, t: Scalar) -> Scalar: ...

    def edge(self, piece: Int[Array, ""]) -> Scalar:
        start, stop = self._window()
        return jnp.where(piece == 0, start, jnp.where(piece == 1, stop, jnp.inf))

    def piece_at(self, t: Scalar) -> Int[Array, ""]:
        start, stop = self._window()
        return jnp.where(t >= stop, 2, jnp.where(t >= start, 1, 0))

    def value(self, piece: Int[Array, ""], t: Scalar) -> Scalar:
        return jnp.where(piece == 1, self._formula(t), 0.0)

    def average(self, t0: Scalar, t1: Scalar) -> Scalar:
        # An edge on a step boundary belongs to exactly one step, and so does its gradient.
        first, last = (
            jnp.where(edge < t0, t0, jnp.where(edge < t1, edge, t1)) for edge in self._window()
        )
        covered = share(last - first, t0, t1, jnp.where(self.piece_at(t0) == 1, 1.0, 0.0))
        return covered * self._formula((first + last) / 2)


class Step(_AbstractWindowed):
    """`amplitude` pA from `start` until `stop` ms."""

    amplitude: Parameter = parameter(unit="pA")
    start: Parameter = parameter(0.0, "ms")
    stop: Parameter = parameter(math.inf, "ms", finite=False)

    def _formula(self, t: Scalar) -> Scalar:
        return self.amplitude


class Ramp(_AbstractWindowed):
    """A straight line from `initial` pA at `start` to `amplitude` pA at `stop` ms."""

    amplitude: Parameter = parameter(unit="pA")
    start: Parameter = parameter(0.0, "ms")
    stop: Parameter = parameter(1000.0, "ms")
    initial: Parameter = parameter(0.0, "pA")

    def _formula(self, t: Scalar) -> Scalar:
        progress = share(t - self.start, self.start, self.stop, 0.0)
        return self.initial + (self.amplitude - self.initial) * progress


class Sine(_AbstractWindowed):
    """`amplitude sin(2 pi frequency (t - start) + phase)` pA, with `frequency` in Hz."""

    amplitude: Parameter = parameter(unit="pA")
    frequency: Parameter = parameter(10.0, "Hz")
    start: Parameter = parameter(0.0, "ms")
    stop: Parameter = parameter(math.inf, "ms", finite=False)
    phase: Parameter = parameter(0.0, "rad")

    def _formula(self, t: Scalar) -> Scalar:
        cycles = self.frequency * (t - self.start) / 1000
        return self.amplitude * jnp.sin(2 * math.pi * cycles + self.phase)


class PulseTrain(AbstractPieces):
    """`count` pulses of `amplitude` pA and `width` ms, one every `period` ms from `start`."""

    amplitude: Parameter = parameter(unit="pA")
    width: Parameter = parameter(1.0, "ms", sign="positive")
    period: Parameter = parameter(100.0, "ms", sign="positive")
    start: Parameter = parameter(0.0, "ms")
    count: Parameter = parameter(math.inf, sign="non-negative", finite=False)

    def __check_init__(self) -> None:
        if not is_traced((self.width, self.period)) and np.any(self.width > self.period):
            raise InputError("The pulses of a PulseTrain overlap: width exceeds period.")

    def edge(self, piece: Int[Array, ""]) -> Scalar:
        pulse = (piece // 2).astype(float)
        time = self.start + pulse * self.period + jnp.where(piece % 2 == 1, self.width, 0.0)
        return jnp.where(pulse < self.count, time, jnp.inf)

    def _position(self, t: Scalar) -> tuple[Scalar, Scalar]:
        """The latest pulse to have started, and the time since it did."""
        pulse = jnp.floor((t - self.start) / self.period)
        pulse = jnp.clip(pulse, 0, jnp.maximum(self.count - 1, 0))
        return pulse, t - self.start - pulse * self.period

    def piece_at(self, t: Scalar) -> Int[Array, ""]:
        pulse, since = self._position(t)
        piece = 2 * jnp.asarray(pulse).astype(int) + jnp.where(since < self.width, 1, 2)
        return jnp.where((since < 0) | (self.count < 1), 0, piece)

    def value(self, piece: Int[Array, ""], t: Scalar) -> Scalar:
        return jnp.where(piece % 2 == 1, self.amplitude, 0.0)

    def average(self, t0: Scalar, t1: Scalar) -> Scalar:
        (pulse0, since0), (pulse1, since1) = self._position(t0), self._position(t1)
        on = (pulse1 - pulse0) * self.width + jnp.clip(since1, 0, self.width)
        on = on - jnp.clip(since0, 0, self.width)
        return jnp.where(self.count < 1, 0.0, share(on * self.amplitude, t0, t1, self.at(t0)))
