"""What a fit minimises. Each loss turns a block of models into weighted residuals."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..core.component import Scalar
from ..core.errors import InputError
from ..solve.solvers import default_fixed_solver
from ..solve.stepping import resting_cell, spiking_step
from ..stimuli.base import Drive
from .recording import Sweep
from .runners import run_anchored, run_free
from .space import Space
from .tape import Tape, Targets, lanes_of, make_tape, stacked, step_means

Points = Float[Array, "starts parameters"]
Residuals = tuple[Float[Array, "residuals starts"], Float[Array, " residuals"]]


class AbstractLoss(eqx.Module):
    """The loss is `sum(weight * log(1 + residual^2))`, which outliers cannot dominate."""

    is_scalar: ClassVar[bool] = False
    is_stationary: ClassVar[bool] = False
    """Whether values from different rounds can be compared."""

    @abc.abstractmethod
    def residuals(self, space: Space, points: Points, progress: Scalar) -> Residuals:
        """`progress` is 0 while screening and rises to 1 as the fit goes on."""


def _over_lanes(run: Callable[[Any, Any], Any], space: Space, points: Points, lanes: Any) -> Any:
    """`run(model, lane)` as (lanes, frames, starts). Starts vary fastest, which vectorises best."""
    return jax.vmap(
        lambda lane: jax.vmap(lambda point: run(space.model_at(point), lane), out_axes=-1)(points)
    )(lanes)


def _at_targets(values: Array, targets: Targets) -> Array:
    return jnp.take_along_axis(values, targets.frame[..., None], axis=1)


def _flat(*parts: tuple[Array, Array]) -> Residuals:
    residuals = jnp.concatenate([r.reshape(-1, r.shape[-1]) for r, _ in parts])
    weights = jnp.concatenate([weight.ravel() for _, weight in parts])
    return jnp.where(weights[:, None] > 0, residuals, 0.0), weights


class AnchoredLoss(AbstractLoss):
    """Signed timing errors of a model anchored to the reference's spikes, and a little voltage."""

    tape: Tape
    targets: Targets
    step: float = eqx.field(static=True)
    voltage_share: float = eqx.field(static=True, default=0.15)
    is_stationary: ClassVar[bool] = True

    @classmethod
    def of(cls, sweeps: Sequence[Sweep], step: float, window: float) -> "AnchoredLoss":
        return cls(*make_tape(sweeps, step, window, anchored=True), step)

    def residuals(self, space: Space, points: Points, progress: Scalar) -> Residuals:
        tape, targets = self.tape, self.targets
        error, fired, voltage = _over_lanes(
            lambda model, lane: run_anchored(model, lane, self.step), space, points, tape
        )
        counts = (targets.is_spike[..., None] > 0) | _at_targets(fired, targets)
        timing = jnp.where(counts, _at_targets(error, targets), 0.0) / targets.tolerance[..., None]
        # A model that has stopped at threshold must not escape the voltage term.
        miss = jnp.where(fired, 10.0, voltage - tape.voltage[..., None]) / 3.0
        share = jnp.where(progress > 0, self.voltage_share, 0.0)
        return _flat(
            (timing, targets.weight / targets.weight.sum()),
            (miss, share * tape.voltage_weight / jnp.maximum(tape.voltage_weight.sum(), 1.0)),
        )


class VoltageLoss(AbstractLoss):
    """Voltage error of a cell pulled towards the reference, ever more weakly.

    The pull keeps spikes aligned, so the error has a useful gradient across them.
    """

    lanes: Any
    step: float = eqx.field(static=True)

    @classmethod
    def of(cls, sweeps: Sequence[Sweep], step: float, window: float) -> "VoltageLoss":
        def lane(sweep: Sweep) -> Any:
            if sweep.voltage is None:
                raise InputError("The voltage loss needs a recorded voltage, not only spike times.")
            per_frame = max(1, round(0.2 / step))
            starts = np.arange(int((sweep.duration - sweep.dt) / step) // per_frame * per_frame)
            starts = starts.reshape(-1, per_frame) * step
            ends = starts[:, -1] + step
            conductance = 0 * sweep.current if sweep.conductance is None else sweep.conductance
            inputs = [step_means(x, sweep.dt, starts, step) for x in (sweep.current, conductance)]
            pulls, goal = (
                np.interp(t, sweep.time, sweep.voltage) for t in (starts + step / 2, ends)
            )
            return sweep.holding, (*inputs, pulls), goal, ends >= sweep.score_from

        return cls(jax.tree.map(stacked, *map(lane, lanes_of(sweeps))), step)

    def residuals(self, space: Space, points: Points, progress: Scalar) -> Residuals:
        holding, inputs, goal, weight = self.lanes

        def run(model: Any, lane: Any) -> Array:
            pull = getattr(model, "capacitance", 1.0) / model.gain * 3.0 * 0.05**progress

            def step(cell: Any, now: Any) -> Any:
                drive = Drive(now[0] + pull * now[2], now[1] + pull)
                return spiking_step(model, default_fixed_solver(model), cell, drive, self.step)[
                    0
                ], None

            def run_frame(cell: Any, frame: Any) -> Any:
                cell = jax.lax.scan(step, cell, frame)[0]
                return cell, model.voltage(cell.state)

            start = resting_cell(model, model.initial_state(lane[0]))
            return jax.lax.scan(run_frame, start, lane[1])[1]

        voltage = _over_lanes(run, space, points, (holding, inputs))
        return _flat(((voltage - goal[..., None]) / 3.0, weight / weight.sum()))


class UserLoss(AbstractLoss):
    """A function of one model that returns a number."""

    function: Callable[[Any], Array]
    is_scalar: ClassVar[bool] = True

    def residuals(self, space: Space, points: Points, progress: Scalar) -> Residuals:
        values = jax.vmap(lambda point: self.function(space.model_at(point)))(points)
        if values.ndim != 1:
            raise InputError(f"A loss must return one number, not the shape {values.shape[1:]}.")
        return values[None], jnp.ones(1)


class FreeRunning(eqx.Module):
    """A smooth stand-in for the coincidence factor, less count errors. Higher is better."""

    tape: Tape
    targets: Targets
    step: float = eqx.field(static=True)

    @classmethod
    def of(cls, sweeps: Sequence[Sweep], step: float, window: float) -> "FreeRunning":
        return cls(*make_tape(sweeps, step, window, anchored=False), step)

    @property
    def spike_count(self) -> float:
        return float(np.sum(self.targets.weight * self.targets.is_spike))

    def __call__(self, space: Space, points: Points) -> Float[Array, " starts"]:
        tape, targets = self.tape, self.targets
        frames, voltage = _over_lanes(
            lambda model, lane: run_free(model, lane, self.step), space, points, tape
        )
        count = frames.count
        last = jnp.where(count == 2, frames.second, frames.first)
        earlier = jax.lax.cummax(jnp.where(count > 0, last, -jnp.inf), axis=1)
        later = jax.lax.cummin(frames.first, axis=1, reverse=True)
        before = targets._replace(frame=jnp.maximum(targets.frame - 1, 0))
        after = targets._replace(frame=jnp.minimum(targets.frame + 1, count.shape[1] - 1))
        nearby = [
            _at_targets(*pair)
            for pair in ((earlier, before), (earlier, targets), (later, targets), (later, after))
        ]
        distance = jnp.abs(jnp.stack(nearby) - targets.time[..., None]).min(axis=0)
        window, wanted = (
            2 * targets.tolerance[..., None],
            (targets.weight * targets.is_spike)[..., None],
        )
        matched = wanted / (1 + (distance / window) ** 4)
        n_model = jnp.sum(jnp.where(tape.scored[..., None] > 0, count, 0.0), axis=1)
        n_data = wanted.sum(axis=1)
        lasting = jnp.maximum(tape.scored.sum(axis=1) * self.step * tape.current.shape[-1], 1.0)
        chance = jnp.minimum(2 * window * (n_model / lasting[:, None])[:, None], 0.5) * wanted
        agreement = 2 * (matched - chance).sum(axis=(0, 1)) / (n_data + n_model).sum(axis=0)
        agreement /= 1 - chance.sum(axis=(0, 1)) / wanted.sum()
        # Spikes say nothing about the voltage's scale, which would drift without this term.
        miss = jnp.log1p(((voltage - tape.voltage[..., None]) / 3.0) ** 2)
        miss = jnp.einsum("lf,lfs->s", tape.voltage_weight, miss) / jnp.maximum(
            tape.voltage_weight.sum(), 1.0
        )
        # On a noisy cell, errors lane by lane hide a bias in the rate, so that counts again.
        surplus = (n_model - n_data) / n_data.sum()
        counting = 0.3 * jnp.abs(surplus).sum(axis=0) + 0.3 * jnp.abs(surplus.sum(axis=0))
        return agreement - counting - 0.05 * miss
