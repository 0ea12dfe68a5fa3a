"""What a `LearnedCurrent` is given to read, and its weights as a search sees them."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...channels.learned import LearnedCurrent
from ...core.component import Parameter
from ...core.currents import State
from ...neurons.gif import GIF, HAZARD_AT_THRESHOLD
from .designs import RECALLED, Design
from .ticks import Ticks, forced_states

# The quantiles of the voltage at which the current may bend, and at which slow currents open.
_BENDS, _KNEES = (0.1, 0.35, 0.65, 0.85, 0.95, 0.985), (0.4, 0.85)
# The quantile of the voltage around which it lies in the time before a spike.
_BEFORE_SPIKES = 0.7
# The features are read this many mV, and this many times, beyond the most that the data held.
_VOLTAGE_MARGIN, _TRACE_MARGIN = 2.0, 1.2
# A combination of features that varies less than this fraction of a typical one is not blown up.
_WHITENING_FLOOR = 1e-4


class Weights(NamedTuple):
    """On whitened features, where one step size suits them all."""

    units: Parameter
    """A row for each unit."""
    biases: Parameter
    rise: Parameter
    """The voltage's rise in one iteration, in mV, from the features, the units and a constant."""
    response: Parameter
    """The rise for each pA."""
    hazard: Parameter
    """The log hazard of an iteration, as `rise`."""


def averaged(members: Sequence[Weights]) -> Weights:
    """One larger network whose outputs are the means of theirs."""
    count = np.shape(members[0].units)[1]

    def outputs(rows: Sequence[Parameter]) -> np.ndarray:
        linear, units, constant = np.split(np.array(rows) / len(rows), [count, -1], axis=1)
        return np.concatenate([linear.sum(axis=0), units.ravel(), constant.sum(axis=0)])

    units, biases, rises, responses, hazards = zip(*members, strict=True)
    return Weights(
        np.concatenate(units),
        np.concatenate(biases),
        outputs(rises),
        np.mean(responses),
        outputs(hazards),
    )


class Blank(eqx.Module):
    """A GIF whose learned current has its features, and waits for weights."""

    model: GIF
    whitening: Float[np.ndarray, "features features"]
    name: str = eqx.field(static=True)

    @property
    def learned(self) -> LearnedCurrent:
        learned = self.model.currents[self.name]
        assert isinstance(learned, LearnedCurrent)
        return learned

    def whitened(self, states: State) -> Float[np.ndarray, "ticks features"]:
        return _features(self.learned, states, self.name) @ self.whitening

    @eqx.filter_jit
    def filled(self, weights: Weights) -> GIF:
        """The cell that moves and fires as `weights` say, within the range of its features."""
        model, learned, count = self.model, self.learned, len(self.whitening)

        def unwhitened(row: Array) -> Array:
            return jnp.concatenate([jnp.dot(self.whitening, row[:count]), row[count:-1]])

        # The first feature is the voltage, through which the leak and the threshold are taken
        # out of the sums: they act alone where the voltage leaves that range.
        is_voltage = jnp.arange(len(weights.rise) - 1) == 0
        v_centre, response = learned.bends[0] + learned.centre[0], weights.response
        g_leak = -jnp.expm1(-model.dt * model.g_leak / model.capacitance) / response
        at_centre = weights.hazard[-1] - jnp.log(HAZARD_AT_THRESHOLD * model.dt)
        own = {
            "unit_weights": jnp.dot(weights.units, self.whitening.T),
            "unit_biases": weights.biases,
            "current_weights": unwhitened(weights.rise) / response + g_leak * is_voltage,
            "threshold_weights": is_voltage - model.delta_v * unwhitened(weights.hazard),
        }
        return model.with_parameters(
            {f"{self.name}.{key}": value for key, value in own.items()},
            g_leak=g_leak,
            capacitance=g_leak * model.capacitance / model.g_leak,
            v_rest=v_centre + weights.rise[-1] / response / g_leak,
            v_threshold=v_centre - model.delta_v * at_centre,
        )


_of_many = eqx.filter_jit(jax.vmap(LearnedCurrent.features, (None, 0, 0)))
# Features are computed this many at a time, so that the amount of data compiles nothing.
_AT_ONCE = 8192


def _features(learned: LearnedCurrent, states: State, name: str) -> Float[np.ndarray, "ticks n"]:
    count, parts = len(states["v"]), []
    for first in range(0, count, _AT_ONCE):
        rows = np.minimum(np.arange(first, first + _AT_ONCE), count - 1)
        own, v = jax.tree.map(lambda x, rows=rows: x[rows], (states[name], states["v"]))
        parts.append(_of_many(learned, own, v))
    return np.concatenate(parts, dtype=float)[:count]


def _trace_jumps(design: Design, filters: int, usual: float) -> Float[np.ndarray, "traces n"]:
    """1 for the plain traces, and for the others a filter's distance from its `usual` value."""
    plain = len(design.trace_taus)
    jumps = np.zeros((plain + len(design.recalling_taus), filters + 1))
    jumps[:plain, -1] = 1.0
    jumps[plain:, design.filter_taus.index(RECALLED)] = 1.0
    jumps[plain:, -1] = -usual
    return jumps


def _untrained(design: Design, voltage: Float[np.ndarray, " ticks"], top: float) -> LearnedCurrent:
    lowest, highest = voltage.min() - _VOLTAGE_MARGIN, top + _VOLTAGE_MARGIN
    bends = np.append(lowest, np.quantile(voltage, _BENDS))
    knees = np.repeat(np.quantile(voltage, _KNEES), len(design.gate_taus))
    taus = design.filter_taus + design.gate_taus * len(_KNEES)
    trace_taus = design.trace_taus + design.recalling_taus
    usual = float(np.quantile(voltage, _BEFORE_SPIKES)) - lowest
    count = len(bends) + len(taus) + 2 * len(trace_taus)
    return LearnedCurrent(
        v_range=(lowest, highest),
        bends=bends,
        filter_knees=np.append(np.full(len(design.filter_taus), lowest), knees),
        filter_taus=taus,
        trace_taus=trace_taus,
        trace_jumps=_trace_jumps(design, len(taus), usual) if design.recalling_taus else None,
        most_traces=np.full(len(trace_taus), 1e6),
        centre=np.zeros(count),
        unit_weights=np.zeros((design.units, count)),
        unit_biases=np.zeros(design.units),
        current_weights=np.zeros(count + design.units),
        threshold_weights=np.zeros(count + design.units),
    )


def blank_for(
    model: GIF, name: str, design: Design, sweeps: Sequence[Ticks]
) -> tuple[Blank, State]:
    """Also the state at each tick, as the recorded voltage gives it."""
    ticks = Ticks.joined(sweeps)
    rows = ticks.counts
    voltage = ticks.behind(model.electrode)
    top = max(voltage[ticks.fires > 0].max(), np.quantile(voltage[rows], _BENDS[-1]))
    learned = _untrained(design, voltage[rows], float(top))
    states = forced_states(model.with_currents(**{name: learned}), sweeps, follows=True)
    features = _features(learned, states, name)[rows]
    spread = np.where(features.std(axis=0) > 0, features.std(axis=0), 1.0)
    variances, axes = np.linalg.eigh(np.cov((features / spread).T))
    learned = dataclasses.replace(
        learned,
        centre=features.mean(axis=0),
        most_traces=_TRACE_MARGIN * np.abs(states[name]["traces"]).max(axis=0),
    )
    whitening = axes / np.sqrt(np.maximum(variances, 0) + _WHITENING_FLOOR) / spread[:, None]
    return Blank(model.with_currents(**{name: learned}), whitening, name), states
