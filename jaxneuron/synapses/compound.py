"""A synapse of several receptors, which can stand for most that other simulators have."""

from __future__ import annotations

import dataclasses

import jax.numpy as jnp
import numpy as np

from ..core.component import Component, Parameter, Scalar, is_traced, parameter
from ..core.currents import Decay, Gate, Signals, State
from ..core.errors import InputError
from ..core.numerics import bounded_exp
from .base import AbstractSpikingSynapse
from .short_term import AbstractTsodyksMarkram


class Receptor(Component):
    """One component of a `CompoundSynapse`. A spike of weight `w` gives the current

        I = w scale (exp(-t / tau_decay) - exp(-t / tau_rise)) B(V) (reversal - V)
        B(V) = 1 / (1 + exp(-(V - v_half) / v_slope))

    Without `tau_rise` the conductance jumps. Without `v_half` there is no magnesium block `B`.
    """

    scale: Parameter = parameter(1.0, sign="non-negative")
    tau_rise: Parameter = parameter(None, "ms", sign="positive")
    tau_decay: Parameter = parameter(5.0, "ms", sign="positive")
    reversal: Parameter = parameter(0.0, "mV")
    v_half: Parameter = parameter(None, "mV")
    v_slope: Parameter = parameter(None, "mV", sign="positive")

    def __check_init__(self) -> None:
        if (self.v_half is None) != (self.v_slope is None):
            raise InputError("A Receptor's block needs both v_half and v_slope.")
        if not is_traced(self) and np.any(self.taus.get("rise", 0.0) >= self.tau_decay):
            raise InputError("A Receptor's tau_rise must be shorter than its tau_decay.")

    @property
    def taus(self) -> dict[str, Parameter]:
        """The time constant of each exponential, by the name of its variable."""
        rise = {} if self.tau_rise is None else {"rise": self.tau_rise}
        return {"decay": self.tau_decay} | rise

    @property
    def area(self) -> Scalar:
        """The integral of the conductance after a spike of unit weight, in ms, without a block."""
        return self.scale * (self.tau_decay - self.taus.get("rise", 0.0))

    def opened(self, state: State) -> Scalar:
        """Return the conductance in nS, before any block."""
        return self.scale * (state["decay"] - state.get("rise", 0.0))

    def unblocked(self, v: Scalar) -> Scalar:
        if self.v_half is None:
            return 1.0
        return jnp.reciprocal(1 + bounded_exp((self.v_half - v) * (1 / self.v_slope)))


class CompoundSynapse(AbstractSpikingSynapse):
    """Receptors that one spike opens together, such as AMPA and NMDA. The weight is in nS.

    A fit makes one for each kind of synapse that a NEURON script hands over. Its variables are
    plain exponentials, so a step of any length is exact.

    Attributes:
        receptors: Each `Receptor`, by name.

    Examples:
        >>> fast = jn.synapses.Receptor(tau_decay=2.0)
        >>> slow = jn.synapses.Receptor(0.5, 2.0, 60.0, v_half=-20.0, v_slope=16.0)
        >>> both = jn.synapses.CompoundSynapse(receptors={"ampa": fast, "nmda": slow})
        >>> cell, spike = jn.LIF(currents={"both": both}), jn.SpikeTrain([5.0], 300.0, to="both")
        >>> bool(jn.simulate(cell, spike, 50.0, dt=0.1).spike_count > 0)
        True
    """

    receptors: dict[str, Receptor] = dataclasses.field(default_factory=lambda: {"1": Receptor()})

    def __check_init__(self) -> None:
        parts = self.receptors.values() if isinstance(self.receptors, dict) else [None]
        if not parts or not all(isinstance(part, Receptor) for part in parts):
            raise InputError('receptors must be a dictionary, such as {"ampa": Receptor()}.')

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return {name: dict.fromkeys(part.taus, 0.0) for name, part in self.receptors.items()}

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> dict[str, dict[str, Gate]]:
        return {
            name: {key: Decay.from_tau(0.0, tau) for key, tau in part.taus.items()}
            for name, part in self.receptors.items()
        }

    def receive(self, state: State, weight: Scalar, v: Scalar) -> State:
        return {name: {key: x + weight for key, x in own.items()} for name, own in state.items()}

    def conductances(self, state: State, v: Scalar) -> list[tuple[Scalar, Scalar]]:
        """Return each receptor's conductance in nS, with its reversal potential."""
        return [
            (part.opened(state[name]) * part.unblocked(v), part.reversal)
            for name, part in self.receptors.items()
        ]

    def conductance(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return sum(g for g, _ in self.conductances(state, v))

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return sum(g * (reversal - v) for g, reversal in self.conductances(state, v))


class TsodyksMarkramCompound(AbstractTsodyksMarkram, CompoundSynapse):
    """A `CompoundSynapse` whose weight each spike multiplies by `u * R`.

    `u` and `R` facilitate and depress as in a `TsodyksMarkramConductance`, with the same `use`,
    `tau_facilitation` and `tau_recovery`.
    """
