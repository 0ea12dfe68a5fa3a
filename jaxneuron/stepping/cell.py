"""What a step works on: a cell's whole state, and the spikes found so far."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, UInt32

from ..core.clock import Clock
from ..core.component import Scalar
from ..core.currents import State
from ..core.types import Flag


class Cell(NamedTuple):
    """Everything about a cell that its future depends on. What it has no use for is `None`."""

    state: State
    refractory_left: Scalar | None = None
    """In ms. A map keeps its own among its variables."""
    condition: Scalar | None = None
    """Without a reset: the spike condition at the end of the last step."""
    clock: Clock | None = None
    """A map's next iteration."""
    earlier: State | None = None
    """A map's previous state, kept when its latest iteration ends after the current step."""
    noise: tuple[Scalar, ...] = ()
    """The present sample of each noise that is drawn as the run goes."""
    key: UInt32[Array, " 2"] | None = None
    """The source of a stochastic cell's random numbers."""


class SpikeBin(NamedTuple):
    """Room for two spike times; far cheaper to add to in every step than a growing list."""

    first: Float[Array, "..."]
    second: Float[Array, "..."]
    """Minus infinity once a third has come."""

    @classmethod
    def empty(cls) -> "SpikeBin":
        return cls(jnp.asarray(jnp.inf, float), jnp.asarray(jnp.inf, float))

    @property
    def total(self) -> Float[Array, "..."]:
        """The number of spikes, up to three."""
        taken = (self.first < jnp.inf, self.second < jnp.inf, self.is_overfull)
        return jnp.sum(jnp.stack(taken), axis=0, dtype=float)

    @property
    def is_overfull(self) -> Flag:
        return self.second == -jnp.inf

    def add(self, fired: Flag, time: Scalar) -> "SpikeBin":
        vacant = self.first == jnp.inf
        later = jnp.where(self.second == jnp.inf, time, -jnp.inf)
        return SpikeBin(
            jnp.where(fired & vacant, time, self.first),
            jnp.where(fired & ~vacant, later, self.second),
        )
