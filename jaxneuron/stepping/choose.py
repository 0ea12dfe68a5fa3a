"""Which stepper a model gets."""

import diffrax

from ..core.component import Scalar
from ..neurons.base import AbstractNeuron
from ..neurons.maps import AbstractMapNeuron
from ..neurons.membrane import Membrane
from .base import AbstractStepper
from .maps import MapStepper
from .ode import ODEStepper
from .schemes import DampedMidpoint, StaggeredExponential


def default_solver(model: AbstractNeuron) -> diffrax.AbstractSolver:
    return StaggeredExponential() if isinstance(model, Membrane) else DampedMidpoint()


def period_of(model: AbstractNeuron) -> Scalar | None:
    """The length in ms of a map's iteration, and `None` for a cell in continuous time."""
    return model.period if isinstance(model, AbstractMapNeuron) else None


def stepper_for(
    model: AbstractNeuron,
    solver: diffrax.AbstractSolver | None = None,
    reversible: bool = True,
    spikes_are_rare: bool = False,
) -> AbstractStepper:
    """Pass `reversible=False` where no reverse-mode gradient will be taken."""
    if isinstance(model, AbstractMapNeuron):
        return MapStepper(reversible)
    return ODEStepper(solver or default_solver(model), spikes_are_rare)


def usual_step(model: AbstractNeuron) -> float:
    """The step in ms that suits this model; for a map, its period."""
    return stepper_for(model).usual_step(model)
