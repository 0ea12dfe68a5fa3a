"""The compiled part of `simulate`: one cell's run, and a batch of them."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree, UInt32

from ..core.checks import is_multiple
from ..core.clock import Clock
from ..core.compiler import on_cpu
from ..core.component import Scalar
from ..core.currents import State
from ..core.numerics import as_floats
from ..core.types import Count
from ..neurons.base import AbstractNeuron
from ..neurons.differential import AbstractODENeuron
from ..stepping.base import AbstractStepper, seeded
from ..stepping.cell import Cell
from ..stepping.choose import stepper_for
from ..stepping.inputs import Input, prepare
from ..stepping.maps import MOST_ITERATIONS
from ..stepping.ode import COARSE_STEP
from ..stepping.recorder import Sample
from ..stepping.start import starting_state
from ..stimuli.base import AbstractStimulus
from ..stimuli.formulas import Step
from .adaptive import Chunks, run_adaptive
from .batching import map_blocks, on_every_device, simulation_jit, split_batch
from .failures import Status, is_invalid
from .given import unwrapped
from .grid import Grid, SpikeLog, compact, run_grid
from .methods import Integration
from .plan import Plan


class Setup(NamedTuple):
    """What may differ from cell to cell of a batch."""

    model: AbstractNeuron
    stimulus: AbstractStimulus
    holding: Step | None
    given: State
    """The variables that start elsewhere; a table among them is a `Row`."""
    seed: UInt32[Array, "..."] | None


class Span(NamedTuple):
    """When a run begins and ends. These are arrays, so going on never recompiles."""

    first_step: Count
    """The number of its first step, or where steps adapt, of its first chunk."""
    origin: Scalar
    """When step or chunk 0 would start."""
    begin: Scalar
    end: Scalar


class Outcome(NamedTuple):
    samples: Sample
    spikes: Float[Array, "... max_spikes"]
    status: Count
    cell: Cell
    gradient_count: Scalar | None


def _first_cell(
    setup: Setup, stepper: AbstractStepper, inputs: Input, earlier: Cell | None, number: Count
) -> Cell:
    model = setup.model
    if earlier is None:
        holding = None if setup.holding is None else setup.holding.amplitude
        given = unwrapped(model, setup.given)
        state = starting_state(model, holding, given)
        cell = stepper.start(model, state, given, inputs.at(Clock.at()))
    else:
        cell = stepper.resume(model, earlier)
    return cell if setup.seed is None else seeded(cell, setup.seed, number)


def step_length(method: Integration, plan: Plan) -> float:
    """Return the ms that a run's clock counts in: a step, or where steps adapt, a chunk of them."""
    return Grid.of(plan).dt if method.is_on_grid else Chunks.of(plan).length


def run_cell(
    setup: Setup, earlier: Cell | None, number: Count, span: Span, method: Integration, plan: Plan
) -> Outcome:
    """Return the run of cell `number` of a batch, from its start or from where it was `earlier`."""
    # Most short steps hold no spike of a CPU's block of cells. An accelerator would wait to branch.
    is_rare = on_cpu() and plan.dt is not None and plan.dt <= COARSE_STEP
    model = setup.model
    stepper = stepper_for(
        model, method.solver, True, is_rare, plan.most_iterations, plan.run_iterations
    )
    stepper, gradient_count = stepper if plan.surrogate is None else stepper.for_surrogate(), None
    stimulus = setup.stimulus if setup.holding is None else setup.stimulus + setup.holding
    first = Clock(span.first_step, step_length(method, plan), span.origin)
    waveforms, trains = prepare(model, stimulus, plan.duration, earlier and first)
    cell = _first_cell(setup, stepper, Input(waveforms), earlier, number)
    after, never = as_floats((-jnp.finfo(jnp.float32).tiny, jnp.finfo(jnp.float32).max))
    until = never if is_multiple(plan.duration, plan.sample_every) else span.end
    if stepper.has_own_clock:
        # A run reports the spike of the iteration that it stops in only if that comes in time.
        after, until = after if earlier is None else span.begin, span.end
    if method.is_on_grid:
        grid, first = Grid.of(plan), first._replace(origin=0.0)
        inputs = Input(waveforms, stepper.schedule(trains, cell, first, grid.steps))
        log = SpikeLog.empty(after, until, plan.max_spikes)
        cell, samples, _, log, gradient_count = run_grid(
            model, stepper, cell, inputs, grid, plan.recorder, first.step, log, plan.surrogate
        )
        assert log is not None
        log = log.completed(stepper.unreported(model, cell, inputs))
        spikes, total, status = log.times, log.total, Status.OK
        if stepper.places_resets(model):
            status = jnp.where(log.outruns_step(grid.dt), Status.STEP_TOO_LONG, status)
    else:
        assert isinstance(model, AbstractODENeuron)
        cell, samples, times, status = run_adaptive(
            model, cell, waveforms, tuple(t.in_order() for t in trains), plan, method, first
        )
        spikes, total = compact(times, after, never, plan.max_spikes)
    status = jnp.where(total > plan.max_spikes, Status.TOO_MANY_SPIKES, status)
    # NaN and infinity never heal, so the last sample tells.
    status = jnp.where(jnp.isfinite(samples.voltage[-1]), status, Status.DIVERGED)
    if cell.clock is not None:
        too_fast = Grid.of(plan).dt > MOST_ITERATIONS * cell.clock.dt
        status = jnp.where(too_fast, Status.TOO_MANY_STEPS, status)
    status = jnp.where(is_invalid(setup), Status.INVALID_INPUT, status).astype(jnp.int32)
    samples = jax.tree.map(lambda x: x[: plan.samples], samples)
    voltage = jnp.where(status == Status.OK, samples.voltage, jnp.nan)
    return Outcome(
        samples._replace(voltage=voltage), spikes + model.latency, status, cell, gradient_count
    )


@simulation_jit
def run_batch(
    setup: Setup,
    earlier: Cell | None,
    span: Span,
    method: Integration,
    plan: Plan,
    shape: tuple[int, ...],
    mesh: Mesh | None,
    block: int | None,
) -> tuple[Float[Array, " samples"], Outcome]:
    """Return the sample times, and the outcome of every cell in a batch of this `shape`."""
    time = span.begin + jnp.arange(plan.samples, dtype=float) * plan.sample_every
    if not shape:
        outcome = run_cell(setup, earlier, jnp.zeros((), int), span, method, plan)
        return time, on_every_device(outcome, mesh)

    def run_block(block: PyTree, common: PyTree) -> Outcome:
        shared, span, method = common

        def run_one(own: Setup, earlier: Cell | None, number: Count) -> Outcome:
            return run_cell(eqx.combine(own, shared), earlier, number, span, method, plan)

        return jax.vmap(run_one)(*block)

    if earlier is not None:
        axes = jnp.ndim(earlier.state["v"])
        earlier = jax.tree.map(
            lambda x: jnp.broadcast_to(x, shape + x.shape[axes:]).reshape(-1, *x.shape[axes:]),
            earlier,
        )
    varying, shared = split_batch(setup, shape)
    each = (varying, earlier, jnp.arange(math.prod(shape)))
    outcome = map_blocks(run_block, each, (shared, span, method), mesh, block)
    return time, jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), outcome)
