"""The generalised integrate-and-fire cell (Mensi et al. 2012; Pozzorini et al. 2015)."""

from __future__ import annotations

import dataclasses
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ..channels.learned import LearnedCurrent
from ..core.component import Parameter, Scalar, is_traced, parameter
from ..core.currents import State, total_current
from ..core.errors import InputError
from ..core.numerics import stable_root, value_and_slope
from ..core.search import Range, Scales
from ..core.signals import shared_signals, steady_state
from ..core.types import Flag
from ..stimuli.base import Drive
from .base import REFRACTORY_LEFT, SINCE_ITERATION, SLIVER
from .maps import AbstractMapNeuron

HAZARD_AT_THRESHOLD = 1e-3
"""Per ms: 1 Hz, as in the papers and in NEST."""
MV_PER_MEGOHM_PICOAMPERE = 1e-3
# The search for rest starts this far below threshold, and takes strides of this size (mV).
_BELOW_THRESHOLD, _STRIDE = 40.0, 4.0
# A fit may put any potential this many mV from the cell's rest. The leak's reversal stands in for
# currents that the model lacks, so it can lie far off.
_VOLTAGE_REACH = 100.0
# In MOhm: more than any patch or sharp electrode leaves uncompensated.
_MOST_RESISTANCE = 200.0
# A threshold moved by this many mV is always passed, or never.
_OUT_OF_REACH = 1e9


class GIF(AbstractMapNeuron):
    """`C V' = g_leak (v_rest - V) + I`, firing at the rate `exp((V - V_T) / delta_v)` Hz.

    `V_T` is `v_threshold` plus what its currents add. Give it `SpikeTriggered` currents for the
    classic form, or a `LearnedCurrent`. It is a map: the leak is exact, and everything else is
    taken once in `dt` ms.

    Attributes:
        delta_v: The softness of the threshold. Without it the cell fires when `V` reaches `V_T`.
        prediction_rate: Without its noise, the cell fires where its rate would reach this.
        prediction_memory: If given, the rates of earlier iterations since the last spike count
            towards that, fading with this time constant. A long, weak input then fires it too.
        softness: What `without_noise` keeps of `delta_v`, for a cell with such a memory.
        v_peak: If given, the cell also fires here, whatever its threshold.
        v_floor: If given, the cell never fires below this.
        v_start: If given, a run starts at the rest that the cell reaches from here. Otherwise it
            starts at the lowest, where there are several.
        reset_resistance: If given, the input moves the reset by this much.
        electrode: If given, injected current adds this much to the voltage of a trace.
        spike_shape: If given, a trace shows these voltages, spread over the refractory time.
        capacitance: The `C` above, in pF.
        v_reset: The voltage after a spike, in mV.
    """

    capacitance: Parameter = parameter(200.0, "pF", sign="positive")
    g_leak: Parameter = parameter(10.0, "nS", sign="positive")
    v_rest: Parameter = parameter(-70.0, "mV")
    v_threshold: Parameter = parameter(-52.0, "mV")
    v_reset: Parameter = parameter(-55.0, "mV")
    delta_v: Parameter = parameter(None, "mV", sign="positive")
    prediction_rate: Parameter = parameter(50.0, "Hz", sign="positive")
    dt: Parameter = parameter(0.5, "ms", sign="positive")
    v_peak: Parameter = parameter(None, "mV")
    reset_resistance: Parameter = parameter(None, "MOhm", sign="non-negative")
    electrode: Parameter = parameter(None, "MOhm")
    spike_shape: Parameter = parameter(None, "mV", ndim=1)
    v_floor: Parameter = parameter(None, "mV")
    prediction_memory: Parameter = parameter(None, "ms", sign="positive")
    softness: Parameter = parameter(None, "mV", sign="positive")
    v_start: Parameter = parameter(None, "mV")
    has_moving_threshold: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if any(part._is_stochastic for part in self.currents.values()):
            raise InputError("A GIF has noise of its own, and takes no noisy channel.")
        if self.softness is not None and self.prediction_memory is None:
            raise InputError("A GIF's softness does nothing without a prediction_memory.")

    @property
    def is_stochastic(self) -> bool:
        return self.delta_v is not None

    @property
    def tick(self) -> Scalar:
        return self.dt

    @property
    def response(self) -> Scalar:
        """The mV by which 1 pA moves the voltage in one iteration."""
        return -jnp.expm1(-self.dt * self.g_leak / self.capacitance) / self.g_leak

    def start(self, current: Scalar) -> State:
        def total(v: Scalar) -> Scalar:
            seen = self.voltage({"v": v})
            state = steady_state(self.channels, seen)
            signals = shared_signals(self.channels, state, seen)
            own = self.gain * total_current(self.channels, state, seen, signals)
            return self.g_leak * (self.v_rest - v) + own + current

        lowest = jnp.minimum(self.v_reset, self.v_threshold) - _BELOW_THRESHOLD
        v = stable_root(total, lowest if self.v_start is None else self.v_start, _STRIDE)
        state = {"v": v} | steady_state(self.currents, self.voltage({"v": v}))
        noise_free = self.without_noise()
        return {"v": jnp.where(noise_free.past_threshold(state) < 0, v, self.v_reset), "noise": 0.0}

    def threshold(self, state: State) -> Scalar:
        return state["v"] - self.v_threshold

    def reset(self, state: State) -> State:
        return {"v": self.v_reset}

    def log_hazard(self, state: State) -> Scalar:
        """Return the logarithm of the hazard of firing in this iteration."""
        return self.past_threshold(state) / self.delta_v + self._log_hazard_at_threshold

    @property
    def _log_hazard_at_threshold(self) -> Scalar:
        return jnp.log(HAZARD_AT_THRESHOLD * self.period)

    def randomised(self, state: State, key: PRNGKeyArray, dt: Scalar) -> State:
        # Firing with the chance 1 - exp(-hazard) is the hazard passing an exponential draw.
        draw = jax.random.exponential(key, dtype=jnp.float32) + jnp.finfo(jnp.float32).tiny
        return {"noise": self.delta_v * (jnp.log(draw) - self._log_hazard_at_threshold)}

    def without_noise(self) -> Self:
        if self.delta_v is None:
            return self
        log = jnp.log if is_traced(self.prediction_rate) else np.log
        shift = self.delta_v * log(self.prediction_rate / 1000 / HAZARD_AT_THRESHOLD)
        softness = None if self.prediction_memory is None else self.delta_v
        return dataclasses.replace(
            self, v_threshold=self.v_threshold + shift, delta_v=None, softness=softness
        )

    def _lowered(self, noise: Scalar, past_threshold: Scalar) -> Scalar:
        """Return the `noise` of the next iteration: the threshold falls by the rate that has
        added up."""
        missing = jnp.exp(noise / self.softness)
        missing -= jnp.exp(jnp.minimum(past_threshold, noise) / self.softness)
        kept = jnp.exp(-self.period / self.prediction_memory)
        return self.softness * jnp.log(1 - kept * (1 - missing))

    def update_under(self, state: State, drive: Drive) -> tuple[State, Flag]:
        def from_outside(v: Scalar) -> Scalar:
            moved = state | {"v": v}
            currents = self.input_currents(moved, drive)
            injected = drive.current - drive.conductance * self.voltage(moved)
            return self.gain * sum((currents[name] for name in self.synapses), injected)

        outside, slope = value_and_slope(from_outside, state["v"])
        return self.update(state, self.received(state, drive), outside, jnp.maximum(-slope, 0.0))

    def update(
        self, state: State, current: Scalar, outside: Scalar = 0.0, conductance: Scalar = 0.0
    ) -> tuple[State, Flag]:
        """Iterate. `outside` is the injected and synaptic part of `current`, with `conductance`."""
        v, left = state["v"], state[REFRACTORY_LEFT]
        is_held = left > SLIVER * self.period
        past_threshold, noise = self.past_threshold(state), state["noise"]
        fires = past_threshold >= noise
        if self.v_peak is not None:
            fires |= v >= self.v_peak
        if self.v_floor is not None:
            fires &= v >= self.v_floor
        fired = fires & ~is_held
        # The trapezoidal rule in the conductance, which no strength of input makes unstable.
        response = self.response / (1 + self.response * conductance / 2)
        free = v + response * (self.g_leak * (self.v_rest - v) + current)
        reset = self.v_reset
        if self.reset_resistance is not None:
            resistance = MV_PER_MEGOHM_PICOAMPERE * self.reset_resistance
            at_reset = outside + conductance * (v - reset)
            reset = reset + resistance * at_reset / (1 + resistance * conductance)
        left = jnp.where(fired, self.left_after_spike, jnp.maximum(left - self.period, 0.0))
        after = jnp.where(fired | is_held, reset, free)
        if self.softness is not None:
            noise = jnp.where(fired | is_held, 0.0, self._lowered(noise, past_threshold))
        return {"v": after, "noise": noise, REFRACTORY_LEFT: left}, fired

    def recorded_voltage(self, state: State, drive: Drive) -> Scalar:
        v = self.voltage(state)
        if self.electrode is not None:
            injected = drive.current - drive.conductance * v
            v = v + MV_PER_MEGOHM_PICOAMPERE * self.electrode * injected
        if self.spike_shape is None:
            return v
        left = state[REFRACTORY_LEFT]
        elapsed = self.refractory - left + state.get(SINCE_ITERATION, 0.0)
        times = jnp.linspace(0.0, 1.0, len(self.spike_shape)) * self.refractory
        shape = jnp.interp(elapsed, times, jnp.asarray(self.spike_shape))
        return jnp.where(left > SLIVER * self.period, shape, v)

    def settled_at(self, voltage: Scalar) -> State:
        """Return the whole state after a long time at `voltage` mV."""
        own = {"v": voltage, "noise": 0 * voltage, REFRACTORY_LEFT: 0 * voltage}
        return own | steady_state(self.currents, voltage)

    def forced_iteration(self, state: State, drive: Drive, spike: Scalar) -> tuple[State, Scalar]:
        """Iterate, firing only if `spike` is not negative. Also return the log hazard."""
        noise = jnp.where(spike >= 0, -_OUT_OF_REACH, _OUT_OF_REACH)
        after, _ = self.iterate(state | {"noise": noise}, drive)
        return after, self.log_hazard(state)

    @property
    def fitting_method(self) -> str:
        if any(isinstance(part, LearnedCurrent) for part in self.currents.values()):
            return "learned gif"
        return "classic gif" if self.is_stochastic else "anchored"

    def search_space(self, scales: Scales) -> dict[str, Range]:
        space = {
            "capacitance": Range(scales.current / 300, 300 * scales.current, log=True),
            "g_leak": Range(scales.current / 3000, 10 * scales.current, log=True),
            **dict.fromkeys(["v_rest", "v_threshold", "v_reset"], scales.near_rest(_VOLTAGE_REACH)),
        }
        if self.delta_v is not None:
            space["delta_v"] = Range(0.02, 30.0, log=True)
        if self.electrode is not None:
            space["electrode"] = Range(-_MOST_RESISTANCE, _MOST_RESISTANCE)
        return space | self.space_of_currents(scales)

    def space_of_currents(self, scales: Scales) -> dict[str, Range]:
        # A few fixed time constants span any decay, and leave the likelihood a single peak.
        every = super().space_of_currents(scales)
        return {name: limits for name, limits in every.items() if not name.endswith(".tau")}
