"""Fitting one type of cell, and joining the types of a population into one model."""

import dataclasses
import os
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..calibrate.candidates import mean_spike
from ..calibrate.dendritic import ForcedDendrites, MatchCounts, StartFromTree
from ..calibrate.dendritic_space import DendriticSpace
from ..calibrate.optimisers import rotated_adam
from ..calibrate.search import Search
from ..calibrate.space import Choices, Space
from ..calibrate.stages import Descend
from ..core.component import slots
from ..core.currents import State
from ..core.types import Samples
from ..neurons.base import REFRACTORY_LEFT
from ..neurons.calibration import Calibration
from ..neurons.dendritic import DendriticMap
from ..recordings.recording import Sweep

# Rates and rhythms need fewer nodes than a single cell's spike times do.
_NODES, _STEPS, _LEARNING_RATE = 4, 1000, 0.05
# In ms: a spike that is heard further away than this from the soma's is another one.
_FURTHEST_DETECTOR = 5.0
_UPSTROKE = np.arange(-_FURTHEST_DETECTOR, _FURTHEST_DETECTOR, 0.05)


class Assignment(NamedTuple):
    sweeps: Sequence[Sweep]
    traits: Float[np.ndarray, "cells traits"]
    voltages: Float[np.ndarray, " cells"]
    dt: float
    seed: int


class FittedType(NamedTuple):
    model: DendriticMap
    """With values for each cell where the cells differ."""
    start: State
    """Each cell's state at the voltage from which the original starts it."""


def use_one_core(cache: str | None) -> None:
    """Set a worker's JAX up. Its threads would only slow so small a program down."""
    os.environ["NPROC"] = "1"
    jax.config.update("jax_num_cpu_devices", 1)
    jax.config.update("jax_compilation_cache_dir", cache)


def _detector_lag(sweeps: Sequence[Sweep]) -> float:
    """Return the ms from the steepest rise of the soma's mean spike to where it is detected."""
    around: list[Samples] = [
        np.interp(time + _UPSTROKE, sweep.time, np.asarray(sweep.voltage))
        for sweep in sweeps
        for time in sweep.spike_times[:20]
    ]
    return -float(_UPSTROKE[1 + np.argmax(np.diff(np.mean(around, axis=0)))])


def fit_type(given: Assignment) -> FittedType:
    lag = _detector_lag(given.sweeps)
    sweeps = [dataclasses.replace(s, spikes=s.spike_times - lag) for s in given.sweeps]
    assert sweeps[0].arrivals is not None
    blank = DendriticMap(dt=given.dt, nodes=min(_NODES, len(sweeps[0].arrivals.tree.parents) - 1))
    rng = np.random.default_rng(given.seed)
    search = Search(blank, sweeps, (), 2.0, rng, Choices(), Space.of(blank, {}), np.zeros((1, 0)))
    descend = Descend(ForcedDendrites(), _STEPS, optimiser=rotated_adam(_LEARNING_RATE))
    search.run([StartFromTree(), descend, MatchCounts()])

    space, model = search.space, search.best_model
    assert isinstance(space, DendriticSpace) and isinstance(model, DendriticMap)
    soma = model.settled_at(jnp.asarray(given.voltages))
    start: State = {name: x for name, x in soma.items() if name != REFRACTORY_LEFT}
    if (nodes := model.dendrites) is not None:
        tree = nodes.settled_at(nodes.v_start + (given.voltages - space.circuit.rests[0])[:, None])
        for k in range(model.nodes):
            start[f"node{k + 1}"] = {name: x[:, k] for name, x in tree.items()}  # pyright: ignore[reportIndexIssue]
    each = space.somata(space.weights_at(search.best), given.traits, axis=0).parameters()
    own = {n: x for n, x in each.items() if space.traits and np.ptp(np.asarray(x), axis=0).any()}
    model = model.with_parameters(own, latency=max(float(model.latency) + lag, 0.0))
    model = dataclasses.replace(model, calibration=Calibration(mean_spike=mean_spike(given.sweeps)))
    return jax.tree.map(np.asarray, FittedType(model, start))


def joined(
    types: Sequence[FittedType], members: Sequence[Int[np.ndarray, " cells"]], order: np.ndarray
) -> FittedType:
    """Return one model for the `members` of each type, laid end to end and then put in `order`."""
    if len(types) > 1:
        largest = max(types, key=lambda own: own.model.nodes)
        kinds = [*dict.fromkeys(kind for own in types for kind in own.model.places.kinds)]  # pyright: ignore[reportOptionalMemberAccess]
        currents = {name: part for own in types for name, part in own.model.currents.items()}

        def widened(own: FittedType) -> FittedType:
            model = own.model._widened(largest.model, kinds, currents | own.model.currents)
            idle = jax.tree.map(lambda _: np.zeros(len(own.start["v"])), largest.start)  # pyright: ignore[reportArgumentType]
            return FittedType(model, idle | own.start)

        types = [*map(widened, types)]
    leaves = []
    for alike in zip(*map(slots, types), strict=True):
        first = alike[0].value
        if all(not slot.batch_shape and np.array_equal(slot.value, first) for slot in alike):
            leaves.append(first)
            continue
        rows = [
            slot.value[own] if slot.batch_shape else np.repeat(slot.value[None], len(own), axis=0)
            for slot, own in zip(alike, members, strict=True)
        ]
        leaves.append(np.concatenate(rows)[order])
    return jax.tree.unflatten(jax.tree.structure(types[0]), leaves)
