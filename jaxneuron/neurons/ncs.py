"""The cell of the NeoCortical Simulator, version 5."""

from __future__ import annotations

from typing import ClassVar

import jax
import jax.numpy as jnp

from ..channels.ncs import NANOMOLAR_PER_MILLIMOLAR
from ..core.component import Parameter, Scalar, parameter
from ..core.currents import Signals, State, all_kinetics, total_current
from ..core.numerics import select
from ..core.search import REST_LEEWAY, Range, Scales, around
from ..core.signals import shared_signals
from ..core.types import Flag
from .maps import AbstractMapNeuron

# NCS lets no voltage fall below this.
_FLOOR_MV = -80.0
# A fit takes the capacitance and the conductances to be right within this factor.
_SIZE_FACTOR = 5.0
_TEMPLATE = (
    -38, -35, -30, -20, -7, 15, 30, 20, 7, -8, -16, -22, -28, -33, -37, -40, -43, -45, -47, -49, -50
)  # fmt: skip


class NCSCell(AbstractMapNeuron):
    """A leaky membrane with channels, a threshold, a spike template and calcium.

    It ticks every `dt` ms as NCS does, which makes it a map: calcium decays; gates take an Euler
    step; the voltage plays its template or takes an Euler step with the new gates.

    Attributes:
        g_rest: The leak `1 / R_MEMBRANE` towards `v_rest`.
        g_leak: A second leak, towards `leak_reversal`.
        template: The voltages played from the tick of a spike on, one per tick.
        calcium_tau: 0 means that calcium never decays.
        capacitance: In pF.
        v_threshold: The cell fires when its voltage reaches this, in mV.
        calcium_initial: The calcium at the start, in nM.
        calcium_increment: What each spike adds to it.
    """

    capacitance: Parameter = parameter(75.0, "pF", sign="positive")
    g_rest: Parameter = parameter(5.0, "nS", sign="positive")
    v_rest: Parameter = parameter(-60.0, "mV")
    g_leak: Parameter = parameter(0.0, "nS", sign="non-negative")
    leak_reversal: Parameter = parameter(0.0, "mV")
    v_threshold: Parameter = parameter(-40.0, "mV")
    template: Parameter = parameter(_TEMPLATE, "mV", ndim=1)
    calcium_initial: Parameter = parameter(0.0, "nM", sign="non-negative")
    calcium_increment: Parameter = parameter(0.0, "nM")
    calcium_tau: Parameter = parameter(0.0, "ms", sign="non-negative")
    dt: Parameter = parameter(0.1, "ms", sign="positive")
    owns_channels: ClassVar[bool] = True

    @property
    def tick(self) -> Scalar:
        return self.dt

    def start(self, current: Scalar) -> State:
        """NCS's stated start, whatever the input."""
        signals = {"calcium": self.calcium_initial / NANOMOLAR_PER_MILLIMOLAR}
        state: State = {"v": self.v_rest, "calcium": self.calcium_initial, "unplayed": 0.0}
        for name, channel in self.channels.items():
            steady = channel.initial_state(self.v_rest, signals)
            state[name] = {g: getattr(channel, f"{g}_initial", x) for g, x in steady.items()}
        return state

    def signals(self, state: State) -> Signals:
        given = {"calcium": state["calcium"] / NANOMOLAR_PER_MILLIMOLAR}
        return shared_signals(self.channels, state, state["v"], given)

    def update(self, state: State, current: Scalar) -> tuple[State, Flag]:
        v, template = state["v"], jnp.asarray(self.template)
        tau = jnp.where(self.calcium_tau > 0, self.calcium_tau, jnp.inf)
        calcium = state["calcium"] * jnp.clip(1 - self.dt / tau, 0.0, 1.0)
        signals = self.signals(state | {"calcium": calcium})
        gates = {
            name: {
                gate: jnp.clip(
                    state[name][gate] + self.dt * rule.derivative(state[name][gate]), 0, 1
                )
                for gate, rule in kinetics.items()
            }
            for name, kinetics in all_kinetics(self.channels, state, v, signals).items()
        }
        leaks = self.g_rest * (self.v_rest - v) + self.g_leak * (self.leak_reversal - v)
        total = leaks + total_current(self.channels, gates, v, signals) + current
        free = jnp.maximum(v + self.dt * total / self.capacitance, _FLOOR_MV)
        unplayed = jax.lax.stop_gradient(state["unplayed"])
        playing = unplayed > 0
        fired = ~playing & (free >= self.v_threshold)
        played = template[jnp.where(playing, len(template) - unplayed, 0).astype(int)]
        return gates | {
            "v": jnp.where(playing | fired, played, free),
            "calcium": calcium + jnp.where(fired, self.calcium_increment, 0.0),
            "unplayed": jnp.where(fired, len(template) - 1.0, jnp.maximum(unplayed - 1, 0.0)),
        }, fired

    def while_refractory(self, before: State, after: State, fired: Flag) -> State:
        # The template plays to its end, and the voltage then waits there.
        waiting = {"v": before["v"], "unplayed": 0.0}
        waiting["calcium"] = after["calcium"] - jnp.where(fired, self.calcium_increment, 0.0)
        return select(before["unplayed"] > 0, after, after | waiting)

    def threshold(self, state: State) -> Scalar:
        return state["v"] - self.v_threshold

    def forced_spike(self, state: State) -> State:
        return super().forced_spike(state) | {
            "v": jnp.asarray(self.template)[0],
            "calcium": state["calcium"] + self.calcium_increment,
            "unplayed": len(self.template) - 1.0,
        }

    def search_space(self, scales: Scales) -> dict[str, Range]:
        # The cell is already in real units, and its tick is no property of the neuron.
        sizes = {"capacitance": self.capacitance, "g_rest": self.g_rest}
        sizes |= {f"{name}.g": getattr(part, "g", 0.0) for name, part in self.channels.items()}
        threshold = float(self.v_threshold)
        return {
            **{name: around(float(x), _SIZE_FACTOR, True) for name, x in sizes.items() if x > 0},
            "v_rest": scales.near_rest(),
            "v_threshold": Range(threshold - REST_LEEWAY, threshold + REST_LEEWAY),
        }
