"""The kinds of synapse: driven by spikes, by the presynaptic voltage, or a plain jump."""

from __future__ import annotations

import abc
from typing import ClassVar

import jax.numpy as jnp

from ..core.component import Scalar
from ..core.currents import AbstractCurrent, Signals, State

# A presynaptic voltage, in mV, at which no synapse releases anything.
_NO_PARTNER = -200.0


def remaining(elapsed: Scalar, tau: Scalar) -> Scalar:
    """Return what a terminal keeps of a spike's effect; nothing if `tau` is 0."""
    return jnp.where(tau > 0, jnp.exp(-elapsed / jnp.where(tau > 0, tau, 1.0)), 0.0)


class AbstractSynapse(AbstractCurrent):
    """A current that comes from another cell."""

    sampled_by_maps: ClassVar[bool] = False
    """Whether a map takes its value as an iteration begins, and not its mean over the iteration."""


class AbstractSpikingSynapse(AbstractSynapse):
    """A synapse that spikes arrive at. Arrivals add, so one state serves all of a cell's inputs.

    A subclass gives `initial_state`, `kinetics` for the time between spikes, `receive` for an
    arrival, and `current`. For short-term plasticity it adds `initial_terminal` and `release`.
    """

    @abc.abstractmethod
    def receive(self, state: State, weight: Scalar, v: Scalar) -> State:
        """Return the state just after spikes of this total weight arrive at a membrane at `v`
        mV."""

    def initial_terminal(self) -> State:
        """Return what each presynaptic terminal remembers, for short-term plasticity."""
        return {}

    def release(self, terminal: State, time: Scalar) -> tuple[State, Scalar]:
        """Return the terminal after a spike at `time` ms, and the factor on that spike's weight."""
        return terminal, 1.0


class AbstractGradedSynapse(AbstractSynapse):
    """A synapse that follows the presynaptic voltage, given as the signal `"presynaptic"`.

    A subclass gives `initial_state` and `kinetics`, which may read `self.presynaptic(v, signals)`,
    and `transmit`, which returns a conductance in nS and its reversal potential in mV.
    """

    @abc.abstractmethod
    def transmit(self, state: State, presynaptic: Scalar) -> tuple[Scalar, Scalar]:
        """Return the conductance in nS, and the voltage in mV that it pulls towards."""

    def presynaptic(self, v: Scalar, signals: Signals) -> Scalar:
        """The presynaptic voltage; with no partner, one that releases nothing."""
        return signals.get("presynaptic", _NO_PARTNER)

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        conductance, reversal = self.transmit(state, self.presynaptic(v, signals))
        return conductance * (reversal - v)


class VoltageJump(AbstractSpikingSynapse):
    """The voltage jumps by the weight, in mV as the cell's read-out shows them.

    A cell whose voltage is held after a spike ignores it. With fixed steps it comes whole, at the
    first step that begins at or after its arrival.
    """

    def receive(self, state: State, weight: Scalar, v: Scalar) -> State:
        # It has no variable of its own: the neuron moves its voltage.
        return state

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return 0.0
