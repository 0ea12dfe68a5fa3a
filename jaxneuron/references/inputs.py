"""A sweep's named inputs, in the forms that the simulator takes.

Everything that plays sweeps to one of our models goes through here. So a new kind of input needs a
field of `Sweep`, and a line in `as_drive` and in `as_waveforms`. Spikes onto a tree are no signal,
and reach a model through its own table of places, in `arriving`.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from ..core.component import Scalar
from ..core.errors import InputError
from ..core.types import Samples
from ..neurons.base import AbstractNeuron
from ..neurons.dendritic import DendriticMap, site
from ..recordings.arrivals import Arrivals
from ..recordings.recording import Sweep
from ..recordings.stimulus import step_means
from ..stimuli.base import AbstractWaveform, Drive
from ..stimuli.sampled import Sampled
from ..stimuli.synaptic import Conductance

Inputs: TypeAlias = dict[str, Float[Array | np.ndarray, "..."]]


def as_drive(inputs: Inputs) -> Drive:
    """Return the inputs of one step, or of one step for each entry."""
    return Drive(inputs["current"], inputs.get("conductance", 0.0))  # pyright: ignore[reportArgumentType]


def as_waveforms(inputs: Inputs, dt: Scalar) -> list[AbstractWaveform]:
    """Return inputs that were sampled every `dt` ms as stimuli."""
    kinds = {"current": lambda signal: signal, "conductance": Conductance}
    return [kinds[name](Sampled(samples, dt)) for name, samples in inputs.items()]


def stacked(*rows: ArrayLike) -> Float[np.ndarray, "rows ..."]:
    """Return rows of unequal length as one array, padded with zeros."""
    arrays = [np.asarray(row, float) for row in rows]
    if arrays[0].ndim == 0:
        return np.stack(arrays)
    result = np.zeros((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]))
    for target, row in zip(result, arrays, strict=True):
        target[: len(row)] = row
    return result


def _by_sweep(sweeps: Sequence[Sweep], sample: Callable[[int, Samples], np.ndarray]) -> Inputs:
    names = dict.fromkeys(name for sweep in sweeps for name in sweep.inputs)
    return {
        name: stacked(*(sample(k, s.inputs.get(name, 0 * s.current)) for k, s in enumerate(sweeps)))
        for name in names
    }


def recorded_inputs(sweeps: Sequence[Sweep]) -> Inputs:
    """Return every input that any of the sweeps has, with a row for each sweep."""
    return _by_sweep(sweeps, lambda _, signal: signal)


def mean_inputs(sweeps: Sequence[Sweep], starts: Sequence[np.ndarray], step: float) -> Inputs:
    """Return the same as means over the `step` ms from each of a sweep's `starts`."""
    return _by_sweep(sweeps, lambda k, signal: step_means(signal, sweeps[k].dt, starts[k], step))


def binned(
    arrivals: Arrivals,
    nodes: Int[np.ndarray, " segments"],
    gains: Float[np.ndarray, "kinds segments"],
    dt: float,
    shape: tuple[int, int, int],
) -> Float[np.ndarray, "iterations kinds nodes"]:
    """Return the weight that each iteration receives: that which arrived during the one before."""
    kinds, segments = arrivals.kinds, arrivals.segments
    numbers = (arrivals.times / dt).astype(int) + 1
    places = (numbers * shape[1] + kinds) * shape[2] + nodes[segments]
    sums = np.bincount(places, arrivals.released * gains[kinds, segments], math.prod(shape))
    return sums[: math.prod(shape)].reshape(shape)


def arriving(
    model: AbstractNeuron, sweeps: Sequence[Sweep], iterations: int
) -> dict[str, Float[np.ndarray, "sweeps iterations"]]:
    """Return the weight that each of a dendritic map's synapses receives, by its name."""
    if not isinstance(model, DendriticMap) or (places := model.places) is None:
        if any(sweep.arrivals for sweep in sweeps):
            raise InputError("Only a fitted DendriticMap takes spikes onto a tree's synapses.")
        return {}
    tables = np.asarray(places.nodes, int), np.asarray(places.gains)
    shape = iterations, len(places.kinds), model.nodes + 1
    weights = np.zeros((len(sweeps), *shape))
    for row, sweep in zip(weights, sweeps, strict=True):
        if (arrivals := sweep.arrivals) is not None:
            tree = arrivals.tree
            ours = places.kinds, places.sections, places.segments
            if ours != (tuple(tree.synapses), tuple(tree.sections), tuple(tree.sections.values())):
                raise InputError("The spikes are for another tree than the model was fitted to.")
            row[:] = binned(arrivals, *tables, float(model.period), shape)
    every = {site(places.kinds[k], n): weights[..., k, n] for k, n in np.ndindex(shape[1:])}
    if missing := [name for name in every if name not in model.sites and every[name].any()]:
        raise InputError(f"The cell lacks the synapse {missing[0]!r}, which the spikes reach.")
    return {name: own for name, own in every.items() if name in model.sites}
