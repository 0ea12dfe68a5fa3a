"""Time as a whole number of steps, so that float32 still resolves a step after a day.

A float32 that holds an hour in ms is exact only to 0.25 ms. So nothing that moves a cell reads
the time of day: it asks a `Clock` how long ago something happened, or where a step lies on another
grid. Those answers are small numbers, and are worked out from the step's number without rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .checks import ROUNDING
from .compiler import fusion_barrier
from .component import Scalar
from .types import Count

MOST_STEPS = 2**31 - 2**25
"""The most that a clock counts to. It leaves some room below the largest 32-bit integer."""
# Keeps 12 of a float32's 24 bits, so that the product of two such numbers is exact.
_LEADING_BITS = np.uint32(0xFFFFF000)
# In steps. However late in a run, no more than this is put down to rounding.
_MOST_ROUNDING = 0.1


class Place(NamedTuple):
    """A moment on a grid: `fraction` of the way through the interval numbered `number`."""

    number: Count
    fraction: Scalar

    def past_rounding(self) -> "Place":
        """Return the same moment, counted in the next interval if only rounding keeps it out."""
        is_next = self.fraction + rounding_of(self.number) >= 1
        return Place(self.number + jnp.where(is_next, 1, 0), self.fraction - is_next.astype(float))


def rounding_of(number: Count) -> Float[Array, ""]:
    """Return how many steps two times can differ by at step `number`, and be meant as the same."""
    relative = 4 * float(jnp.finfo(jnp.result_type(float)).eps)
    return jnp.minimum(relative * jnp.abs(number).astype(float), _MOST_ROUNDING) + ROUNDING


def _leading(value: Scalar) -> Scalar:
    if isinstance(value, float):
        return float((np.float32(value).view(np.uint32) & _LEADING_BITS).view(np.float32))
    bits = jax.lax.stop_gradient(jnp.asarray(value, jnp.float32)).view(jnp.uint32)
    return (bits & _LEADING_BITS).view(jnp.float32)


def _floor(value: Scalar) -> Float[Array, ""]:
    """Round down once, so that a whole number and its remainder agree.

    XLA repeats shared arithmetic for each result, and may round it differently each time. A time
    that lies on a grid would then get the number of one interval and the remainder of the next.
    """
    return fusion_barrier(jnp.floor(jax.lax.stop_gradient(value)))


def _count(whole: Float[Array, ""]) -> Count:
    return jnp.clip(whole, -MOST_STEPS, MOST_STEPS).astype(int)


class Clock(NamedTuple):
    """Step number `step` of a grid with steps of `dt` ms, whose step 0 starts at `origin` ms."""

    step: Count
    dt: Scalar
    origin: Scalar = 0.0

    @classmethod
    def at(cls, time: Scalar = 0.0) -> "Clock":
        """Return a clock that starts at `time` ms, for asking about that one moment."""
        return cls(jnp.zeros((), jnp.int32), 0.0, time)

    @property
    def start(self) -> Scalar:
        """The time in ms at which the step starts, rounded. It is for reporting."""
        return self.origin + self.step.astype(float) * self.dt

    @property
    def stop(self) -> Scalar:
        return self.later().start

    def later(self) -> "Clock":
        """Return the next step."""
        return self._replace(step=self.step + 1)

    def past_rounding(self) -> "Clock":
        """Return a clock just late enough to be past an edge that is meant to be at its start."""
        return self._replace(origin=self.origin + rounding_of(self.step) * self.dt)

    def _start_in_two(self) -> tuple[Scalar, Scalar]:
        """Return `start` as a large and a small float, whose sum has 35 exact bits or more."""
        if jnp.result_type(float) == jnp.float64:
            return self.start, 0.0
        steps, dt = jnp.asarray(_leading(self.step.astype(float))), _leading(self.dt)
        other_steps = (self.step - steps.astype(int)).astype(float)
        large, small = steps * dt, steps * (self.dt - dt) + other_steps * self.dt
        if isinstance(self.origin, float) and self.origin == 0:
            return large, small
        # Knuth's two-sum recovers what adding the origin rounds away.
        total = large + self.origin
        added = total - large
        return total, small + ((large - (total - added)) + (self.origin - added))

    def since(self, time: Scalar) -> Scalar:
        """Return the ms from `time` to the start of the step."""
        large, small = self._start_in_two()
        return (large - time) + small

    def after(self, other: "Clock") -> Scalar:
        """Return the ms from the start of the `other` clock's step to the start of this one's."""
        (large, small), (their_large, their_small) = self._start_in_two(), other._start_in_two()
        return (large - their_large) + (small - their_small)

    def whole_and_fraction(self) -> Place:
        """Return `start` as a whole number and what is left over."""
        large, small = self._start_in_two()
        whole = _floor(large)
        rest = (large - whole) + small
        carried = _floor(rest)
        return Place(_count(whole) + _count(carried), rest - carried)

    def on_grid(self, dt: Scalar, origin: Scalar = 0.0) -> Place:
        """Return where the step starts on another grid.

        It goes by the ratio of the two steps, so grids that coincide do so for ever, even though
        float32 holds neither step exactly.
        """
        ratio = self.dt / dt
        return Clock(self.step, ratio, (self.origin - origin) / dt).whole_and_fraction()

    def steps_past(self, other: "Clock") -> Scalar:
        """Return how many of the `other` clock's steps lie between its start and this one's."""
        number, fraction = self.on_grid(other.dt, other.origin)
        return (number - other.step).astype(float) + fraction

    def in_cycle(self, period: Scalar, first: Scalar = 0.0) -> tuple[Count, Scalar]:
        """Return the whole periods from `first` ms to the start of the step, and the ms left."""
        roughly = _count(_floor(self.since(first) / period))
        rest = self.after(Clock(roughly, period, first))
        further = _count(_floor(rest / period))
        return roughly + further, rest - further.astype(float) * period
