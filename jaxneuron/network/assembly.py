"""Laying a network out for one step size and one set of devices."""

import math
from collections.abc import Mapping

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..core.checks import ROUNDING
from ..core.component import Parameter, batch_shape, is_traced
from ..core.errors import InputError
from ..core.numerics import as_array
from ..neurons.base import SINCE_ITERATION
from ..solve.batching import split_batch
from ..solve.given import wrapped
from ..stepping.base import AbstractStepper
from ..stepping.choose import period_of, stepper_for
from ..stepping.maps import EagerMapStepper, LockstepMapStepper
from ..stepping.noise import noise_in
from ..stepping.ode import COARSE_STEP
from ..stimuli.base import AbstractPieces, AbstractWaveform
from ..synapses import AbstractGradedSynapse
from .cells import Cells, Parts
from .layout import padded
from .links import GradedLink, SpikeLink
from .parts import Population
from .wiring import Wiring


def default_step(populations: Mapping[str, Population]) -> float:
    """The shortest period of any map, or the usual step if other cells need a shorter one."""
    periods = [period_of(population.model) for population in populations.values()]
    if is_traced(periods):
        raise InputError("Pass dt when a network of maps is traced by jit or grad.")
    steps = [COARSE_STEP if period is None else float(np.min(period)) for period in periods]
    return min(steps, default=COARSE_STEP)


def _stepper(name: str, population: Population, dt: float) -> tuple[AbstractStepper, float | None]:
    """A population's stepper, and the longest step or iteration that it takes, if known."""
    period = period_of(population.model)
    if period is None:
        return stepper_for(population.model), dt
    if is_traced(period):
        return EagerMapStepper(), None
    if np.min(period) < dt * (1 - ROUNDING):
        raise InputError(f"{name} iterates every {np.min(period):g} ms, so dt cannot be {dt:g}.")
    starts_late = SINCE_ITERATION in (population.initial_state or {})
    if np.allclose(period, dt, rtol=ROUNDING) and not starts_late:
        return LockstepMapStepper(), dt
    return EagerMapStepper(), float(np.max(period))


def _prepared(
    term: AbstractWaveform, size: int, until: float
) -> tuple[AbstractPieces, AbstractPieces]:
    """A waveform's pieces: the part that varies from cell to cell, and the rest."""
    if not batch_shape(term):
        shared = term.prepared(until)
        return jax.tree.map(lambda _: None, shared), shared
    own, common = split_batch(term, (size,))
    varying = jax.vmap(lambda own: eqx.combine(own, common).prepared(until))(own)
    return varying, jax.tree.map(lambda _: None, varying)


def assemble_cells(
    name: str, population: Population, number: int, seed: int, dt: float, until: float, devices: int
) -> Cells:
    size, model = population.size, jax.tree.map(as_array, population.model)
    terms = jax.tree.map(as_array, population.waveforms)
    # Noise is drawn step by step, so as not to store cells times steps.
    noises = tuple(term for term in terms if noise_in(term))
    halves = [_prepared(term, size, until) for term in terms if not noise_in(term)]
    varying, shared = split_batch(
        Parts(model, (), noises, wrapped(model, population.initial_state)), (size,)
    )
    varying = varying._replace(waveforms=tuple(own for own, _ in halves))
    shared = shared._replace(waveforms=tuple(common for _, common in halves))
    if size % devices:
        varying = jax.tree.map(lambda x: padded(x, devices), varying)
    stepper, longest = _stepper(name, population, dt)
    return Cells(
        varying, shared, stepper, np.asarray(seed, np.uint32), size, devices, number, longest
    )


def _longest(steps: Float[np.ndarray, "..."]) -> int:
    return math.ceil(steps.max(initial=0))


def assemble_graded(
    wiring: Wiring, weights: Parameter, synapse: AbstractGradedSynapse, target: Cells, dt: float
) -> GradedLink:
    weights = as_array(weights)
    return GradedLink(
        table=wiring.table(dt, target.devices, weights.ndim > 0, width=1),
        weights=weights,
        source=wiring.source,
        target=wiring.target,
        share=target.share,
        slots=_longest(wiring.steps(dt)) + 1,
        synapse=jax.tree.map(as_array, synapse),
    )


def assemble_spiking(
    wiring: Wiring,
    weights: Parameter,
    populations: Mapping[str, Population],
    cells: Mapping[str, Cells],
    is_foreseen: bool,
    dt: float,
) -> SpikeLink:
    weights, steps, target = as_array(weights), wiring.steps(dt), cells[wiring.target]
    latency, longest = None, _longest(steps + wiring.longest_latency / dt)
    if wiring.longest_latency:
        latency = as_array(populations[wiring.source].model.latency)
    fires_on_grid = (
        latency is None
        and wiring.source in cells
        and isinstance(cells[wiring.source].stepper, LockstepMapStepper)
    )
    arrives_on_grid = fires_on_grid and bool(np.all(steps % 1 == 0))
    # With no delay, a spike that is found during a step arrives as that step ends.
    arrives_at_once = not longest and not is_foreseen
    on_grid = (arrives_on_grid or arrives_at_once) and not target.stepper.has_own_clock
    return SpikeLink(
        table=wiring.table(dt, target.devices, weights.ndim > 0),
        weights=weights,
        source=wiring.source,
        target=wiring.target,
        share=target.share,
        # A spike late in its step reaches one step further, and may be shared with the next.
        slots=longest + (1 if arrives_on_grid or on_grid else 3),
        synapse=jax.tree.map(as_array, populations[wiring.target].model.synapse(wiring.site)),
        latency=latency,
        stepper=target.stepper,
        site=wiring.site,
        sources=wiring.source_count,
        is_foreseen=is_foreseen,
        on_grid=on_grid,
    )
