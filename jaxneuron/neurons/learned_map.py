"""A small map that is made for a long step, and whose shape a fit learns."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..core.compiler import computed_once, fusion_barrier
from ..core.component import Parameter, Scalar, is_traced, parameter
from ..core.currents import State, total_current
from ..core.errors import InputError
from ..core.numerics import stable_root, value_and_slope
from ..core.signals import shared_signals, steady_state
from ..core.types import Flag
from ..stimuli.base import Drive
from .base import REFRACTORY_LEFT, SINCE_ITERATION, mean_spike_of
from .calibration import spike_voltage
from .maps import AbstractMapNeuron

# The search for rest takes strides of this size, in the model's own voltage.
_STRIDE = 0.3
# In iterations: block keeps this much of the hold ahead, so that some is left after each.
_BLOCK_HOLD = 1.5


class _Advance(NamedTuple):
    """Where a whole iteration would take the voltage, were there no spike and no hold."""

    v: Scalar
    """The voltage from which it sets out."""
    rise: Scalar
    threshold: Scalar


def at_least(value: Scalar, floor: Scalar) -> Scalar:
    # One instruction on a CPU, where `jnp.maximum` takes three.
    return jnp.where(value < floor, floor, value)


def weighted(weights: Parameter, values: Sequence[Scalar]) -> Scalar:
    # Written out, since a product of such small tables does not vectorise over a batch.
    terms = [weights[k] * value for k, value in enumerate(values)]
    return sum(terms[1:], terms[0])


class LearnedMap(AbstractMapNeuron):
    """A voltage, a few slow variables and a few hinges, which `fit` shapes into a given cell.

    With `u` the voltage `v` but at least `v_low`, `z` the slow variables and `I` the input's mean
    over the step, one iteration is

        h  = max(hinge_inputs @ [1, u, z], 0)^2
        v += dt (I - leak v + linear @ [1, u, z] + u products @ z + hinge_outputs @ h)
        z += (1 - exp(-dt / taus)) (targets @ [u, max(u - knees, 0)] - z)

    A conductance enters by the trapezoidal rule. The cell fires where `v` crosses
    `thresholds @ [1, z]`, kept between `v_floor` and `v_peak`, at a time interpolated within the
    step. Then `z` becomes `kept z + jumps`, and stands still for the refractory time while `v` is
    held at `v_reset + reset_gain I`. The slow variables are the state's `"z1"`, `"z2"` and so on.

    Depolarisation block is a hold that does not end: it lasts while the input, taken at the voltage
    `v_block`, is above `block_current`. A trace then shows `v_plateau`. A map without these three
    never enters block.

    `v` has no unit; `gain` and the read-out give the cell its pA and mV. The defaults are an
    adapting cell in round numbers, from which a fit takes only the sizes of the tables.
    """

    dt: Parameter = parameter(0.5, "ms", sign="positive")
    leak: Parameter = parameter(0.05, "1/ms", sign="positive")
    v_low: Parameter = parameter(-5.0)
    linear: Parameter = parameter((-0.1, 0.0, 0.0, -0.005, -0.005), "1/ms", ndim=1)
    products: Parameter = parameter((0.0, 0.0, 0.0), "1/ms", ndim=1)
    hinge_inputs: Parameter = parameter(((0.5, 1.0, 0.0, 0.0, 0.0),) * 4, ndim=2)
    hinge_outputs: Parameter = parameter((0.0, 0.0, 0.0, 0.5), "1/ms", ndim=1)
    taus: Parameter = parameter((2.0, 20.0, 150.0), "ms", sign="positive", ndim=1)
    knees: Parameter = parameter((-1.5,), ndim=1)
    targets: Parameter = parameter(((0.0, 1.0),) * 3, ndim=2)
    thresholds: Parameter = parameter((0.5, 0.0, 0.0, 0.0), ndim=1)
    v_floor: Parameter = parameter(-1.0)
    v_peak: Parameter = parameter(1.5)
    v_reset: Parameter = parameter(-1.5)
    reset_gain: Parameter = parameter(0.0, "ms", sign="non-negative")
    kept: Parameter = parameter((0.0, 1.0, 1.0), ndim=1)
    jumps: Parameter = parameter((0.0, 2.0, 1.0), ndim=1)
    refractory: Parameter = parameter(2.0, "ms", sign="positive")
    v_block: Parameter = parameter(None)
    block_current: Parameter = parameter(None, "1/ms")
    v_plateau: Parameter = parameter(None)
    fires_within_iteration: ClassVar[bool] = True
    fitting_method = "learned map"  # pyright: ignore[reportAssignmentType]

    def __check_init__(self) -> None:
        slow, hinges, knees = (x.shape[-1] for x in (self.taus, self.hinge_outputs, self.knees))
        wanted = {
            "linear": (2 + slow,),
            "products": (slow,),
            "hinge_inputs": (hinges, 2 + slow),
            "targets": (slow, 1 + knees),
            "thresholds": (1 + slow,),
            "kept": (slow,),
            "jumps": (slow,),
        }
        if not is_traced(self) and np.any(self.refractory < self.period):
            raise InputError("A LearnedMap's refractory time must be at least one iteration.")
        if len({x is None for x in (self.v_block, self.block_current, self.v_plateau)}) > 1:
            raise InputError("A LearnedMap needs v_block, block_current and v_plateau, or none.")
        if not slow or not hinges:
            raise InputError("A LearnedMap needs at least one slow variable and one hinge.")
        for name, shape in wanted.items():
            if (found := getattr(self, name).shape[-len(shape) :]) != shape:
                raise InputError(f"LearnedMap.{name} needs the shape {shape}, not {found}.")

    @property
    def tick(self) -> Scalar:
        return self.dt

    @property
    def _slow_names(self) -> list[str]:
        return [f"z{k + 1}" for k in range(len(self.taus))]

    def _settled_at(self, v: Scalar) -> State:
        """Return the voltage `v`, with the values to which it draws the slow variables."""
        u = at_least(v, self.v_low)
        bent = [u, *(at_least(u - knee, 0.0) for knee in self.knees)]
        slow = [weighted(row, bent) for row in self.targets]
        return {"v": v} | dict(zip(self._slow_names, slow, strict=True))

    def _own_slope(self, state: State) -> Scalar:
        """Return the voltage's change per ms without input."""
        u, slow = at_least(state["v"], self.v_low), [state[name] for name in self._slow_names]
        features = [1.0, u, *slow]
        hinges = [at_least(weighted(row, features), 0.0) ** 2 for row in self.hinge_inputs]
        curved = u * weighted(self.products, slow) + weighted(self.hinge_outputs, hinges)
        return weighted(self.linear, features) + curved - self.leak * state["v"]

    def threshold(self, state: State) -> Scalar:
        return state["v"] - self._firing_level(state)

    def _firing_level(self, state: State) -> Scalar:
        moving = weighted(self.thresholds, [1.0, *(state[name] for name in self._slow_names)])
        return at_least(jnp.where(moving > self.v_peak, self.v_peak, moving), self.v_floor)

    def reset(self, state: State) -> State:
        slow = zip(self._slow_names, self.kept, self.jumps, strict=True)
        return {"v": self.v_reset} | {name: kept * state[name] + jump for name, kept, jump in slow}

    def _steady_channels(self, v: Scalar) -> Scalar:
        """Return the input from any channels that were added, after a long time at `v`."""
        seen = self.voltage({"v": v})
        gates = steady_state(self.channels, seen)
        signals = shared_signals(self.channels, gates, seen)
        return self.gain * total_current(self.channels, gates, seen, signals)

    def start(self, current: Scalar) -> State:
        def slope(v: Scalar) -> Scalar:
            return self._own_slope(self._settled_at(v)) + self._steady_channels(v) + current

        v = stable_root(slope, self.v_low, _STRIDE)
        # Past rheobase there is no rest, and the cell starts as if it had just fired.
        return self._settled_at(jnp.where(self.threshold(self._settled_at(v)) < 0, v, self.v_reset))

    def _advance(self, state: State, current: Scalar, conductance: Scalar) -> _Advance:
        """Return the free step under `current`, which falls by `conductance` per unit of `v`."""
        v, gain = state["v"], self.reset_gain
        # Without a conductance, each of these reciprocals is one number for a whole batch.
        held = v + (self.v_reset + gain * current - v) * (1 / (1 + gain * conductance))
        start = jnp.where(state[REFRACTORY_LEFT] > 0, held, v)
        slope = self._own_slope(state | {"v": start}) + current - conductance * (start - v)
        rise = slope * (self.dt / (1 + self.dt / 2 * conductance))
        return _Advance(start, rise, self._firing_level(state))

    def _free_fraction(self, state: State) -> Scalar:
        """Return the fraction of this iteration that lies after the refractory time."""
        return at_least(1 - state[REFRACTORY_LEFT] * (1 / self.period), 0.0)

    def _moved(self, state: State, advance: _Advance, fraction: Scalar, fired: Flag) -> State:
        """Return the state after moving for a `fraction` of the iteration, and then any spike."""
        targets, moved = self._settled_at(advance.v), {"v": advance.v + fraction * advance.rise}
        for name, rate in zip(self._slow_names, -jnp.expm1(-self.dt / self.taus), strict=True):
            moved[name] = state[name] + fraction * rate * (targets[name] - state[name])
        after = {
            name: jnp.where(fired, value, moved[name]) for name, value in self.reset(moved).items()
        }
        left = at_least(state[REFRACTORY_LEFT] - self.period, 0.0)
        anew = self.refractory - (self._free_fraction(state) - fraction) * self.period
        return after | {REFRACTORY_LEFT: jnp.where(fired, anew, left)}

    def _input(self, state: State, drive: Drive) -> tuple[Scalar, Scalar]:
        """Return the input to the equations, and its conductance."""
        current, slope = value_and_slope(
            lambda v: self.received(state | {"v": v}, drive), state["v"]
        )
        return current, at_least(-slope, 0.0)

    def _is_blocked(self, state: State, current: Scalar, conductance: Scalar) -> Flag:
        """Return whether the cell is still held after a spike, by an input that blocks it."""
        at_block = current - conductance * (self.v_block - state["v"])
        return (state[REFRACTORY_LEFT] > 0) & (at_block > self.block_current)

    def settled_at(self, voltage: Scalar) -> State:
        """Return the whole state after a long time at `voltage` mV, or at the spike's foot."""
        v = jnp.minimum((voltage - self.voltage_offset) * (1 / self.voltage_scale), 0.0)
        return self._settled_at(v) | {REFRACTORY_LEFT: 0 * v}

    def forced_iteration(self, state: State, drive: Drive, spike: Scalar) -> tuple[State, Scalar]:
        """Iterate, firing at the fraction `spike` of the iteration unless that is negative.

        Also return the mV by which the cell is past its threshold then, or else at the end.
        """
        advance, fired = (
            fusion_barrier(self._advance(state, *self._input(state, drive))),
            jnp.greater_equal(spike, 0),
        )
        fraction = jnp.where(fired, spike, self._free_fraction(state))
        after = self._moved(state, advance, fraction, fired)
        past_threshold = advance.v + fraction * advance.rise - advance.threshold
        # Without its own spikes, nothing else would stop the voltage from running away.
        after["v"] = jnp.minimum(after["v"], self.v_peak)
        return after, past_threshold * self.voltage_scale

    def update_under(self, state: State, drive: Drive) -> tuple[State, Flag]:
        return self.update(state, *self._input(state, drive))

    def update(
        self, state: State, current: Scalar, conductance: Scalar = 0.0
    ) -> tuple[State, Flag]:
        if self.v_block is not None:
            left = state[REFRACTORY_LEFT]
            is_blocked = self._is_blocked(state, current, conductance)
            longer = at_least(left, _BLOCK_HOLD * self.period)
            state = state | {REFRACTORY_LEFT: jnp.where(is_blocked, longer, left)}
        advance, free = self._advance(state, current, conductance), self._free_fraction(state)
        advance = advance._replace(rise=computed_once(advance.rise))
        gap = advance.threshold - advance.v
        crosses = (gap > 0) & (gap < free * advance.rise)
        to_threshold = jnp.where(crosses, gap, 0.0) / jnp.where(crosses, advance.rise, 1.0)
        fraction = computed_once(jnp.where(crosses | (gap <= 0), to_threshold, free))
        fired = fraction < free
        return self._moved(state, advance, fraction, fired), fired

    def recorded_voltage(self, state: State, drive: Drive) -> Scalar:
        if (mean_spike := mean_spike_of(self)) is None:
            return self.voltage(state)
        left = state[REFRACTORY_LEFT] - state.get(SINCE_ITERATION, 0.0)
        spike = spike_voltage(mean_spike, self.refractory - left - self.latency)
        shown = jnp.where(left > 0, spike, self.voltage(state))
        if self.v_block is None:
            return shown
        is_blocked = self._is_blocked(state, *self._input(state, drive))
        is_spike_over = state[REFRACTORY_LEFT] < self.period
        return jnp.where(is_blocked & is_spike_over, self.voltage({"v": self.v_plateau}), shown)
