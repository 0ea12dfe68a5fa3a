"""Evenly spaced samples, read off steps of any length."""

from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..core.component import Scalar
from ..core.loops import any_cell
from ..core.types import Count, Flag
from ..stepping.recorder import Sample

Reading: TypeAlias = Callable[[Array], Sample]
"""The sample at a time from the start of a step."""


class Samples(eqx.Module):
    """Those of a stretch of time from 0, of which the first `taken` are known."""

    values: Sample
    taken: Count
    spacing: float = eqx.field(static=True)

    @classmethod
    def blank(cls, first: Sample, count: int, spacing: float) -> "Samples":
        values = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), first)
        return cls(values, jnp.zeros((), int), spacing)

    @property
    def _numbers(self) -> Array:
        return jnp.arange(len(self.values.voltage))

    def _is_due(self, number: Count, stop: Scalar) -> Flag:
        is_left = (number >= self.taken) & (number < len(self.values.voltage))
        return is_left & (number.astype(float) * self.spacing < stop)

    def _filled(self, where: Bool[Array, " samples"], new: Sample) -> Sample:
        def fill(new: Array, old: Array) -> Array:
            return jnp.where(where.reshape(-1, *[1] * (old.ndim - 1)), new, old)

        return jax.tree.map(fill, new, self.values)

    def each_within(self, read: Reading, start: Scalar, stop: Scalar) -> "Samples":
        """With those of a step from `start` to `stop`, one by one: most steps hold one or none."""

        def take_next(now: Samples) -> Samples:
            is_due = now._is_due(now.taken, stop)
            new = read(now.taken.astype(float) * self.spacing - start)
            values = now._filled(is_due & (self._numbers == now.taken), new)
            return Samples(values, now.taken + jnp.where(is_due, 1, 0), self.spacing)

        return jax.lax.while_loop(
            lambda now: any_cell(now._is_due(now.taken, stop)), take_next, self
        )

    def all_within(self, read: Reading, start: Scalar, stop: Scalar) -> "Samples":
        """The same in one go, which has a reverse pass but reads at every sample's time."""
        is_due = self._is_due(self._numbers, stop)
        times = jnp.where(is_due, self._numbers.astype(float) * self.spacing - start, 0.0)
        values = self._filled(is_due, jax.vmap(read)(times))
        return Samples(values, self.taken + jnp.sum(is_due, dtype=int), self.spacing)
