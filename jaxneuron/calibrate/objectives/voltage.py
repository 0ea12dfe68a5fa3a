"""The voltage loss, for cells with real channels."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...core.clock import Clock
from ...core.component import Scalar
from ...core.errors import InputError
from ...core.loops import unrolling
from ...neurons.base import AbstractNeuron
from ...neurons.differential import AbstractODENeuron
from ...recordings.recording import Sweep
from ...stepping.base import AbstractStepper
from ...stepping.cell import Cell, SpikeBin
from ...stepping.choose import stepper_for, usual_step
from ...stepping.inputs import Input
from ...stepping.start import first_cell
from ...stimuli.base import Drive
from ..effort import Effort
from ..space import Space
from .base import VOLTAGE_TOLERANCE, AbstractResidualObjective, Points, Residuals, Task
from .segments import cut, over_segments, stacked, stimulus_of

# The voltage is compared this often, in ms: several times in a spike.
_COMPARED_EVERY = 0.2
# The pull's rate per ms starts high enough to hold spikes in place, and ends at this share of that.
_FIRST_PULL, _LAST_FRACTION = 3.0, 0.05


class _Steps(NamedTuple):
    current: Float[Array, "segments bins steps"]
    conductance: Float[Array, "segments bins steps"] | None
    reference: Float[Array, "segments bins steps"]
    """The reference's voltage in the middle of each step."""


class VoltageObjective(AbstractResidualObjective):
    """Voltage error of a cell pulled towards the reference, ever more weakly.

    The pull keeps spikes aligned, so the error has a useful gradient across them.
    """

    holding: Float[Array, " segments"] | None
    steps: _Steps
    goal: Float[np.ndarray, "segments bins"]
    weight: Float[np.ndarray, "segments bins"]
    stepper: AbstractStepper
    step: float = eqx.field(static=True)
    is_stationary: ClassVar[bool] = False

    @classmethod
    def of(cls, model: AbstractNeuron, sweeps: Sequence[Sweep]) -> "VoltageObjective":
        segments, step = cut(sweeps), usual_step(model)
        per_bin = max(1, round(_COMPARED_EVERY / step))
        starts, middles, goals, weights = [], [], [], []
        for segment in segments:
            if segment.voltage is None:
                raise InputError("The voltage loss needs a recorded voltage, not only spike times.")
            bins = int((segment.duration - segment.dt) / step) // per_bin
            starts.append(np.arange(bins * per_bin).reshape(bins, per_bin) * step)
            ends = starts[-1][:, -1] + step
            middles.append(np.interp(starts[-1] + step / 2, segment.time, segment.voltage))
            goals.append(np.interp(ends, segment.time, segment.voltage))
            weights.append(ends >= segment.score_from)
        stimulus = stimulus_of(segments, starts, step)
        steps = _Steps(stimulus.current, stimulus.conductance, stacked(*middles))  # pyright: ignore[reportArgumentType]
        return cls(
            stimulus.holding, steps, stacked(*goals), stacked(*weights), stepper_for(model), step
        )

    def residuals(self, space: Space, points: Points, progress: Scalar) -> Residuals:
        clock = Clock(jnp.zeros((), int), self.step)

        def run(model: AbstractNeuron, segment: tuple[Scalar | None, _Steps]) -> Array:
            holding, steps = segment
            pull = (
                getattr(model, "capacitance", 1.0)
                / model.gain
                * _FIRST_PULL
                * _LAST_FRACTION**progress
            )

            def step(cell: Cell, now: _Steps) -> tuple[Cell, None]:
                conductance = pull if now.conductance is None else pull + now.conductance
                inputs = Input(coupling=Drive(now.current + pull * now.reference, conductance))
                cell, _ = self.stepper.step(model, cell, inputs, clock, SpikeBin.empty(), 0.0)
                return cell, None

            def run_bin(cell: Cell, steps: _Steps) -> tuple[Cell, Scalar]:
                cell, _ = jax.lax.scan(step, cell, steps, unroll=unrolling(len(steps.current)))
                return cell, model.voltage(cell.state)

            _, voltage = jax.lax.scan(run_bin, first_cell(model, self.stepper, holding), steps)
            return jnp.asarray(voltage)

        voltage = over_segments(run, space, points, (self.holding, self.steps))
        errors = (voltage - self.goal[..., None]) / VOLTAGE_TOLERANCE
        return Residuals.of(errors, jnp.asarray(self.weight / self.weight.sum()))


def voltage_task(model: AbstractNeuron, training: Sequence[Sweep], window: float) -> Task:
    if not isinstance(model, AbstractODENeuron):
        raise InputError("The voltage loss is for differential equations, not maps.")
    # A few conductances make a smooth landscape, but every step is costly.
    effort = Effort(screened=128, starts=16, rounds=4, steps=8, polish=0)
    return Task(VoltageObjective.of(model, training), effort)
