"""The base of neurons that are maps."""

from __future__ import annotations

import abc
from typing import ClassVar, NoReturn

import jax.numpy as jnp

from ..core.component import Scalar
from ..core.currents import State, advanced, merged
from ..core.errors import InputError
from ..core.numerics import as_floats, select
from ..core.types import Flag
from ..stimuli.base import Drive
from .base import REFRACTORY_LEFT, SLIVER, AbstractNeuron
from .coupling import has_cable

SHORT_PERIOD = 0.5
"""In ms. A fit gives a Rulkov cell this period or twice it."""


class AbstractMapNeuron(AbstractNeuron):
    """A neuron that moves in iterations of its own clock, which no solver setting changes.

    Subclass it, declare parameters as fields, and write `tick`, `start`, `update` and `threshold`.
    """

    fires_after_threshold: ClassVar[bool] = False
    """Whether `threshold` turns positive one or two iterations before the spike."""
    refractory_variable: ClassVar[str] = REFRACTORY_LEFT
    has_moving_threshold: ClassVar[bool] = False
    """Whether `update` heeds the currents that shift its threshold."""
    fires_within_iteration: ClassVar[bool] = False
    """Whether it resolves time more finely than its period: it takes the mean of any stimulus over
    an iteration, and its refractory time runs from the moment at which it reached threshold."""

    def __check_init__(self) -> None:
        if has_cable(self):
            raise InputError("A map's iterations are too long for a Cable.")

    @property
    @abc.abstractmethod
    def tick(self) -> Scalar:
        """The length of one iteration in ms, before `time_scale`."""

    @abc.abstractmethod
    def update(self, state: State, current: Scalar) -> tuple[State, Flag]:
        """Return the model's own variables one iteration on, and whether this iteration is a
        spike."""

    @property
    def period(self) -> Scalar:
        """The length of one iteration in ms."""
        return self.tick * self.time_scale

    def vector_field(self, *_: object, **__: object) -> NoReturn:
        raise InputError(f"A {type(self).__name__} is a map, and so has no vector field.")

    def initial_state(self, holding: Scalar | None = None) -> State:
        return as_floats({self.refractory_variable: 0.0}) | super().initial_state(holding)

    def forced_spike(self, state: State) -> State:
        return super().forced_spike(state) | {self.refractory_variable: self.left_after_spike}

    def is_held(self, state: State, is_refractory: Flag | bool) -> Flag | bool:
        return self.resets and state[self.refractory_variable] > SLIVER * self.period

    @property
    def left_after_spike(self) -> Scalar:
        # A spike is dated to the start of its iteration, which so uses up some refractory time.
        return jnp.maximum(self.refractory - self.period, 0.0)

    def _spike_delay(self, after: State) -> Scalar:
        """Return the ms from the start of an iteration to its spike, given the state after it."""
        if not self.fires_within_iteration:
            return 0.0
        return self.period - self.refractory + after[self.refractory_variable]

    def iterate(self, state: State, drive: Drive) -> tuple[State, Flag]:
        means = self.synaptic_means(state, drive, self.period)
        sampled = [n for n, c in self.synapses.items() if getattr(c, "sampled_by_maps", False)]
        felt = merged(state, {name: part for name, part in means.items() if name not in sampled})
        own, fired = self.update_under(felt, drive)
        if not self.has_moving_threshold and self.threshold_shift(state) is not None:
            raise InputError(f"The threshold of a {type(self).__name__} cannot be moved.")
        after = advanced(self.kinetics(felt, drive), state, self.period) | own
        followers = {name: after[name] for name in self.spike_followers}
        return as_floats(after | select(fired, self.triggered(after), followers)), fired

    def update_under(self, state: State, drive: Drive) -> tuple[State, Flag]:
        """Call `update` with the input converted, and add the refractory time that it lacks."""
        own, fired = self.update(state, self.received(state, drive))
        left = state[self.refractory_variable]
        is_refractory = left > SLIVER * self.period
        own = select(is_refractory, self.while_refractory(state, own, fired), own)
        fired = fired & ~is_refractory
        left = jnp.where(fired, self.left_after_spike, jnp.maximum(left - self.period, 0.0))
        return own | {self.refractory_variable: left}, fired

    def while_refractory(self, before: State, after: State, fired: Flag) -> State:
        """Hold the voltage of a map with a reset, and take back an iteration that would fire."""
        if not self.resets:
            return after
        return select(fired, {name: before[name] for name in after}, after | {"v": before["v"]})


def short_or_long(model: AbstractMapNeuron, place: Scalar) -> Scalar:
    """Return the time scale that gives `SHORT_PERIOD` below a `place` of a half, else twice it."""
    return jnp.where(place < 0.5, SHORT_PERIOD, 2 * SHORT_PERIOD) / model.tick
