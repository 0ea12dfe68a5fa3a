"""Sweeps on a GIF's own clock, and the run in which it fires when the cell did."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from ...core.checks import steps_within
from ...core.component import Scalar
from ...core.currents import State
from ...core.errors import InputError
from ...core.numerics import as_array
from ...core.signals import steady_state
from ...core.types import Flag
from ...neurons.base import REFRACTORY_LEFT
from ...neurons.gif import GIF, MV_PER_MEGOHM_PICOAMPERE
from ...recordings.recording import Sweep
from ...recordings.stimulus import step_means
from ...stimuli.base import Drive
from ..objectives.anchored import require_spikes
from ..regression import robust_regression

# A threshold moved by this many mV is always passed, or never.
_OUT_OF_REACH = 1e9
# A long sweep is run in pieces of this many ticks, so that its length compiles nothing.
_PIECE = 2048
# In mV. No amplifier is this quiet, so a smoother voltage was simulated.
_LEAST_NOISE = 0.02
# A dendrite draws a kink out over this many samples. So many of each sweep are enough to judge.
_LAGS, _SAMPLES_JUDGED = 10, 20_000
# Above this log hazard, not firing costs in proportion to it, so that one miss cannot rule a fit.
_CERTAIN = 1.0


class Ticks(NamedTuple):
    """One value for each iteration."""

    current: Float[np.ndarray, " ticks"]
    """The mean over the iteration."""
    conductance: Float[np.ndarray, " ticks"]
    voltage: Float[np.ndarray, " ticks"]
    """As recorded at its start."""
    injected: Float[np.ndarray, " ticks"]
    """The current through the electrode at that moment."""
    fires: Float[np.ndarray, " ticks"]
    """1 where the cell reached threshold."""
    is_free: Float[np.ndarray, " ticks"]
    """0 in the refractory time."""
    is_scored: Float[np.ndarray, " ticks"]

    @classmethod
    def joined(cls, parts: "Sequence[Ticks]") -> "Ticks":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def counts(self) -> Bool[np.ndarray, " ticks"]:
        """Where the model is held to what the cell did."""
        return self.is_free * self.is_scored > 0

    def behind(self, electrode: Scalar | None) -> Float[np.ndarray, " ticks"]:
        """The membrane's own voltage."""
        if electrode is None:
            return self.voltage
        return self.voltage - MV_PER_MEGOHM_PICOAMPERE * electrode * self.injected


def check_data(training: Sequence[Sweep]) -> None:
    if any(sweep.voltage is None for sweep in training):
        raise InputError("A GIF is fitted to the voltage. For spike times alone, use mat or adex.")
    require_spikes(training)


def unexplained(sweeps: Sequence[Sweep]) -> float:
    """The voltage's typical roughness in mV, less the kinks that the current puts in it."""
    errors = []
    for sweep in sweeps:
        assert sweep.voltage is not None
        rough = np.diff(sweep.voltage[:_SAMPLES_JUDGED], 3)[_LAGS:-1]
        if len(rough) > 10 * _LAGS:
            kinks = sliding_window_view(np.diff(sweep.current[:_SAMPLES_JUDGED]), _LAGS + 4)
            errors.append(np.median(np.abs(rough - kinks @ robust_regression(kinks, rough))))
    return float(np.median(errors or [0.0]))


def _resolution(sweeps: Sequence[Sweep]) -> float:
    """The smallest change of the voltage in mV, which in a recording is its digitiser's step."""
    changes = [np.abs(np.diff(s.voltage)) for s in sweeps if s.voltage is not None]
    return min((float(own[own > 0].min()) for own in changes if own.any()), default=0.0)


def is_simulated(sweeps: Sequence[Sweep]) -> bool:
    # A filtered recording of a quiet cell can hide its noise within one step of the digitiser.
    return max(unexplained(sweeps), _resolution(sweeps)) < _LEAST_NOISE


def ticks_of(
    sweep: Sweep, dt: float, latency: float, refractory: float, smooth: bool = False
) -> Ticks:
    """If `smooth`, the voltage is its mean over a tick's length around each start."""
    assert sweep.voltage is not None
    starts = np.arange(steps_within(sweep.duration - sweep.dt, dt)) * dt
    conductance = 0 * sweep.current if sweep.conductance is None else sweep.conductance

    def at_starts(values: np.ndarray) -> np.ndarray:
        if smooth and dt > sweep.dt:
            return step_means(values, sweep.dt, np.maximum(starts + (sweep.dt - dt) / 2, 0), dt)
        return np.interp(starts, sweep.time, values)

    fires, is_free = np.zeros(len(starts)), np.ones(len(starts))
    numbers = np.round((sweep.spike_times - latency) / dt).astype(int)
    for number in numbers[numbers >= 0]:
        is_free[number + 1 : number + round(refractory / dt)] = 0
    numbers = numbers[(numbers >= 0) & (numbers < len(starts))]
    fires[numbers] = is_free[numbers] = 1
    return Ticks(
        step_means(sweep.current, sweep.dt, starts, dt),
        step_means(conductance, sweep.dt, starts, dt),
        at_starts(sweep.voltage),
        at_starts(sweep.current - conductance * sweep.voltage),
        fires,
        is_free,
        (starts >= sweep.score_from).astype(float),
    )


def forced_step(model: GIF, state: State, tick: Ticks) -> State:
    """One iteration, which is a spike if and only if the cell's was."""
    fires = tick.fires > 0
    told = {
        "noise": jnp.where(fires, -_OUT_OF_REACH, _OUT_OF_REACH),
        REFRACTORY_LEFT: jnp.where(fires, 0.0, state[REFRACTORY_LEFT]),
    }
    after, _ = model.iterate(state | told, Drive(tick.current, tick.conductance))  # pyright: ignore[reportArgumentType]
    return after


def negative_log_likelihood(log_hazard: Array, fires: Array | np.ndarray) -> Array:
    """Minus the log likelihood of what the cell did in an iteration."""
    hazard = jnp.exp(jnp.minimum(log_hazard, _CERTAIN))
    hazard = hazard * (1 + jnp.maximum(log_hazard - _CERTAIN, 0.0))
    # For a small hazard the chance of firing is the hazard, which float32 could round to 0.
    is_small = hazard < 1e-4
    chance = -jnp.expm1(-jnp.where(is_small, 1.0, hazard))
    return jnp.where(fires > 0, jnp.where(is_small, -log_hazard, -jnp.log(chance)), hazard)


@eqx.filter_jit
def _piece(model: GIF, state: State, ticks: Ticks, follows: Flag) -> tuple[State, State]:
    def step(state: State, tick: Ticks) -> tuple[State, State]:
        recorded = jnp.where(follows & (tick.is_free > 0), tick.behind(model.electrode), state["v"])
        state = state | {"v": recorded}
        return forced_step(model, state, tick), state

    return jax.lax.scan(step, state, ticks)


@eqx.filter_jit
def _settled_at(model: GIF, v: Array) -> State:
    return {"v": v, "noise": 0 * v, REFRACTORY_LEFT: 0 * v} | steady_state(model.currents, v)


def forced_states(model: GIF, sweeps: Sequence[Ticks], follows: bool) -> State:
    """Every variable at every tick of the joined sweeps.

    If the model `follows`, its voltage is the recording's wherever it is not held.
    """
    model, pieces = jax.tree.map(as_array, model), []
    for ticks in sweeps:
        count = len(ticks.current)
        state = _settled_at(model, as_array(ticks.behind(model.electrode)[0]))
        padded = jax.tree.map(lambda x, n=count: as_array(np.pad(x, (0, -n % _PIECE))), ticks)
        for first in range(0, count, _PIECE):
            piece = jax.tree.map(lambda x, k=first: x[k : k + _PIECE], padded)
            state, states = _piece(model, state, piece, jnp.asarray(follows))
            pieces.append(jax.tree.map(lambda x, n=count - first: np.asarray(x)[:n], states))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *pieces)
