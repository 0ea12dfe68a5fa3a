"""A `LearnedCurrent` as a fit sees it: its designs, its features, and its weights as a point."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..channels.learned import LearnedCurrent
from ..core.component import Parameter
from ..core.currents import State
from ..neurons.gif import GIF, HAZARD_AT_THRESHOLD
from .space import AbstractSpace, Point
from .teacher_forced import Teacher, forced_states

# In ms: the time constant of the filter that tells how high the voltage was before a spike.
_RECALLED = 15.0
# The quantiles of the voltage at which the current may bend, and at which slow currents open.
_BENDS, _KNEES = (0.1, 0.35, 0.65, 0.85, 0.95, 0.985), (0.4, 0.85)
# The quantile of the voltage around which it lies in the time before a spike.
_BEFORE_SPIKES = 0.7
# The features are read this many mV, and this many times, beyond the most that the data held.
_VOLTAGE_MARGIN, _TRACE_MARGIN = 2.0, 1.2
# A combination of features that varies less than this fraction of a typical one is not blown up.
_WHITENING_FLOOR = 1e-4
# A unit step of a point changes the response to the current by this fraction.
_RESPONSE_SCALE = 0.3
# Features are computed this many at a time, so that the amount of data compiles nothing.
_AT_ONCE = 8192


class Design(NamedTuple):
    """A form of learned GIF, and how it is trained. Times are in ms."""

    dt: float
    onset: float
    """The mean spike's slope at threshold, in mV per ms."""
    filter_taus: tuple[float, ...]
    gate_taus: tuple[float, ...]
    trace_taus: tuple[float, ...]
    is_noisy: bool
    """Whether the voltage has noise and an electrode in it, and the spikes are partly chance."""
    regression_steps: int
    trust: float
    """How far from a passive membrane towards the regression's result the training starts."""
    hazard_ridge: float
    steps: int
    stretches: int
    """How many stretches each step of the training sees."""
    stretch: float
    learning_rate: float
    rise_scale: float
    """The mV per ms that a weight's unit step adds."""
    tolerance: float
    """The error in mV beyond which a sample starts to count as an outlier."""
    spike_weight: float
    """The fraction of an interval's voltage that counts as much as one spike's likelihood."""
    units: int = 8
    recalling_taus: tuple[float, ...] = ()
    """The time constants of traces that jump by how high the voltage was before the spike."""
    memory: float | None = None
    """In windows: for how long the best prediction adds up its chance of firing."""


NOISELESS = Design(
    dt=0.2,
    onset=15.0,
    filter_taus=(0.4, 1.2, 4.0, _RECALLED, 50.0),
    gate_taus=(0.8, 3.0, 12.0, 50.0),
    trace_taus=(0.7, 2.0, 5.0, 14.0, 40.0, 120.0, 400.0),
    is_noisy=False,
    regression_steps=40,
    trust=1.0,
    hazard_ridge=0.1,
    steps=400,
    stretches=64,
    stretch=20.0,
    learning_rate=5e-4,
    rise_scale=0.02,
    tolerance=0.3,
    spike_weight=0.0,
    recalling_taus=(200.0, 600.0),
)
"""For a simulated cell that a learned map cannot follow, as where low-threshold calcium channels
make spikes differ in what they leave behind. It follows the spike up its first few mV, the
regression does nearly all, and the training only takes out a drift."""

NOISY = Design(
    dt=1.0,
    onset=5.0,
    filter_taus=(2.0, 6.0, 15.0, 40.0, 120.0),
    gate_taus=(5.0, 20.0, 80.0),
    trace_taus=(3.0, 10.0, 30.0, 100.0, 300.0, 1000.0),
    is_noisy=True,
    regression_steps=15,
    trust=0.5,
    hazard_ridge=3.0,
    steps=1000,
    stretches=32,
    stretch=200.0,
    learning_rate=1e-2,
    rise_scale=0.1,
    tolerance=3.0,
    spike_weight=0.15,
    memory=5.0,
)
"""For a real cell, or one with a dendrite that the soma does not show. The regression explains
noise by feedback that can run away, so it is half believed, and the training does the work."""


class Weights(NamedTuple):
    """A network's weights on whitened features, where one step size suits them all."""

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
    """Return one larger network whose outputs are the means of the members'."""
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


class NetworkSpace(AbstractSpace):
    """Maps a point to the weights of a GIF's learned current, whose features are fixed."""

    whitening: Float[np.ndarray, "features features"]
    scales: Weights
    """What a unit step of a point adds to each weight."""
    name: str = eqx.field(static=True)
    is_bounded: ClassVar[bool] = False

    @property
    def learned(self) -> LearnedCurrent:
        learned = self.model.currents[self.name]
        assert isinstance(learned, LearnedCurrent)
        return learned

    def whitened(self, states: State, rows: np.ndarray) -> Float[np.ndarray, "rows features"]:
        return _features(self.learned, states, self.name, rows) @ self.whitening

    def point_of(self, weights: Weights) -> Point:
        return np.concatenate([np.ravel(w / x) for w, x in zip(weights, self.scales, strict=True)])

    def weights_at(self, point: Float[Array | np.ndarray, " weights"]) -> Weights:
        units, count = np.shape(self.learned.unit_weights)
        shapes = (units, count), (units,), (count + units + 1,), (), (count + units + 1,)
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)])
        parts = zip(ends, ends[1:], shapes, self.scales, strict=False)
        return Weights(*(x * point[a:b].reshape(shape) for a, b, shape, x in parts))

    def model_at(self, point: Float[Array | np.ndarray, " weights"]) -> GIF:
        return self.filled(self.weights_at(point))

    @eqx.filter_jit
    def filled(self, weights: Weights) -> GIF:
        """Return the cell that moves and fires as `weights` say, within its features' range."""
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


def _features(
    learned: LearnedCurrent, states: State, name: str, rows: np.ndarray
) -> Float[np.ndarray, "rows features"]:
    chosen, count, parts = (
        jax.tree.map(lambda x: x[rows], (states[name], states["v"])),
        rows.sum(),
        [],
    )
    for first in range(0, count, _AT_ONCE):
        own = np.minimum(np.arange(first, first + _AT_ONCE), count - 1)
        parts.append(_of_many(learned, *jax.tree.map(lambda x, own=own: x[own], chosen)))
    return np.concatenate(parts, dtype=float)[:count]


def _trace_jumps(design: Design, filters: int, usual: float) -> Float[np.ndarray, "traces n"]:
    """Return 1 for plain traces, and for others a filter's distance from its `usual` value."""
    plain = len(design.trace_taus)
    jumps = np.zeros((plain + len(design.recalling_taus), filters + 1))
    jumps[:plain, -1] = 1.0
    jumps[plain:, design.filter_taus.index(_RECALLED)] = 1.0
    jumps[plain:, -1] = -usual
    return jumps


def _untrained(design: Design, voltage: Float[np.ndarray, " rows"], top: float) -> LearnedCurrent:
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


def network_space(
    model: GIF, name: str, design: Design, teacher: Teacher
) -> tuple[NetworkSpace, State]:
    """Return the space of a design, and the state in each bin as the recorded voltage gives it."""
    rows, voltage = teacher.counts, teacher.membrane_voltage(model.electrode)
    top = max(voltage[teacher.fires].max(), np.quantile(voltage[rows], _BENDS[-1]))
    learned = _untrained(design, voltage[rows], float(top))
    states = forced_states(model.with_currents(**{name: learned}), teacher, pull=1.0)
    features = _features(learned, states, name, rows)
    spread = np.where(features.std(axis=0) > 0, features.std(axis=0), 1.0)
    variances, axes = np.linalg.eigh(np.cov((features / spread).T))
    learned = dataclasses.replace(
        learned,
        centre=features.mean(axis=0),
        most_traces=_TRACE_MARGIN
        * np.abs(states[name]["traces"][teacher.is_scored > 0]).max(axis=0),
    )
    whitening = axes / np.sqrt(np.maximum(variances, 0) + _WHITENING_FLOOR) / spread[:, None]
    sizes = 1.0, 1.0, design.rise_scale * design.dt, _RESPONSE_SCALE * float(model.response), 1.0
    scales = Weights(*map(np.asarray, sizes))
    return NetworkSpace(model.with_currents(**{name: learned}), whitening, scales, name), states
