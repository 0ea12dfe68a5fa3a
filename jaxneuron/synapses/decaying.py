"""Synapses whose response to a spike decays, linearly or with receptors that saturate."""

from __future__ import annotations

import abc
import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from ..core.component import Parameter, Scalar, is_traced, parameter
from ..core.currents import Decay, Gate, Signals, State
from ..core.errors import InputError
from ..core.numerics import bounded_exp
from .base import AbstractSpikingSynapse, remaining

# The map of Rulkov, Timofeev and Bazhenov (2004): ms per iteration, and `V = 50 x - 15` mV.
RULKOV_TICK, RULKOV_MV_PER_UNIT, RULKOV_MV_AT_ZERO = 0.495, 50.0, -15.0
# The magnesium block of Jahr and Stevens (1990).
_BLOCK_HALF_MM, _BLOCK_PER_MV = 3.57, 0.062


class ExponentialConductance(AbstractSpikingSynapse):
    """A conductance that jumps at each spike and then decays.

        I = g (reversal - V)    tau g' = -g

    A spike adds its weight, in nS, to `g`. `tau` is in ms and `reversal` in mV.
    """

    tau: Parameter = parameter(5.0, "ms", sign="positive")
    reversal: Parameter = parameter(0.0, "mV")

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return {"g": 0.0}

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {"g": Decay.from_tau(0.0, self.tau)}

    def receive(self, state: State, weight: Scalar, v: Scalar) -> State:
        return {"g": state["g"] + weight}

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["g"] * (self.reversal - v)


class DepressingConductance(ExponentialConductance):
    """An `ExponentialConductance` with short-term depression (Abbott et al. 1997).

    A terminal at rest gives the full weight. Each spike takes the share `use` of what it has
    left, which returns with `tau_recovery`.

    Times are in ms, the weight in nS and `reversal` in mV.
    """

    use: Parameter = parameter(0.5, sign="non-negative")
    tau_recovery: Parameter = parameter(500.0, "ms", sign="positive")

    def initial_terminal(self) -> State:
        return {"spent": 0.0, "last_spike": 0.0}

    def release(self, terminal: State, time: Scalar) -> tuple[State, Scalar]:
        recovering = jnp.exp(-jnp.abs(time - terminal["last_spike"]) / self.tau_recovery)
        left = 1 - terminal["spent"] * recovering
        return {"spent": 1 - left * jnp.maximum(1 - self.use, 0.0), "last_spike": time}, left


class ExponentialCurrent(AbstractSpikingSynapse):
    """A current that jumps at each spike and then decays.

        tau I' = -I

    A spike adds its weight, in pA, to `I`; a negative weight inhibits. `tau` is in ms.
    """

    tau: Parameter = parameter(5.0, "ms", sign="positive")

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return {"current": 0.0}

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {"current": Decay.from_tau(0.0, self.tau)}

    def receive(self, state: State, weight: Scalar, v: Scalar) -> State:
        return {"current": state["current"] + weight}

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["current"]


class _AbstractTwoStage(AbstractSpikingSynapse):
    """Two filters in a row; unlike a difference of exponentials, sound when their taus meet."""

    @abc.abstractmethod
    def _stages(self) -> tuple[Scalar, Scalar, Scalar]:
        """Return the time constant of each filter, and the reversal potential."""

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return {"drive": 0.0, "g": 0.0}

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> dict[str, Gate]:
        rise, decay, _ = self._stages()
        return {"drive": Decay.from_tau(0.0, rise), "g": Decay.from_tau(state["drive"], decay)}

    def receive(self, state: State, weight: Scalar, v: Scalar) -> State:
        rise, decay, _ = self._stages()
        # At its peak g equals the drive, which by then has fallen by exp(-peak time / rise).
        excess = rise / decay - 1
        near = jnp.abs(excess) < 1e-3
        safe = jnp.where(near, 1.0, excess)
        fall = jnp.where(near, 1 - excess / 2 + excess**2 / 3, jnp.log1p(safe) / safe)
        return state | {"drive": state["drive"] + weight * math.e**fall}

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        _, _, reversal = self._stages()
        return state["g"] * (reversal - v)


class AlphaConductance(_AbstractTwoStage):
    """A conductance with the shape of an alpha function.

        I = g (reversal - V)    g = weight (t / tau) exp(1 - t / tau)

    `t` is the time since a spike, so `g` peaks at the weight, in nS, after `tau` ms. Spikes add.
    """

    tau: Parameter = parameter(2.0, "ms", sign="positive")
    reversal: Parameter = parameter(0.0, "mV")

    def _stages(self) -> tuple[Scalar, Scalar, Scalar]:
        return self.tau, self.tau, self.reversal


class DoubleExponentialConductance(_AbstractTwoStage):
    """A conductance with separate times of rise and decay.

        I = g (reversal - V)    g = c (exp(-t / tau_decay) - exp(-t / tau_rise))

    `t` is the time in ms since a spike, and `c` makes `g` peak at the weight, in nS. Spikes add.
    """

    tau_rise: Parameter = parameter(0.5, "ms", sign="positive")
    tau_decay: Parameter = parameter(5.0, "ms", sign="positive")
    reversal: Parameter = parameter(0.0, "mV")

    def _stages(self) -> tuple[Scalar, Scalar, Scalar]:
        return self.tau_rise, self.tau_decay, self.reversal


class NMDA(_AbstractTwoStage):
    """A slow conductance under the magnesium block of Jahr and Stevens (1990).

        I = g (reversal - V) / (1 + magnesium exp(-0.062 V) / 3.57)

    `g` is that of a `DoubleExponentialConductance` with `tau_rise` and `tau_decay` in ms, and peaks
    at the weight in nS. `magnesium` is in mM. For receptors that saturate, see `SaturatingNMDA`.
    """

    tau_rise: Parameter = parameter(2.0, "ms", sign="positive")
    tau_decay: Parameter = parameter(100.0, "ms", sign="positive")
    reversal: Parameter = parameter(0.0, "mV")
    magnesium: Parameter = parameter(1.0, "mM", sign="non-negative")

    def _stages(self) -> tuple[Scalar, Scalar, Scalar]:
        return self.tau_rise, self.tau_decay, self.reversal

    def conductance(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["g"] / (1 + self.magnesium / _BLOCK_HALF_MM * bounded_exp(-_BLOCK_PER_MV * v))

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return self.conductance(state, v, signals) * (self.reversal - v)


class RulkovSynapse(AbstractSpikingSynapse):
    """The map synapse `I[n+1] = gamma I[n] - g (x[n] - x_rp) z[n]`, with the weight as `g`.

    `gamma` is the decay in 0.495 ms, and `x` is read from the voltage as `(V + 15) / 50`. The
    defaults are excitatory; `gamma=0.96, x_rp=-1.1` is inhibitory.
    """

    gamma: Parameter = parameter(0.6, sign="positive")
    x_rp: Parameter = parameter(0.0)
    sampled_by_maps: ClassVar[bool] = True

    def initial_state(self, v: Scalar, signals: Signals) -> State:
        return {"current": 0.0}

    def kinetics(self, state: State, v: Scalar, signals: Signals) -> dict[str, Gate]:
        return {"current": Gate(0.0, -jnp.log(self.gamma) / RULKOV_TICK)}

    def receive(self, state: State, weight: Scalar, v: Scalar) -> State:
        x = (v - RULKOV_MV_AT_ZERO) / RULKOV_MV_PER_UNIT
        return {"current": state["current"] - weight * (x - self.x_rp)}

    def current(self, state: State, v: Scalar, signals: Signals) -> Scalar:
        return state["current"]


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
