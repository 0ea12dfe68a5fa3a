"""Which stepper a model gets."""

import diffrax
import numpy as np

from ..core.component import Scalar, is_traced
from ..neurons.base import AbstractNeuron
from ..neurons.maps import AbstractMapNeuron
from ..neurons.membrane import Membrane
from .base import AbstractStepper
from .maps import LockstepMapStepper, MapStepper
from .ode import ODEStepper
from .schemes import DampedMidpoint, StaggeredExponential


def default_solver(model: AbstractNeuron) -> diffrax.AbstractSolver:
    return StaggeredExponential() if isinstance(model, Membrane) else DampedMidpoint()


def period_of(model: AbstractNeuron) -> Scalar | None:
    """Return the length in ms of a map's iteration, and `None` for a cell in continuous time."""
    return model.period if isinstance(model, AbstractMapNeuron) else None


def stepper_for(
    model: AbstractNeuron,
    solver: diffrax.AbstractSolver | None = None,
    reversible: bool = True,
    spikes_are_rare: bool = False,
    most_iterations: int | None = None,
    run_iterations: int | None = None,
) -> AbstractStepper:
    """Pass `reversible=False` where no reverse-mode gradient will be taken."""
    if isinstance(model, AbstractMapNeuron):
        return MapStepper(reversible, most_iterations, run_iterations)
    return ODEStepper(solver or default_solver(model), spikes_are_rare)


def lockstep_stepper(model: AbstractNeuron) -> AbstractStepper:
    """Return the stepper for a grid that is the model's own, on which a map iterates each step."""
    return LockstepMapStepper() if isinstance(model, AbstractMapNeuron) else stepper_for(model)


def fitted_step(model: AbstractNeuron) -> float | None:
    """Return the step in ms that a fit found for a model in continuous time, if one did."""
    dt = None if model.calibration is None else model.calibration.dt
    if dt is None or is_traced(dt) or period_of(model) is not None:
        return None
    # A step that was stored in float32 must still divide a millisecond.
    return round(float(np.min(dt)), 7)


def own_step(model: AbstractNeuron) -> float:
    """Return the step in ms at which the model is costed: its fit's, or else the usual one."""
    return fitted_step(model) or usual_step(model)


def usual_step(model: AbstractNeuron) -> float:
    """Return the step in ms that suits this model; for a map, its period."""
    return stepper_for(model).usual_step(model)
