"""An NMDA synapse whose receptors saturate."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np

from ..core.component import Parameter, Scalar, is_traced, parameter
from ..core.currents import Decay, Gate, Signals, State
from ..core.errors import InputError
from .base import remaining
from .decaying import NMDA

# With the usual `opening * tau_rise` of 1, the series below is exact to float64 by this term.
_TERMS = 24


class SaturatingNMDA(NMDA):
    """The NMDA synapse of Wang (2002), in which each terminal's receptors saturate.

    A terminal's open fraction follows `s' = -s / tau_decay + opening x (1 - s)`, where `x` jumps by
    1 at a spike and decays with `tau_rise`. The conductance is the sum of `weight * s`, under the
    magnesium block of `NMDA`.

    Each spike adds what those equations leave once `x` has decayed, as in Skaar, Haug and Plesser
    (2025), and rises to that with `tau_rise`. So one state serves all of a cell's terminals. It is
    exact from a few `tau_rise` after a spike, for spikes that are at least that far apart.

    Attributes:
        opening: Per ms.
        reversal: In mV.
    """

    opening: Parameter = parameter(0.5, "1/ms", sign="positive")

    def __check_init__(self) -> None:
        if not is_traced(self) and np.any(self.tau_rise >= self.tau_decay):
            raise InputError("A SaturatingNMDA's tau_rise must be shorter than its tau_decay.")

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> dict[str, Gate]:
        # With this gain, `g` tends to what `drive` was given times `exp(-t / tau_decay)`.
        gain = self.tau_decay / self.tau_rise - 1
        rise = Decay.from_tau(0.0, self.tau_rise)
        return {"drive": rise, "g": Decay.from_tau(gain * state["drive"], self.tau_decay)}

    def receive(self, state: State, weight: Scalar, v: Scalar) -> State:
        return state | {"drive": state["drive"] + weight}

    def initial_terminal(self) -> State:
        return {"open": 0.0, "last_spike": 0.0}

    def release(self, terminal: State, time: Scalar) -> tuple[State, Scalar]:
        dose, ratio = self.opening * self.tau_rise, self.tau_rise / self.tau_decay
        # What a terminal at rest opens: `dose^ratio` times a lower incomplete gamma function.
        term, from_rest = jnp.exp(-dose), 0.0
        for k in range(1, _TERMS):
            term = term * dose / (k - ratio)
            from_rest += term
        before = terminal["open"] * remaining(
            jnp.abs(time - terminal["last_spike"]), self.tau_decay
        )
        after = from_rest + jnp.exp(-dose) * before
        return {"open": after, "last_spike": time}, after - before
