"""The likelihood of a cell's spikes, and its voltage, under a GIF that fires when it did."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from ...core.component import Scalar
from ...core.currents import State
from ...core.numerics import as_array, value_and_slope
from ...neurons.base import AbstractNeuron
from ...neurons.gif import GIF
from ..objectives.base import (
    LEVENBERG_MARQUARDT,
    VOLTAGE_TOLERANCE,
    AbstractObjective,
    Points,
    Slope,
    Sums,
    Values,
    along_each_axis,
)
from ..objectives.segments import over_segments
from ..space import Space
from .ticks import Ticks, forced_states, forced_step, negative_log_likelihood

# In ticks. Each segment starts in the state that the recording gives, so many can run at once.
_SEGMENT = 1024
# Their number is rounded up to a multiple of this, so that like recordings share compiled code.
_ROUND_SEGMENTS = 8
# Errors of the voltage are alike over about this many ms, which so count as one observation.
_ALIKE_FOR = 10.0


class _Run(NamedTuple):
    miss: Float[Array, "ticks starts"]
    """Of the voltage, in units of what is tolerated."""
    log_hazard: Float[Array, "ticks starts"]


class LikelihoodObjective(AbstractObjective):
    """Minus the log likelihood per spike, with Cauchy errors in the voltage."""

    starts: State
    ticks: Ticks
    voltage_weight: Float[np.ndarray, " ticks"]
    spike_weight: Float[np.ndarray, " ticks"]
    is_stationary: ClassVar[bool] = True
    suits_float32: ClassVar[bool] = True

    @classmethod
    def of(cls, model: GIF, sweeps: Sequence[Ticks]) -> "LikelihoodObjective":
        states, ticks = forced_states(model, sweeps, follows=True), Ticks.joined(sweeps)
        ends = np.cumsum([len(sweep.fires) for sweep in sweeps])
        spans = [
            (first, end)
            for begin, end in zip([0, *ends], ends, strict=False)
            for first in range(begin, end, _SEGMENT)
        ]
        firsts, ends = np.pad(np.array(spans), ((0, -len(spans) % _ROUND_SEGMENTS), (0, 0))).T
        places = firsts[:, None] + np.arange(_SEGMENT)
        is_inside = places < ends[:, None]
        ticks = jax.tree.map(lambda x: x[np.where(is_inside, places, 0)], ticks)
        counts = (ticks.counts & is_inside).ravel()
        weight = counts / np.sum(counts * ticks.fires.ravel())
        voltage_weight = weight * (1 - ticks.fires.ravel()) * float(model.period) / _ALIKE_FOR
        starts = jax.tree.map(lambda x: x[firsts], states)
        return cls(*jax.tree.map(as_array, (starts, ticks, voltage_weight, weight)))

    def _run(self, space: Space, points: Points) -> _Run:
        def run(model: AbstractNeuron, segment: tuple[State, Ticks]) -> _Run:
            assert isinstance(model, GIF)

            def step(state: State, tick: Ticks) -> tuple[State, _Run]:
                miss = (state["v"] - tick.behind(model.electrode)) / VOLTAGE_TOLERANCE
                found = _Run(miss, jnp.asarray(model.log_hazard(state)))
                return forced_step(model, state, tick), found

            _, found = jax.lax.scan(step, *segment)
            return found

        found = over_segments(run, space, points, (self.starts, self.ticks))
        return jax.tree.map(lambda x: x.reshape(-1, len(points)), found)

    @property
    def _fires(self) -> Float[np.ndarray, "ticks 1"]:
        return self.ticks.fires.reshape(-1, 1)

    def _value(self, run: _Run) -> Values:
        voltage = jnp.dot(self.voltage_weight, jnp.log1p(run.miss**2))
        return voltage + jnp.dot(
            self.spike_weight, negative_log_likelihood(run.log_hazard, self._fires)
        )

    def values(self, space: Space, points: Points, progress: Scalar) -> Values:
        return self._value(self._run(space, points))

    def slopes(self, space: Space, points: Points, progress: Scalar) -> Slope:
        """The curvature is Gauss and Newton's for the voltage, and Fisher's for the spikes."""
        run, jacobian, _ = along_each_axis(lambda x: (self._run(space, x), None), points)

        def pull(log_hazard: Array) -> Array:
            _, slope = value_and_slope(
                lambda x: negative_log_likelihood(x, self._fires), log_hazard
            )
            return slope

        on_hazard, stiffness = value_and_slope(pull, run.log_hazard)
        on_hazard, stiffness = (x * self.spike_weight[:, None] for x in (on_hazard, stiffness))
        robust_weight = 2 * self.voltage_weight[:, None] / (1 + run.miss**2)
        of_voltage = Sums.of(jacobian.miss, robust_weight * run.miss, robust_weight)
        of_spikes = Sums.of(jacobian.log_hazard, on_hazard, stiffness)
        return jax.tree.map(jnp.add, of_voltage, of_spikes).slope(self._value(run))

    def default_optimiser(self) -> optax.GradientTransformation:
        return LEVENBERG_MARQUARDT
