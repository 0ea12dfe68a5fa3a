"""The voltage loss of a cell in continuous time, and the fit of the states in which sweeps began.

At each sample the model's error is taken, and a share of it is then taken out. That keeps its
spikes aligned with the recorded ones, and leaves the right model's voltage as it is.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from ..core.checks import steps_to_cover
from ..core.clock import Clock
from ..core.compiler import fusion_barrier
from ..core.component import Scalar
from ..core.loops import unrolling
from ..core.numerics import as_array, private_copy
from ..core.trajectory import trajectory
from ..neurons.base import AbstractNeuron
from ..recordings.recording import Sweep
from ..recordings.signals import robust_spread
from ..references.inputs import Inputs, as_drive
from ..solve.batching import tuned_jit
from ..stepping.cell import Cell, SpikeBin
from ..stepping.choose import stepper_for, usual_step
from ..stepping.inputs import Input
from ..stepping.start import first_cell
from ..stimuli.base import Drive
from .layout import ByBin, Layout, by_bin, cut
from .objective import AbstractResidualLoss, Residuals, Slope, block_means, errors_in_order
from .optimisers import levenberg_marquardt
from .space import AbstractSpace, Point, Points, Space

# In ms: samples are compared about this often, or each of them if they lie further apart.
_COMPARED_EVERY = 0.1
# Where the voltage moves faster than this many mV per ms, its error is mostly one of timing, and
# counts less in proportion. That slope is taken over about so many ms.
_STEEP, _SLOPE_MS = 10.0, 0.1
# In ms. A segment opens clamped and unscored for the first, which settles any variable whose time
# constant is under the second.
_SETTLING, _FAST = 20.0, 2.0
# The start of at most this many variables is fitted, within this factor of e of their means.
_MOST_STARTS, _START_REACH = 24, 6.0
# In mV. Without noise, the errors of any two solvers would count as a fault of the model.
LEAST_NOISE = 0.1
# The noise is measured in means over this many ms, which an amplifier's filter leaves as they are.
_NOISE_MS = 1.0
_SMOOTH_DESCENT = levenberg_marquardt(0.03, is_smooth=True)


class WithStarts(AbstractSpace):
    """A model's parameters, followed by the slow variables at the start of each segment."""

    parameters: Space
    places: Int[np.ndarray, " variables"]
    """In the flattened state."""
    is_positive: Bool[np.ndarray, " variables"]
    """A positive variable is searched in its logarithm."""
    centre: Float[np.ndarray, "segments variables"]
    reach: Float[np.ndarray, " variables"]

    @property
    def names(self) -> list[str]:
        return self.parameters.names

    @property
    def of_parameters(self) -> Space:
        return self.parameters

    def model_at(self, point: Float[Array | np.ndarray, " coordinates"]) -> Any:
        return self.parameters.model_at(point[: len(self.names)])

    def model_of(self, point: Point) -> Any:
        return self.parameters.model_of(point[: len(self.names)])

    def started(self, cell: Cell, segment: Array, own: Float[Array, " variables"]) -> Cell:
        """Return the cell as this segment starts, given the segment's `own` coordinates."""
        values = jnp.asarray(self.centre)[segment] + (2 * own - 1) * self.reach
        values = jnp.where(self.is_positive, jnp.exp(values * self.is_positive), values)
        flat, restore = ravel_pytree(cell.state)
        return cell._replace(state=restore(flat.at[self.places].set(values)))


def start_prior(space: AbstractSpace, size: int) -> Float[np.ndarray, " coordinates"]:
    """Return the weight of each coordinate's squared distance from the middle of its range.

    A start at either end costs as much as one sample that is off by what is tolerated.
    """
    return 4.0 * (np.arange(size) >= size - _starts_in(space))


def _starts_in(space: AbstractSpace) -> int:
    return space.centre.size if isinstance(space, WithStarts) else 0


class Samples(NamedTuple):
    inputs: Inputs
    """The means over each step from one sample to the next."""
    voltage: ByBin
    slope: ByBin
    """The size of the voltage's, in mV per ms."""
    is_pulled: ByBin
    is_clamped: ByBin


class VoltageLoss(AbstractResidualLoss):
    samples: Samples
    holding: Float[Array, " segments"] | None
    is_scored: ByBin
    pulls: Float[Array, " 2"]
    tolerance: Scalar
    step: float = eqx.field(static=True)
    # A pull biases the parameters by more than their scatter.
    interval_fault: ClassVar[str | None] = "the search did not end with MaximumLikelihood"

    @classmethod
    def of(
        cls, model: AbstractNeuron, sweeps: Sequence[Sweep], pull: Sequence[float], tolerance: float
    ) -> "VoltageLoss":
        from scipy.ndimage import gaussian_filter1d as smooth

        segments, dt = cut(sweeps), max(sweep.dt for sweep in sweeps)
        interval = dt * max(1, round(_COMPARED_EVERY / dt))
        steps = steps_to_cover(interval, usual_step(model))
        starts = [np.arange(0, s.duration - s.dt / 2, interval) for s in segments]
        layout, width = Layout.of(segments, starts, interval / steps, steps), _SLOPE_MS / interval
        slopes = [
            np.gradient(smooth(own[: len(times)], width), interval)
            for own, times in zip(layout.voltage, starts, strict=True)
        ]
        samples = Samples(
            layout.inputs,
            layout.voltage,
            np.sqrt(by_bin([smooth(slope**2, width) for slope in slopes])),
            by_bin([np.ones(len(own)) for own in starts]),
            by_bin([own < min(_SETTLING, own[-1] / 4) for own in starts]),
        )
        is_scored = layout.is_scored * (1 - samples.is_clamped)
        pulls, tolerated = as_array(pull), as_array(tolerance)  # pyright: ignore[reportArgumentType]
        return cls(samples, layout.holding, is_scored, pulls, tolerated, interval / steps)

    @property
    def interval(self) -> float:
        """The ms between samples."""
        return self.step * self.samples.inputs["current"].shape[-1]

    @property
    def weights(self) -> ByBin:
        return self.is_scored / jnp.maximum(self.is_scored.sum(), 1.0)

    @property
    def block(self) -> int:
        # A point's segments and slopes fill the registers.
        return 1

    @property
    def optimiser(self) -> optax.GradientTransformation:
        return _SMOOTH_DESCENT

    def coordinates(self, space: AbstractSpace, size: int) -> Int[np.ndarray, "segments own"]:
        """Return which of a point's `size` coordinates bear on each segment."""
        count, shared = len(self.is_scored), size - _starts_in(space)
        starts = np.arange(shared, size).reshape(count, -1)
        return np.hstack([np.tile(np.arange(shared), (count, 1)), starts])

    def first_cell(self, space: AbstractSpace, own: Array, segment: Array) -> Cell:
        """Return the cell as a segment starts, given the coordinates that bear on that segment."""
        model = space.model_at(own)
        holding = None if self.holding is None else jnp.asarray(self.holding)[segment]
        cell = first_cell(model, stepper_for(model), holding)
        if isinstance(space, WithStarts):
            return space.started(cell, segment, own[len(space.names) :])
        return cell

    def advanced(self, model: AbstractNeuron, cell: Cell, inputs: Inputs, split: int = 1) -> Cell:
        """Return the cell at the next sample, with each step `split` into so many."""
        stepper, clock = stepper_for(model), Clock(jnp.zeros((), int), self.step / split)

        def step(cell: Cell, now: Inputs) -> tuple[Cell, None]:
            given = Input(coupling=as_drive(now))
            return stepper.step(model, cell, given, clock, SpikeBin.empty(), 0.0)[0], None

        inputs = jax.tree.map(lambda x: jnp.repeat(x, split), inputs)
        return jax.lax.scan(step, cell, inputs, unroll=unrolling(len(inputs["current"])))[0]

    def _pulled(
        self, model: AbstractNeuron, cell: Cell, now: Samples, rate: Scalar
    ) -> tuple[Cell, Scalar]:
        """Return the cell at the next sample, and its error in mV at this one."""
        miss = model.voltage(cell.state) - now.voltage
        pull = jnp.maximum(-jnp.expm1(-rate * self.interval) * now.is_pulled, now.is_clamped)
        state = cell.state | {"v": cell.state["v"] - pull / model.voltage_scale * miss}
        return self.advanced(model, cell._replace(state=state), now.inputs), miss

    def _errors(
        self, space: AbstractSpace, own: Array, segment: Array, progress: Scalar, is_alone: bool
    ) -> Float[Array, " bins"]:
        """A run that `is_alone` has no other points or directions beside it to fill registers."""
        samples, is_scored = jax.tree.map(
            lambda x: jnp.asarray(x)[segment], (self.samples, self.is_scored)
        )
        model, (strongest, weakest) = space.model_at(own), self.pulls
        rate = strongest ** (1 - progress) * weakest**progress
        first = self.first_cell(space, own, segment)

        def step(given: tuple[AbstractNeuron, Scalar], cell: Cell, now: Samples) -> Cell:
            return self._pulled(given[0], cell, now, given[1])[0]

        if is_alone:
            cells = trajectory(step, (model, rate), first, samples)
            misses = jax.vmap(model.voltage)(cells.state) - samples.voltage
        else:
            _, misses = jax.lax.scan(partial(self._pulled, model, rate=rate), first, samples)
        tolerated = self.tolerance * jnp.sqrt(1 + (samples.slope / _STEEP) ** 2)
        return jnp.where(is_scored > 0, misses / tolerated, 0.0)

    def residuals(self, space: AbstractSpace, points: Points, progress: Scalar) -> Residuals:
        def in_segment(own: Points, segment: Array) -> Array:
            run = partial(self._errors, segment=segment, progress=progress, is_alone=len(own) == 1)
            return jax.vmap(partial(run, space), out_axes=-1)(own)

        own = points[:, self.coordinates(space, points.shape[1])]
        errors = jax.vmap(in_segment, (1, 0))(own, jnp.arange(own.shape[1]))
        return Residuals.of(errors, self.weights)

    def _slope(self, space: AbstractSpace, point: Array, progress: Scalar) -> Slope:
        """A segment feels only its own start, so one slope serves that variable in all of them."""

        def in_segment(own: Array, segment: Array) -> tuple[Array, Array]:
            run = jax.vmap(lambda x: self._errors(space, x, segment, progress, is_alone=False))
            # Slopes that each have their own copy of the run fill vector registers.
            errors, slopes = jax.jvp(run, (jnp.tile(own, (len(own), 1)),), (jnp.eye(len(own)),))
            return errors[0], jnp.nan_to_num(slopes, posinf=0.0, neginf=0.0)

        own, count = self.coordinates(space, len(point)), jnp.maximum(self.is_scored.sum(), 1.0)
        errors, jacobian = fusion_barrier(jax.vmap(in_segment)(point[own], jnp.arange(len(own))))
        weighted = jacobian * (2 * self.weights / (1 + errors**2))[:, None]
        prior, offset = start_prior(space, len(point)) / count, point - 0.5
        value = jnp.sum(self.weights * jnp.log1p(errors**2)) + prior @ offset**2
        gradient = (2 * offset * prior).at[own].add(jnp.einsum("gpb,gb->gp", weighted, errors))
        blocks = jnp.einsum("gpb,gqb->gpq", weighted, jacobian)
        curvature = jnp.diag(2 * prior).at[own[..., None], own[:, None]].add(blocks)
        # The scatter of independent errors is enough to show what is not determined.
        return Slope(value, gradient, curvature, curvature * 2 * value / count)

    def slopes(self, space: AbstractSpace, points: Points, progress: Scalar) -> Slope:
        return jax.vmap(lambda point: self._slope(space, point, progress))(points)

    def noise_and_error(self, space: AbstractSpace, point: Point) -> tuple[float, float]:
        """Return the recording's noise, and the size of the errors at a point, both in mV."""
        errors = np.asarray(errors_in_order(*private_copy((self, space)), as_array(point)))  # pyright: ignore[reportArgumentType]
        is_scored = np.ravel(self.is_scored) > 0
        errors, slope = errors[is_scored] * self.tolerance, np.ravel(self.samples.slope)[is_scored]
        count = max(1, round(_NOISE_MS / self.interval))
        means = block_means(errors * np.sqrt(1 + (slope / _STEEP) ** 2), count)
        noise = robust_spread(np.diff(means)) * math.sqrt(count / 2)
        return max(noise, LEAST_NOISE), float(np.sqrt(np.mean(errors**2)))

    def with_starts(self, space: Space, model: AbstractNeuron) -> WithStarts:
        """Return a space with each segment's slow variables, around their means in `model`."""
        mean, mean_log, least, rates = map(np.asarray, _replay(*private_copy((self, model))))
        # A variable that nothing moves from zero, such as a silent synapse's, starts there.
        rates = np.where(np.abs(mean).max(axis=0) > 0, np.nan_to_num(rates, nan=np.inf), np.inf)
        slowest = np.argsort(rates, kind="stable")[:_MOST_STARTS]
        places = np.sort(slowest[rates[slowest] < 1 / _FAST])
        is_positive = least.min(axis=0)[places] > 0
        centre = np.where(is_positive, mean_log[:, places], mean[:, places])
        reach = np.where(is_positive, _START_REACH, 4 * (mean - least).max(axis=0)[places] + 1e-6)
        return WithStarts(space.model, space, places, is_positive, centre, reach)


@tuned_jit
def _replay(loss: VoltageLoss, model: AbstractNeuron) -> tuple[Array, Array, Array, Array]:
    """Clamp the model to each segment, and return statistics of each variable of its state.

    They are its mean, the mean of its logarithm, its least value, and its slowest rate per ms.
    """

    def in_segment(samples: Samples, holding: Scalar | None) -> tuple[Array, ...]:
        first = first_cell(model, stepper_for(model), holding)
        flat, restore = ravel_pytree(first.state)

        def advance(carry: tuple, now: Samples) -> tuple[tuple, None]:
            cell, total, logs, least = carry
            cell, _ = loss._pulled(model, cell, now._replace(is_clamped=now.is_pulled), 0.0)
            x, _ = ravel_pytree(cell.state)
            later = cell, total + x, logs + jnp.log(jnp.abs(x) + 1e-12), jnp.minimum(least, x)
            return jax.tree.map(lambda a, b: jnp.where(now.is_pulled, a, b), later, carry), None

        def rates(state: Any) -> Array:
            change = jax.jacfwd(lambda x: ravel_pytree(model.derivative(restore(x), Drive()))[0])  # pyright: ignore[reportAttributeAccessIssue]
            return jnp.abs(jnp.diag(change(ravel_pytree(state)[0])))

        (last, total, logs, least), _ = jax.lax.scan(
            advance, (first, 0 * flat, 0 * flat, flat), samples
        )
        # The clamp itself sets the voltage.
        is_voltage, _ = ravel_pytree(jax.tree.map(jnp.zeros_like, first.state) | {"v": 1.0})
        slowest = jnp.where(is_voltage, jnp.inf, jnp.minimum(rates(first.state), rates(last.state)))
        count = samples.is_pulled.sum()
        return total / count, logs / count, least, slowest

    mean, mean_log, least, rates = jax.vmap(in_segment)(loss.samples, loss.holding)
    return mean, mean_log, least, rates.min(axis=0)
