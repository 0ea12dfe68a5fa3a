"""Populations, spike sources and projections."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int, PyTree
from numpy.typing import ArrayLike

from ..core.checks import without_unit
from ..core.component import Component, Parameter, batch_shape, is_traced, parameter
from ..core.currents import State
from ..core.errors import InputError
from ..neurons.base import AbstractNeuron
from ..solve.given import checked_state, with_rows
from ..stimuli.base import AbstractStimulus, AbstractWaveform
from ..stimuli.synaptic import Presynaptic, is_waveform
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
    """Return whether it has short-term plasticity."""
    return bool(synapse.initial_terminal())


def _rate(default: Parameter = dataclasses.MISSING) -> Parameter:
    """Declare a rate in Hz, which may also be a waveform."""
    declared = parameter(default, "Hz", sign="non-negative")
    return dataclasses.field(default=default, metadata={**declared.metadata, "may_vary": True})


def _check_rate(rate: Parameter) -> None:
    if isinstance(rate, Component) and not is_waveform(rate):
        raise InputError(f"A rate is a number or a waveform such as jn.Step, not {rate!r:.60}.")


class PoissonInput(AbstractStimulus):
    """A population's stimulus: each cell gets `count` trains of its own, at `rate` Hz each.

    Only the number that arrive in each step is drawn, so `count` costs nothing. They come from
    `start` to `stop` ms. Its synapse is recorded as `"poisson"`, a second one's as `"poisson2"`.
    The rate may be any waveform, as for `Poisson`.

    In place of a `synapse`, `to` may name one that the cell has. Inputs that have the same number
    as their `train` share their random draws, so at one rate they bring the same spikes.
    """

    count: Parameter = parameter(sign="non-negative")
    rate: Parameter | AbstractStimulus = _rate()
    weight: Parameter = parameter()
    synapse: AbstractSpikingSynapse | None = None
    start: Parameter = parameter(0.0, "ms")
    stop: Parameter = parameter(np.inf, "ms", finite=False)
    to: str | None = eqx.field(static=True, default=None, kw_only=True)
    train: int | None = eqx.field(static=True, default=None, kw_only=True)

    def __check_init__(self) -> None:
        _check_rate(self.rate)
        if self.to is None:
            _check_takes_counts(self.synapse)
        elif self.synapse is not None:
            raise InputError("PoissonInput takes a synapse or the name of one, but not both.")


def _check_takes_counts(synapse: object) -> None:
    if not isinstance(synapse, AbstractSpikingSynapse) or has_terminals(synapse):
        raise InputError(
            "PoissonInput needs a spike-driven synapse without short-term plasticity. For one "
            "with it, project from Poisson sources."
        )


class Population(eqx.Module):
    """A group of `size` cells of one model. Any parameter may be an array with a value per cell.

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
            if isinstance(term, PoissonInput) and term.to is not None:
                _check_takes_counts(self.model.synapse(term.to))
        given = checked_state(self.model, self.initial_state)
        # Finding the variables that are tables takes a trace, and matters only for other shapes.
        if any(np.shape(values) not in ((), (self.size,)) for values in jax.tree.leaves(given)):
            given = with_rows(self.model, given)
        check_per_cell((self.model, self.stimulus, given), self.size)

    @property
    def terms(self) -> tuple[AbstractStimulus, ...]:
        return () if self.stimulus is None else self.stimulus.terms()


class Poisson(Component):
    """A population of independent Poisson sources. Each fires once in a step at most.

    Attributes:
        size: The number of sources.
        rate: In Hz: a number, one for each source, or any waveform, whose parameters may also
            differ by source. Where a waveform is negative, the rate is zero. Sources that share
            a noise's seed share that rate.
        start: When they begin to fire, in ms.
        stop: When they cease.

    Examples:
        >>> sources = jn.network.Poisson(100, rate=jn.Step(40.0, 100.0, 200.0))
        >>> spikes = jn.network.Network({"in": sources}).simulate(300.0).spikes["in"]
        >>> cells, times = spikes.events()
        >>> bool(100 <= times.min() and times.max() <= 200)
        True
    """

    size: int = eqx.field(static=True, converter=_plain)
    rate: Parameter | AbstractStimulus = _rate(10.0)
    start: Parameter = parameter(0.0, "ms")
    stop: Parameter = parameter(np.inf, "ms", finite=False)

    def __check_init__(self) -> None:
        _check_rate(self.rate)
        check_per_cell(self, self.size)


def fixed_numbers(what: str, values: ArrayLike) -> np.ndarray:
    """Numbers that decide how a network is laid out, and so cannot be traced."""
    if is_traced(values):
        raise InputError(
            f"{what} must be fixed outside jit, vmap and grad, since the network is laid out "
            "around them."
        )
    values = without_unit(what, values, "")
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
    """A population that fires at given times.

    `jax.vmap` can run over `cells` and `times`, so that trials make a minibatch; see
    `Network.with_spikes`. Times are inputs, and have no gradient.

    Attributes:
        size: The number of sources.
        cells: The source of each spike.
        times: The time of each spike in ms. Pad trials of unequal length with infinity.
    """

    size: int
    cells: ArrayLike
    times: ArrayLike

    def __post_init__(self) -> None:
        check_per_cell((), self.size)
        if not is_traced(self.cells):
            checked_indices("The cells", self.cells, self.size)
        is_in_range = is_traced(self.times) or np.all(fixed_numbers("Its times", self.times) >= 0)
        if (
            np.ndim(self.times) != 1
            or np.shape(self.times) != np.shape(self.cells)
            or not is_in_range
        ):
            raise InputError("A spike source needs one time, zero or more, per cell index.")


# In ms. A generator's spikes are drawn a stretch at a time, so that no run's length changes them.
_STRETCH = 1000.0
# A run that needs more spikes than this from one `SpikeGenerator` would fill the memory.
_MOST_GENERATED = 2e8


@dataclasses.dataclass(frozen=True, eq=False)
class SpikeGenerator:
    """Sources that fire as NEURON's `NetStim` does: regularly, at random, or in between.

    Every field but the size may have a value for each source. The spikes are drawn from the seed
    before each run, so with any noise that seed cannot be traced.

    Attributes:
        size: The number of sources.
        interval: The mean time between spikes, in ms.
        start: In ms. The first spike comes after the random part of an interval from then.
        number: How many spikes each fires; by default they never end.
        noise: The share of each interval that is exponentially distributed. 1 is a Poisson train.

    Examples:
        >>> clock = jn.network.SpikeGenerator(1, interval=40.0, start=5.0)
        >>> spikes = jn.network.Network({"in": clock}).simulate(100.0).spikes["in"]
        >>> spikes.trains()[0].round().tolist()
        [5.0, 45.0, 85.0]
    """

    size: int
    interval: ArrayLike
    start: ArrayLike = 0.0
    number: ArrayLike = np.inf
    noise: ArrayLike = 0.0

    def __post_init__(self) -> None:
        check_per_cell((), self.size)
        interval, start, number, noise = self._by_source()
        if not np.all((interval > 0) & (start >= 0) & (number >= 0) & (noise >= 0) & (noise <= 1)):
            raise InputError(
                "A SpikeGenerator needs an interval above 0, a start and a number of 0 or more, "
                "and a noise from 0 to 1."
            )

    def _by_source(self) -> list[np.ndarray]:
        names = "interval", "start", "number", "noise"
        values = [fixed_numbers(f"Its {name}", getattr(self, name)) for name in names]
        check_per_cell(values, self.size)
        return [np.broadcast_to(own, self.size).astype(float) for own in values]

    def drawn(self, until: float, *entropy: int | Parameter) -> SpikeSource:
        """Return the spikes before `until` ms that follow from these numbers."""
        interval, start, left, noise = self._by_source()
        if is_traced(entropy) and noise.any():
            raise InputError("The seed of a SpikeGenerator with noise cannot be traced.")
        if np.minimum(left, (until - start).clip(0) / interval).sum() > _MOST_GENERATED:
            raise InputError(
                f"A SpikeGenerator would fire over {_MOST_GENERATED:.0e} spikes by {until:g} ms. "
                "Give fast Poisson trains as a PoissonInput."
            )
        rng = np.random.default_rng([*map(int, entropy)] if noise.any() else 0)
        upcoming = start + noise * interval * rng.standard_exponential(self.size)
        found = [(np.zeros(0, int), np.zeros(0))]
        for end in np.arange(0.0, until, _STRETCH) + _STRETCH:
            due = np.arange(self.size)
            while len(due := due[(upcoming[due] < end) & (left[due] > 0)]):
                found.append((due, upcoming[due]))
                left[due] -= 1
                lengths = 1 + noise[due] * (rng.standard_exponential(len(due)) - 1)
                upcoming[due] += interval[due] * lengths
        cells, times = map(np.concatenate, zip(*found, strict=True))
        cells, times = cells[times < until], times[times < until]
        # Padding to a power of two lets most seeds share one compiled program.
        padding = 0, 2 ** len(times).bit_length() - len(times)
        return SpikeSource(
            self.size, np.pad(cells, padding), np.pad(times, padding, constant_values=np.inf)
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Projection:
    """Synapses from one population to another.

    Attributes:
        source: The presynaptic population's name, or that and some of its cells, as in
            `("E", slice(100))`.
        target: The same for the postsynaptic population.
        synapse: A synapse module, or the name of one that the target's model already has. It may
            also be such a name for each synapse, as `DendriticMap.place` gives them.
        connect: A rule, or a dense or sparse matrix with a row of weights per source.
        weight: One number, one per synapse, a matrix with a row per source, `Normal` or `Uniform`,
            or a function of `(sources, targets, rng)`. It multiplies the entries of `connect`.
        delay: In ms, in any of those forms.
        plasticity: A rule such as `PairSTDP`. Its projection's delays round to whole steps.
    """

    source: str | tuple[str, Chosen]
    target: str | tuple[str, Chosen]
    synapse: AbstractSynapse | str | Sequence[str] | np.ndarray
    connect: Rule | sparray | spmatrix | ArrayLike
    weight: PerSynapse = 1.0
    delay: PerSynapse = 0.0
    plasticity: AbstractPlasticity | None = None
