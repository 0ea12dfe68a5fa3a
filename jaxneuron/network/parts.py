"""Populations, spike sources and projections."""

import dataclasses
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Int, PyTree
from numpy.typing import ArrayLike

from ..core.component import Component, Parameter, batch_shape, is_traced, parameter
from ..core.currents import State
from ..core.errors import InputError
from ..neurons.base import AbstractNeuron
from ..solve.given import wrapped
from ..stimuli.base import AbstractStimulus, AbstractWaveform
from ..stimuli.synaptic import Presynaptic
from ..synapses.base import AbstractSynapse
from .rules import Rule

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix


def check_per_cell(parts: PyTree, size: int) -> None:
    if not isinstance(size, int | np.integer) or size < 1:
        raise InputError(f"A population's size is a whole number, at least 1, not {size!r}.")
    if (shape := batch_shape(parts)) not in ((), (1,), (size,)):
        raise InputError(f"Per-cell values need the shape ({size},), not {shape}.")


class Population(eqx.Module):
    """`size` cells of one model. Any parameter may be an array with a value per cell.

    Attributes:
        model: Any neuron.
        size: The number of cells.
        stimulus: Injected into every cell. Any `OUNoise` in it is drawn independently for each.
        initial_state: As in `simulate`, such as `{"v": voltages}`.
    """

    model: AbstractNeuron
    size: int = eqx.field(static=True)
    stimulus: AbstractStimulus | None = None
    initial_state: State | None = None

    def __check_init__(self) -> None:
        if not isinstance(self.model, AbstractNeuron):
            raise InputError(f"A population needs a neuron model, not {self.model!r:.60}.")
        if not isinstance(self.stimulus, AbstractStimulus | None):
            raise InputError(
                f"Expected a stimulus, such as jn.Step(100.0), not {self.stimulus!r:.60}."
            )
        for term in () if self.stimulus is None else self.stimulus.terms():
            if not isinstance(term, AbstractWaveform) or isinstance(term, Presynaptic):
                raise InputError("In a network, synaptic input comes through projections.")
        given = wrapped(self.model, self.initial_state)
        check_per_cell((self.model, self.stimulus, given), self.size)

    @property
    def waveforms(self) -> tuple[AbstractWaveform, ...]:
        terms = () if self.stimulus is None else self.stimulus.terms()
        return tuple(term for term in terms if isinstance(term, AbstractWaveform))


class Poisson(Component):
    """`size` sources, each firing at `rate` Hz from `start` to `stop` ms, once a step at most."""

    size: int = eqx.field(static=True)
    rate: Parameter = parameter(10.0, "Hz", sign="non-negative")
    start: Parameter = parameter(0.0, "ms")
    stop: Parameter = parameter(np.inf, "ms", finite=False)

    def __check_init__(self) -> None:
        check_per_cell(self, self.size)


def fixed_numbers(what: str, values: ArrayLike) -> np.ndarray:
    """Numbers that decide how a network is laid out, and so cannot be traced."""
    if is_traced(values):
        raise InputError(
            f"{what} must be fixed outside jit, vmap and grad, since the network is laid out "
            "around them. For one cell, jn.SpikeTrain takes traced times."
        )
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number or an array, not {values!r:.60}.") from None


def checked_indices(what: str, indices: ArrayLike, size: int) -> Int[np.ndarray, " n"]:
    if is_traced(indices):
        raise InputError(f"{what} must be fixed outside jit, vmap and grad.")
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
    cells: ArrayLike
    times: ArrayLike

    def __post_init__(self) -> None:
        check_per_cell((), self.size)
        cells = checked_indices("The cells", self.cells, self.size)
        times = fixed_numbers("A spike source's times", self.times)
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
    synapse: AbstractSynapse | str
    connect: "Rule | sparray | spmatrix"
    weight: Parameter = 1.0
    delay: ArrayLike = 0.0
