"""Currents given by a formula."""

from __future__ import annotations

import abc
import math

import jax.numpy as jnp
import numpy as np

from ..core.clock import MOST_STEPS, Clock
from ..core.component import Parameter, Scalar, is_traced, parameter
from ..core.errors import InputError
from ..core.types import Count
from .base import AbstractPieces


class _AbstractWindowed(AbstractPieces):
    """A smooth formula that holds from `start` until `stop`, with zero outside."""

    def __check_init__(self) -> None:
        start, stop = self._window()
        if not is_traced((start, stop)) and np.any(stop < start):
            raise InputError(f"{type(self).__name__} stops at {stop} ms, before its start {start}.")

    def _window(self) -> tuple[Scalar, Scalar]:
        return self.start, self.stop  # pyright: ignore[reportAttributeAccessIssue]

    @abc.abstractmethod
    def _formula(self, clock: Clock, elapsed: Scalar) -> Scalar: ...

    def edge(self, piece: Count, clock: Clock) -> Scalar:
        start, stop = self._window()
        return -clock.since(jnp.where(piece == 0, start, jnp.where(piece == 1, stop, jnp.inf)))

    def piece_at(self, clock: Clock) -> Count:
        start, stop = self._window()
        return jnp.where(clock.since(stop) >= 0, 2, jnp.where(clock.since(start) >= 0, 1, 0))

    def value(self, piece: Count, clock: Clock, elapsed: Scalar) -> Scalar:
        return jnp.where(piece == 1, self._formula(clock, elapsed), 0.0)

    def average(self, clock: Clock) -> Scalar:
        def within_step(edge: Scalar) -> Scalar:
            # An edge on a step boundary belongs to exactly one step, and so does its gradient.
            ahead, is_passed = -clock.since(edge), clock.later().since(edge) > 0
            return jnp.where(ahead < 0, 0.0, jnp.where(is_passed, ahead, clock.dt))

        first, last = map(within_step, self._window())
        return (last - first) / clock.dt * self._formula(clock, (first + last) / 2)


class Step(_AbstractWindowed):
    """A constant current that is switched on, and perhaps off again.

    Attributes:
        amplitude: In pA. Like any parameter it may be an array, which makes a batch.
        start: When it begins, in ms.
        stop: When it ends, in ms; by default never.

    Examples:
        >>> jn.Step(50.0, start=1.0, stop=3.0).sample(4.0, 1.0).tolist()
        [0.0, 50.0, 50.0, 0.0]
    """

    amplitude: Parameter = parameter(unit="pA")
    start: Parameter = parameter(0.0, "ms")
    stop: Parameter = parameter(math.inf, "ms", finite=False)

    def _formula(self, clock: Clock, elapsed: Scalar) -> Scalar:
        return self.amplitude


class Ramp(_AbstractWindowed):
    """A current that changes along a straight line, and is zero before and after.

    Attributes:
        amplitude: The pA that it reaches at `stop`.
        start: When it begins, in ms.
        stop: When it ends, in ms.
        initial: The pA at `start`.
    """

    amplitude: Parameter = parameter(unit="pA")
    start: Parameter = parameter(0.0, "ms")
    stop: Parameter = parameter(1000.0, "ms")
    initial: Parameter = parameter(0.0, "pA")

    def _formula(self, clock: Clock, elapsed: Scalar) -> Scalar:
        length = jnp.where(self.stop > self.start, self.stop - self.start, 1.0)
        progress = (clock.since(self.start) + elapsed) / length
        return self.initial + (self.amplitude - self.initial) * progress


class Sine(_AbstractWindowed):
    """The current `amplitude sin(2 pi frequency (t - start) + phase)`.

    Attributes:
        amplitude: In pA.
        frequency: In Hz.
        start: When it begins, in ms.
        stop: When it ends, in ms; by default never.
        phase: At `start`, in radians.
    """

    amplitude: Parameter = parameter(unit="pA")
    frequency: Parameter = parameter(10.0, "Hz")
    start: Parameter = parameter(0.0, "ms")
    stop: Parameter = parameter(math.inf, "ms", finite=False)
    phase: Parameter = parameter(0.0, "rad")

    def _formula(self, clock: Clock, elapsed: Scalar) -> Scalar:
        per_ms = self.frequency / 1000
        in_cycles = Clock(clock.step, clock.dt * per_ms, (clock.origin - self.start) * per_ms)
        cycles = in_cycles.whole_and_fraction().fraction + elapsed * per_ms
        return self.amplitude * jnp.sin(2 * math.pi * cycles + self.phase)


class PulseTrain(AbstractPieces):
    """Square pulses of current at a regular interval.

    Attributes:
        amplitude: In pA.
        width: Of each pulse, in ms.
        period: From the start of one pulse to the next, in ms.
        start: Of the first pulse, in ms.
        count: The number of pulses; by default they never end.
    """

    amplitude: Parameter = parameter(unit="pA")
    width: Parameter = parameter(1.0, "ms", sign="positive")
    period: Parameter = parameter(100.0, "ms", sign="positive")
    start: Parameter = parameter(0.0, "ms")
    count: Parameter = parameter(math.inf, sign="non-negative", finite=False)

    def __check_init__(self) -> None:
        if not is_traced((self.width, self.period)) and np.any(self.width > self.period):
            raise InputError("The pulses of a PulseTrain overlap: width exceeds period.")

    def edge(self, piece: Count, clock: Clock) -> Scalar:
        onset = -clock.after(Clock(piece // 2, self.period, self.start))
        time = onset + jnp.where(piece % 2 == 1, self.width, 0.0)
        return jnp.where((piece // 2).astype(float) < self.count, time, jnp.inf)

    def _position(self, clock: Clock) -> tuple[Count, Scalar]:
        """Return the latest pulse to have started, and the time since it did."""
        cycle, since = clock.in_cycle(self.period, self.start)
        last = jnp.clip(jnp.ceil(self.count) - 1, 0, MOST_STEPS // 2).astype(int)
        pulse = jnp.clip(cycle, 0, last)
        return pulse, since + (cycle - pulse).astype(float) * self.period

    def piece_at(self, clock: Clock) -> Count:
        pulse, since = self._position(clock)
        piece = 2 * pulse + jnp.where(since < self.width, 1, 2)
        return jnp.where(((pulse == 0) & (since < 0)) | (self.count < 1), 0, piece)

    def value(self, piece: Count, clock: Clock, elapsed: Scalar) -> Scalar:
        return jnp.where(piece % 2 == 1, self.amplitude, 0.0)

    def average(self, clock: Clock) -> Scalar:
        (pulse0, since0), (pulse1, since1) = self._position(clock), self._position(clock.later())
        on = (pulse1 - pulse0).astype(float) * self.width + jnp.clip(since1, 0, self.width)
        on = on - jnp.clip(since0, 0, self.width)
        return jnp.where(self.count < 1, 0.0, on / clock.dt * self.amplitude)
