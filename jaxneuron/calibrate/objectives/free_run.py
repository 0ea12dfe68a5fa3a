"""Judging models by how they do when left to run on their own."""

import dataclasses
from collections.abc import Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.types import Count
from ...neurons.base import AbstractNeuron
from ...recordings.recording import Sweep
from ...solve.grid import Grid, run_grid
from ...stepping.base import AbstractStepper, seeded
from ...stepping.cell import SpikeBin
from ...stepping.choose import period_of
from ...stepping.recorder import Recorder
from ...stepping.start import first_cell
from ..finishing import STEP_TOLERANCE
from ..space import Space
from .base import VOLTAGE_TOLERANCE, AbstractCriterion, Points, Values
from .segments import Segments, over_segments, segments_of, steps_per_bin

# A match fades with this power of the distance: nearly the window's edge, yet never flat.
_SHARPNESS = 4
# The correction for chance stops here, where it would otherwise grow without bound.
_MOST_CHANCE = 0.5
# The weight of errors in the counts. On a noisy cell, errors segment by segment hide a bias in
# the rate, so the total counts again.
_COUNT_WEIGHT = 0.3
# Spikes say nothing about the voltage's scale, which would drift without this small weight.
_VOLTAGE_WEIGHT = 0.05


class FreeRun(AbstractCriterion):
    """A smooth stand-in for the coincidence factor, less count errors."""

    segments: Segments
    stepper: AbstractStepper
    step: float = eqx.field(static=True)

    @classmethod
    def of(
        cls, stepper: AbstractStepper, sweeps: Sequence[Sweep], step: float, window: float
    ) -> "FreeRun":
        return cls(segments_of(sweeps, stepper, step, window, anchored=False), stepper, step)

    def chance_gain(self) -> float:
        targets = self.segments.targets
        return float(1 / np.sqrt(np.sum(targets.weight * targets.is_spike)))

    def shaped_like(self, other: Self) -> Self:
        return dataclasses.replace(self, segments=self.segments.padded_like(other.segments))

    def _run(
        self, model: AbstractNeuron, numbered: tuple[Count, Segments]
    ) -> tuple[SpikeBin, Array]:
        model, (number, (stimulus, bins, _)) = model.without_noise(), numbered
        cell, inputs = first_cell(model, self.stepper, stimulus.holding), stimulus.as_input()
        if model.is_stochastic:
            # Every candidate meets the same random numbers, so that none wins by luck.
            cell = seeded(cell, jnp.zeros((), jnp.uint32), number)
        means = jax.tree.map(lambda x: x.ravel() if eqx.is_array(x) else x, inputs.step_means)
        grid = Grid(self.step, steps_per_bin(self.step), 1, len(bins.start))
        run = run_grid(
            model,
            self.stepper,
            cell,
            inputs._replace(step_means=means),
            grid,
            Recorder(),
            jnp.zeros((), int),
        )
        return jax.tree.map(
            lambda times: times.ravel() + model.latency, run.spikes
        ), run.samples.voltage[1:]

    def run(
        self, space: Space, points: Points
    ) -> tuple[SpikeBin, Float[Array, "segments bins starts"]]:
        """The spikes of each bin, and the voltage at its end."""
        numbers = jnp.arange(len(self.segments.bins.start))
        return over_segments(self._run, space, points, (numbers, self.segments))

    def __call__(self, space: Space, points: Points) -> Values:
        _, bins, targets = self.segments
        spikes, voltage = self.run(space, points)
        count = spikes.total
        last = jnp.where(count == 2, spikes.second, spikes.first)
        earlier = jax.lax.cummax(jnp.where(count > 0, last, -jnp.inf), axis=1)
        later = jax.lax.cummin(spikes.first, axis=1, reverse=True)
        # Spikes are binned at threshold, which a latency puts up to two bins earlier.
        nearby = [
            targets.of_bins(earlier, -2),
            targets.of_bins(earlier, -1),
            targets.of_bins(earlier),
            targets.of_bins(later),
            targets.of_bins(later, 1),
        ]
        distance = jnp.abs(jnp.stack(nearby) - targets.time[..., None]).min(axis=0)
        window, wanted = (
            2 * targets.tolerance[..., None],
            (targets.weight * targets.is_spike)[..., None],
        )
        matched = wanted / (1 + (distance / window) ** _SHARPNESS)
        n_model = jnp.sum(bins.is_scored[..., None] * count, axis=1)
        n_data = wanted.sum(axis=1)
        lasting = jnp.maximum(
            bins.is_scored.sum(axis=1) * self.step * steps_per_bin(self.step), 1.0
        )
        chance = (
            jnp.minimum(2 * window * (n_model / lasting[:, None])[:, None], _MOST_CHANCE) * wanted
        )
        agreement = 2 * (matched - chance).sum(axis=(0, 1)) / (n_data + n_model).sum(axis=0)
        agreement /= 1 - chance.sum(axis=(0, 1)) / wanted.sum()

        surplus = (n_model - n_data) / n_data.sum()
        miscount = jnp.abs(surplus).sum(axis=0) + jnp.abs(surplus.sum(axis=0))
        miss = jnp.log1p(((voltage - bins.voltage[..., None]) / VOLTAGE_TOLERANCE) ** 2)
        miss = jnp.einsum("gb,gbs->s", bins.voltage_weight, miss) / jnp.maximum(
            bins.voltage_weight.sum(), 1.0
        )
        score = agreement - _COUNT_WEIGHT * miscount - _VOLTAGE_WEIGHT * miss
        periods = jax.vmap(lambda point: period_of(space.model_at(point)))(points)
        # Of two maps that are about as good, the one with the longer step is the better.
        return score if periods is None else score + STEP_TOLERANCE * jnp.log2(periods)
