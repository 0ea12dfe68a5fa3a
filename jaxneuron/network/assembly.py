"""Laying a network out for one step size and one set of devices."""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.component import batch_shape, is_traced
from ..core.errors import InputError
from ..neurons.base import AbstractMapNeuron
from ..solve.batching import split_batch
from ..solve.simulate import as_array
from ..synapses import AbstractGradedSynapse
from .engine import Engine
from .groups import Cells, Schedule, split_stimulus
from .links import GradedLink, SpikeLink
from .parts import Population
from .wiring import Wiring


def _cells(
    population: Population, number: int, devices: int, duration: float, in_step: bool
) -> Cells:
    size = population.size
    parts = (population.model, *split_stimulus(population.stimulus), population.initial_state)
    varying, shared = split_batch(jax.tree.map(as_array, parts), (size,))
    own, common = list(varying[1]), list(shared[1])
    for k, term in enumerate(parts[1]):
        if batch_shape(term):
            own[k] = jax.vmap(
                lambda v, s=common[k]: eqx.combine(v, s).prepared(duration), axis_size=size
            )(own[k])
            common[k] = jax.tree.map(lambda _: None, own[k])
        else:
            common[k] = common[k].prepared(duration)
            own[k] = jax.tree.map(lambda _: None, common[k])
    varying, shared = (
        (varying[0], tuple(own), *varying[2:]),
        (shared[0], tuple(common), *shared[2:]),
    )
    padding = -size % devices
    varying = jax.tree.map(lambda x: jnp.concatenate([x, jnp.repeat(x[-1:], padding, 0)]), varying)
    return Cells(varying, shared, size, devices, number, in_step)


def periods_of(populations: Mapping[str, Any]) -> dict[str, np.ndarray | None]:
    """The period of each population of maps; None while it is being differentiated."""
    models = {n: p.model for n, p in populations.items() if isinstance(p, Population)}
    periods = {n: m.period for n, m in models.items() if isinstance(m, AbstractMapNeuron)}
    return {
        name: None if is_traced(period) else np.asarray(period) for name, period in periods.items()
    }


def _link(
    network: Any, name: str, wiring: Wiring, dt: float, devices: int, in_step: set[str]
) -> Any:
    weights, steps = as_array(network.weights[name]), wiring.steps(dt)
    model = network.populations[wiring.target].model
    synapse = network.graded.get(name) or model.synapse(wiring.site)
    graded = isinstance(synapse, AbstractGradedSynapse)
    table = wiring.table(dt, devices, weights.ndim > 0, 1 if graded else None)
    longest = math.ceil(steps.max(initial=0))
    shared = (
        table,
        weights,
        jax.tree.map(as_array, synapse),
        wiring.source,
        wiring.target,
        wiring.site,
        wiring.ends[0],
        math.ceil(wiring.ends[1] / devices),
    )
    if graded:
        return GradedLink(*shared, longest + 1)
    to_map = isinstance(model, AbstractMapNeuron)
    on_grid = bool(wiring.source in in_step and np.all(steps % 1 == 0)) or not (longest or to_map)
    return SpikeLink(*shared, longest + (1 if on_grid else 3), to_map, on_grid)


def assemble(
    network: Any,
    duration: float,
    dt: float,
    per_sample: int,
    watched: dict[str, np.ndarray],
    capacity: dict[str, int],
    mesh: Any,
) -> Engine:
    devices, in_step = 1 if mesh is None else mesh.size, set()
    for name, period in periods_of(network.populations).items():
        if period is not None and period.min() < dt * (1 - 1e-6):
            raise InputError(f"{name} iterates every {period.min():g} ms, so dt cannot be {dt:g}.")
        if period is not None and np.allclose(period, dt, rtol=1e-6):
            in_step.add(name)
    cells, sources = {}, {}
    for name, group in sorted(network.populations.items()):
        if isinstance(group, Population):
            cells[name] = _cells(group, len(cells), devices, duration, name in in_step)
            continue
        if not is_traced(group) and np.max(group.rate) * dt > 1000:
            raise InputError(
                f"{name} fires more than once a step. Use more sources at lower rates."
            )
        sources[name] = jax.tree.map(as_array, group)
    sources |= {name: Schedule.of(source, dt) for name, source in network.given}
    links = {
        name: _link(network, name, wiring, dt, devices, in_step) for name, wiring in network.wirings
    }
    return Engine(
        cells,
        sources,
        {name: link for name, link in links.items() if isinstance(link, SpikeLink)},
        {name: link for name, link in links.items() if isinstance(link, GradedLink)},
        watched,
        np.uint32(network.seed),
        tuple(sorted(capacity.items())),
        dt,
        per_sample,
        mesh,
    )
