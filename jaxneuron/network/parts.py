"""Populations, spike sources and projections."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from ..core.component import Component, Parameter, batch_shape, parameter
from ..core.errors import InputError
from ..neurons.base import AbstractNeuron
from ..stimuli.base import AbstractStimulus, AbstractWaveform
from ..stimuli.synaptic import Presynaptic


def check_per_cell(parts: Any, size: int) -> None:
    if not isinstance(size, int | np.integer) or size < 1:
        raise InputError(f"A population's size is a whole number, at least 1, not {size!r}.")
    if (shape := batch_shape(parts)) not in ((), (1,), (size,)):
        raise InputError(f"Per-cell values need the shape ({size},), not {shape}.")


class Population(eqx.Module):
    """`size` cells of one model. Any parameter may be an array with a value per cell.

    Attributes:
        model: Any neuron.
        size: The number of cells.
        stimulus: Injected into every cell. `OUNoise` is drawn independently for each.
        initial_state: As in `simulate`, such as `{"v": voltages}`.
    """

    model: AbstractNeuron
    size: int = eqx.field(static=True)
    stimulus: AbstractStimulus | None = None
    initial_state: Any = None

    def __check_init__(self) -> None:
        if not isinstance(self.model, AbstractNeuron):
            raise InputError(f"A population needs a neuron model, not {self.model!r:.60}.")
        for term in () if self.stimulus is None else self.stimulus.terms():
            if not isinstance(term, AbstractWaveform) or isinstance(term, Presynaptic):
                raise InputError("In a network, synaptic input comes through projections.")
        check_per_cell((self.model, self.stimulus, self.initial_state), self.size)


class Poisson(Component):
    """`size` sources, each firing at `rate` Hz from `start` to `stop` ms, once a step at most."""

    size: int = eqx.field(static=True)
    rate: Parameter = parameter(10.0, "Hz", sign="non-negative")
    start: Parameter = parameter(0.0, "ms")
    stop: Parameter = parameter(np.inf, "ms", finite=False)

    def __check_init__(self) -> None:
        check_per_cell(self, self.size)


def checked_indices(what: str, indices: Any, size: int) -> np.ndarray:
    indices = np.asarray(indices)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise InputError(f"{what} must be a flat list of whole numbers.")
    if (wrong := indices[(indices < 0) | (indices >= size)]).size:
        raise InputError(
            f"{what} hold the index {wrong[0]}, but cells are numbered 0 to {size - 1}."
        )
    return indices.astype(np.int32)


@dataclasses.dataclass(frozen=True, eq=False)
class SpikeSource:
    """`size` sources, of which number `cells[k]` fires at `times[k]` ms."""

    size: int
    cells: Any
    times: Any

    def __post_init__(self) -> None:
        check_per_cell((), self.size)
        cells, times = (
            checked_indices("The cells", self.cells, self.size),
            np.asarray(self.times, float),
        )
        if times.shape != cells.shape or not np.all(np.isfinite(times) & (times >= 0)):
            raise InputError("A spike source needs one finite time, zero or more, per cell index.")


@dataclasses.dataclass(frozen=True, eq=False)
class Projection:
    """Synapses from one population to another.

    Attributes:
        source: The presynaptic population's name.
        target: The postsynaptic population's name.
        synapse: A synapse module, or the name of one that the target's model already has.
        connect: A rule, or a SciPy sparse matrix with a row per source whose entries are weights.
        weight: One number or one per synapse; it multiplies a sparse matrix's entries.
        delay: In ms; one number or one per synapse.
    """

    source: str
    target: str
    synapse: Any
    connect: Any
    weight: Any = 1.0
    delay: Any = 0.0
