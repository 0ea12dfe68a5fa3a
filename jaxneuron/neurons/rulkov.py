"""The map of Rulkov, Timofeev and Bazhenov (2004)."""

from __future__ import annotations

from typing import ClassVar

import jax.numpy as jnp

from ..core.compiler import computed_once
from ..core.component import Parameter, Scalar, parameter
from ..core.currents import State
from ..core.numerics import sqrt_or_zero, value_and_slope
from ..core.search import Range, Scales
from ..core.types import Flag
from ..stimuli.base import Drive
from ..synapses import RulkovSynapse
from ..synapses.decaying import RULKOV_MV_AT_ZERO, RULKOV_MV_PER_UNIT, RULKOV_TICK
from .base import SLIVER, free_fraction, read_out_space
from .maps import AbstractMapNeuron, short_or_long

# Any positive `x` marks a spike under way; an imposed one is at least this high.
_SPIKING_X = 0.1
# A slower `y` barely moves within a training sweep, so a fit cannot see where it drifts later.
_SLOWEST_FITTED_MU = 3e-4


class Rulkov(AbstractMapNeuron):
    """A two-variable map with one iteration per 0.495 ms. Its `x` is the state's `"v"`.

    It is the model of Rulkov, Timofeev and Bazhenov (2004). With `u = y + beta I + beta_hp H`:

        x <- alpha / (1 - x) + u    while x <= 0
        x <- alpha + u              in the next iteration, which is the spike's peak
        x <- -1                     after that
        y <- y + mu (sigma + s I - x - 1)
        H <- gamma_hp H, less g_hp at a spike

    The spike is the one iteration that resets `x` to -1; testing only whether the previous `x`
    was positive would count it twice. The voltage is `50 x - 15` mV. The `ib` preset uses
    Wells's `mu`, since the paper's 0.001 does not give the paper's figure.

    Attributes:
        mu: The rate of `y`. At 0, `y` stays where it rests without input.
        y_fixed: If given, `y` stays at this value, as in the fast-spiking cell.
        g_hp: Size of the hyperpolarising term `H` after a spike; 0 turns it off, and a
            negative one depolarises.
        rho: If given, the decay of the refractory variable `q`, which weakens the slow input.
        synaptic_floor: `beta` times the summed input of Rulkov synapses is held above this.
        synaptic_ceiling: And below this. Neither limit applies to injected current.
    """

    alpha: Parameter = parameter(3.65, sign="positive")
    mu: Parameter = parameter(5e-4, sign="non-negative")
    sigma: Parameter = parameter(0.06)
    beta: Parameter = parameter(0.133)
    s: Parameter = parameter(1.0)
    y_fixed: Parameter = parameter(None)
    beta_hp: Parameter = parameter(0.5)
    gamma_hp: Parameter = parameter(0.6)
    g_hp: Parameter = parameter(0.0)
    rho: Parameter = parameter(None)
    synaptic_floor: Parameter = parameter(-1e-4, finite=False)
    synaptic_ceiling: Parameter = parameter(0.1, finite=False)
    fires_after_threshold: ClassVar[bool] = True
    # Programs read it from recorded states under this name.
    refractory_variable: ClassVar[str] = "quiet"

    @property
    def tick(self) -> Scalar:
        return RULKOV_TICK

    def own_voltage(self, state: State) -> Scalar:
        return RULKOV_MV_PER_UNIT * state["v"] + RULKOV_MV_AT_ZERO

    def arrival_voltage(self, state: State) -> Scalar:
        # The map synapse uses x of the iteration in which the presynaptic cell fired.
        return self.voltage({"v": state["previous"]})

    def is_held(self, state: State, is_refractory: Flag | bool) -> Flag | bool:
        return (state["v"] > 0) | (state[self.refractory_variable] > SLIVER * self.period)

    def start(self, current: Scalar) -> State:
        if self.y_fixed is None:
            followed = jnp.where(self.mu > 0, current, self.offset)
            x = jnp.minimum(self.sigma + self.s * followed - 1, 1 - jnp.sqrt(self.alpha))
            x = jnp.minimum(x, 0.0)
            y = x - self.alpha / (1 - x) - self.beta * followed
            x = jnp.where(followed == current, x, self._fast_rest(y, current))
        else:
            x, y = self._fast_rest(self.y_fixed, current), self.y_fixed
        state = {"v": x, "previous": x, "y": y, "H": 0.0, self.refractory_variable: 0.0}
        return state if self.rho is None else state | {"q": 0.0}

    def _fast_rest(self, y: Scalar, current: Scalar) -> Scalar:
        u = y + self.beta * current
        return (1 + u - sqrt_or_zero((u - 1) ** 2 - 4 * self.alpha)) / 2

    def stated_start(self) -> State | None:
        if self.y_fixed is None:
            return None
        return self.start(0.0) | {"v": -1.0, "previous": -1.0}

    def update_under(self, state: State, drive: Drive) -> tuple[State, Flag]:
        current, slope = value_and_slope(
            lambda x: self.received(state | {"v": x}, drive), state["v"]
        )
        # A conductance that would carry `x` past its reversal in one iteration would make the map
        # oscillate and fire, so it is weakened until it just reaches there.
        overshoot = -slope * (self.beta + self.mu * self.s)
        weakened = self.offset + (current - self.offset) / jnp.maximum(overshoot, 1.0)
        current = jnp.where(overshoot > 1, weakened, current)
        limited = [
            value
            for name, value in self.input_currents(state, drive).items()
            if isinstance(self.inputs[name], RulkovSynapse)
        ]
        if not limited:
            return self.update(state, current)
        fast = self.beta * self.gain * sum(limited)
        excess = fast - jnp.clip(fast, self.synaptic_floor, self.synaptic_ceiling)
        return self.update(state, current, excess)

    def update(self, state: State, current: Scalar, excess: Scalar = 0.0) -> tuple[State, Flag]:
        x, y = state["v"], state["y"]
        u = y + self.beta * current + self.beta_hp * state["H"] - excess
        rising = x <= 0
        fired = computed_once(~rising & ((x >= self.alpha + u) | (state["previous"] > 0)))
        # A fraction of an iteration can be held, so that a fit sees the refractory time smoothly.
        refractory_left = state[self.refractory_variable]
        free, later = free_fraction(refractory_left, self.period)
        below = self.alpha / (1 - jnp.minimum(x, 0.0)) + u
        below = jnp.where(refractory_left > 0, x + free * (below - x), below)
        s = self.s if self.rho is None else self.s * (1 - state["q"])
        if self.y_fixed is None:
            y = y + self.mu * (self.sigma + s * current - (x + 1))
        after = {
            "v": jnp.where(rising, below, jnp.where(fired, -1.0, self.alpha + u)),
            "previous": x,
            "y": y,
            "H": self.gamma_hp * state["H"] - jnp.where(fired, self.g_hp, 0.0),
            self.refractory_variable: jnp.where(fired, self.refractory, later),
        }
        if self.rho is not None:
            after["q"] = self.rho * state["q"] + jnp.where(fired, 1.0, 0.0)
        return after, fired

    def threshold(self, state: State) -> Scalar:
        return state["v"]

    def forced_spike(self, state: State) -> State:
        peak = jnp.maximum(self.alpha + state["y"], _SPIKING_X)
        y, x = state["y"], jnp.maximum(state["v"], 0.0)
        if self.y_fixed is None:
            # The iteration that would have climbed to the peak also lowers y.
            y = y + jnp.where(x < peak, self.mu * (self.sigma - x - 1), 0.0)
        return state | {"v": peak, "previous": jnp.full_like(peak, _SPIKING_X), "y": y}

    def search_space(self, scales: Scales) -> dict[str, Range]:
        def offset(model: Rulkov, current: Scalar) -> Scalar:
            if model.y_fixed is None:
                onset = (2 - jnp.sqrt(model.alpha) - model.sigma) / model.s
            else:
                onset = (1 - 2 * jnp.sqrt(model.alpha) - model.y_fixed) / model.beta
            return onset - model.gain * current

        def seen_or_frozen(_: Rulkov, mu: Scalar) -> Scalar:
            return jnp.where(mu < _SLOWEST_FITTED_MU, 0.0, mu)

        def after_spike(model: Rulkov, place: Scalar) -> Scalar:
            # What is searched is the sum of `H` over time, from -3 to 22. Slow adaptation and a
            # brief depolarisation, which makes the reset shallower, then have equal room.
            return (1 - model.gamma_hp) * 0.3 * jnp.sinh(place)

        slow = {
            "mu": Range(3e-5, 0.5, log=True, convert=seen_or_frozen),
            "beta": Range(0.01, 10.0, log=True),
        }
        return {
            "alpha": Range(1.03, 7.0, log=True),
            **(slow if self.y_fixed is None else {}),
            "gamma_hp": Range(0.002, 0.8, log=True, convert=lambda _, loss: 1 - loss),
            "g_hp": Range(-3.0, 5.0, convert=after_spike),
            # `alpha` and the offset set its time constant, so the period need not be tuned.
            "time_scale": Range(0.0, 1.0, convert=short_or_long),
            "refractory": scales.refractory(),
            "gain": Range(0.003 / scales.current, 5 / scales.current, log=True),
            "offset": scales.rheobase(offset),
            **read_out_space(scales),
        }
