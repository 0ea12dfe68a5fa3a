"""Populations, spike sources and projections."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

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
from ..synapses.base import AbstractSpikingSynapse, AbstractSynapse
from .distributions import AbstractDistribution
from .plasticity import AbstractPlasticity
from .rules import Rule

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix

Chosen: TypeAlias = Sequence[int] | Int[np.ndarray, " cells"] | slice
PerSynapse: TypeAlias = (
    Parameter
    | AbstractDistribution
    | Callable[[np.ndarray, np.ndarray, np.random.Generator], Parameter]
)


def _plain(size: int) -> int:
    return int(size) if isinstance(size, np.integer) else size


def check_per_cell(parts: PyTree, size: int) -> None:
    if not isinstance(size, int | np.integer) or size < 1:
        raise InputError(f"A population's size is a whole number, at least 1, not {size!r}.")
    if (shape := batch_shape(parts)) not in ((), (1,), (size,)):
        raise InputError(f"Per-cell values need the shape ({size},), not {shape}.")


def has_terminals(synapse: AbstractSpikingSynapse) -> bool:
    """Whether it has short-term plasticity."""
    return bool(synapse.initial_terminal())


class PoissonInput(AbstractStimulus):
    """A population's stimulus: each cell gets `count` trains of its own, at `rate` Hz each.

    Only the number that arrive in each step is drawn, so `count` costs nothing. They come from
    `start` to `stop` ms. Its synapse is recorded as `"poisson"`, a second one's as `"poisson2"`.
    """

    count: Parameter = parameter(sign="non-negative")
    rate: Parameter = parameter(unit="Hz", sign="non-negative")
    weight: Parameter = parameter()
    synapse: AbstractSpikingSynapse  # pyright: ignore[reportGeneralTypeIssues]
    start: Parameter = parameter(0.0, "ms")
    stop: Parameter = parameter(np.inf, "ms", finite=False)

    def __check_init__(self) -> None:
        if not isinstance(self.synapse, AbstractSpikingSynapse) or has_terminals(self.synapse):
            raise InputError(
                "PoissonInput needs a spike-driven synapse without short-term plasticity. For one "
                "with it, project from Poisson sources."
            )


class Population(eqx.Module):
    """`size` cells of one model. Any parameter may be an array with a value per cell.

    Attributes:
        model: Any neuron.
        size: The number of cells.
        stimulus: Injected into every cell. Noise and `PoissonInput` are drawn for each apart.
        initial_state: As in `simulate`, such as `{"voltage": voltages}` in mV.
    """

    model: AbstractNeuron
    size: int = eqx.field(static=True, converter=_plain)
    stimulus: AbstractStimulus | None = None
    initial_state: State | None = None

    def __check_init__(self) -> None:
        if not isinstance(self.model, AbstractNeuron):
            raise InputError(f"A population needs a neuron model, not {self.model!r:.60}.")
        if not isinstance(self.stimulus, AbstractStimulus | None):
            raise InputError(
                f"Expected a stimulus, such as jn.Step(100.0), not {self.stimulus!r:.60}."
            )
        for term in self.terms:
            if not isinstance(term, AbstractWaveform | PoissonInput) or isinstance(
                term, Presynaptic
            ):
                raise InputError(
                    "In a network, synaptic input comes through projections or a PoissonInput."
                )
        given = wrapped(self.model, self.initial_state)
        check_per_cell((self.model, self.stimulus, given), self.size)

    @property
    def terms(self) -> tuple[AbstractStimulus, ...]:
        return () if self.stimulus is None else self.stimulus.terms()


class Poisson(Component):
    """`size` sources, each firing at `rate` Hz from `start` to `stop` ms, once a step at most."""

    size: int = eqx.field(static=True, converter=_plain)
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
        return np.asarray(
            values, np.float32 if getattr(values, "dtype", 0) == np.float32 else float
        )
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


def chosen_cells(what: str, cells: Chosen, size: int) -> Int[np.ndarray, " n"]:
    return checked_indices(
        what, np.arange(size)[cells] if isinstance(cells, slice) else cells, size
    )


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
        source: The presynaptic population's name, or that and some of its cells, as in
            `("E", slice(100))`.
        target: The same for the postsynaptic population.
        synapse: A synapse module, or the name of one that the target's model already has.
        connect: A rule, or a dense or sparse matrix with a row of weights per source.
        weight: One number, one per synapse, a matrix with a row per source, `Normal` or `Uniform`,
            or a function of `(sources, targets, rng)`. It multiplies the entries of `connect`.
        delay: In ms, in any of those forms.
        plasticity: A rule such as `PairSTDP`. Its projection's delays round to whole steps.
    """

    source: str | tuple[str, Chosen]
    target: str | tuple[str, Chosen]
    synapse: AbstractSynapse | str
    connect: "Rule | sparray | spmatrix | ArrayLike"
    weight: PerSynapse = 1.0
    delay: PerSynapse = 0.0
    plasticity: AbstractPlasticity | None = None
