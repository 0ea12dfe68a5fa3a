"""`simulate`, the one way to run a neuron or a batch of them."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Iterable

import diffrax
import jax
import numpy as np

from ..core.checks import SEEDS, is_multiple, positive, steps_to_cover, steps_within, whole_steps
from ..core.compiler import on_cpu
from ..core.component import Parameter, batch_shape, is_traced
from ..core.currents import State, by_dotted_name
from ..core.errors import InputError
from ..core.loops import unrolling
from ..core.numerics import as_array, as_arrays, as_count, as_seeds
from ..neurons.base import AbstractNeuron
from ..neurons.coupling import has_cable
from ..stepping.choose import default_solver, period_of, stepper_for
from ..stepping.ode import COARSE_STEP, FINE_STEP
from ..stepping.recorder import Recorder, checked_names
from ..stepping.surrogate import Surrogate, chosen_surrogate
from ..stimuli.base import AbstractStimulus, Sum
from ..stimuli.formulas import Step
from ..stimuli.sampled import at_step
from ..stimuli.synaptic import TrainsToSite, with_trains_by_site
from .batching import CPU_BLOCK, Devices, is_outermost, mesh_of
from .failures import check_times, failure_messages, raise_failures, warn_of_long_step
from .given import checked_state, state_shapes, with_rows
from .grid import Grid
from .methods import Integration
from .plan import SHORTEST_ALLOWANCE, Plan
from .run import Setup, Span, run_batch, step_length
from .trace import End, Trace

# More than this would fill any machine's memory.
_MOST_VALUES = 2**32
# In ms: fine enough to show the shape of a spike.
_SAMPLE_EVERY = 0.1


def simulate(
    model: AbstractNeuron,
    stimulus: AbstractStimulus | None = None,
    duration: float | None = None,
    *,
    dt: float | None = None,
    sample_every: float | None = None,
    holding: Parameter | None = None,
    initial_state: State | None = None,
    record_states: bool = False,
    solver: diffrax.AbstractSolver | None = None,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    max_spikes: int | None = None,
    max_steps: int = 32_768,
    devices: Devices | None = None,
    throw: bool = True,
    record: Iterable[str] = (),
    start: End | None = None,
    seed: Parameter | None = None,
    surrogate: bool | Surrogate = False,
) -> Trace:
    """Run a neuron from rest. Array-valued parameters of the model or stimulus make a batch.

    This is a pure function: `jit`, `vmap`, `grad` and `jacfwd` work through it with respect to
    any parameter, and gradients pass through resets.

    Args:
        model: The neuron.
        stimulus: Its input, or none.
        duration: In ms.
        dt: A fixed step in ms. Without it the steps adapt, except that a cell with a `Cable`
            takes 0.025 ms. A map keeps its own clock either way.
        sample_every: Time between samples in ms; by default `dt`, or else 0.1.
        holding: A current in pA that has flowed since long before the run and goes on flowing.
        initial_state: Variables to start elsewhere, such as `{"voltage": -70.0}`, which is in mV
            for any cell; `"v"` is the model's own variable. A `Membrane`'s gates then start at
            their steady state for that voltage; those of a fitted Wilson cell stay at rest.
        record_states: Also return every state variable, the refractory clock included.
        solver: A one-step Diffrax solver for a single ODE term. The default is `Tsit5`, or with
            `dt` a second-order scheme.
        stepsize_controller: A Diffrax controller. With `dt` as well, `dt` is the first step.
        adjoint: A Diffrax adjoint. The default serves forward and reverse mode alike.
        max_spikes: Room for spikes per cell; by default one per ms. More are an error.
        max_steps: The most adaptive steps to spend on any 6.4 ms.
        devices: Where to spread a batch. By default every device, or one under `jit` or `grad`.
        throw: If false, a failure only sets `Trace.status` and turns that cell's voltage to NaN.
        record: Variables, currents and conductances to return in `Trace.recorded`, by names
            such as `"na.m"`, `"na.current"` and `"ampa.conductance"`.
        start: The `end` of an earlier trace, to go on from there. Times, those of the stimulus
            included, still count from the first start.
        seed: For a model that draws random numbers; 0 by default. An array makes a batch.
        surrogate: Give `Trace.spike_count` a surrogate gradient, in place of the gradient of
            spike times. Nothing else changes. It may be your own smooth function, from the mV
            above threshold to spikes per ms, of which only the slope is used.

    Raises:
        InputError: An argument cannot be used.
        SimulationError: A cell diverged or ran away. Under `jit`, JAX raises its own runtime
            error with the same message.

    Examples:
        >>> steps = jn.Step(np.array([100.0, 300.0, 600.0]))
        >>> jn.simulate(jn.LIF(), steps, 100.0, dt=0.1).spike_count.tolist()
        [0, 4, 12]
    """
    if not isinstance(model, AbstractNeuron):
        raise InputError(f"Expected a neuron, such as jn.model('wilson'), not {model!r:.60}.")
    stimulus = Sum(()) if stimulus is None else stimulus
    if not isinstance(stimulus, AbstractStimulus):
        raise InputError(f"Expected a stimulus, such as jn.Step(100.0), not {stimulus!r:.60}.")
    duration = positive("duration", duration)
    dt = None if dt is None else positive("dt", dt)
    if has_cable(model) and (dt, solver, stepsize_controller, adjoint) == (None,) * 4:
        # A cable is too stiff for the usual adaptive solver.
        sample_every = positive("sample_every", sample_every or _SAMPLE_EVERY)
        dt = sample_every / steps_to_cover(sample_every, FINE_STEP)
    stimulus = with_trains_by_site(stimulus if dt is None else at_step(stimulus, dt))
    holding_step = None if holding is None else Step(holding)
    given = with_rows(model, checked_state(model, initial_state))
    setup = as_arrays(Setup(model, stimulus, holding_step, given, None))
    setup = setup._replace(seed=_checked_seed(model, seed, start))
    shape = batch_shape(setup)
    if start is not None:
        shape = _check_start(start, setup, shape)
    begin = 0.0 if start is None else start.time
    if sample_every is None:
        sample_every = dt or _SAMPLE_EVERY
    if max_spikes is None:
        max_spikes = math.ceil(max(duration, SHORTEST_ALLOWANCE))
    plan = Plan(
        duration=duration,
        dt=dt,
        sample_every=positive("sample_every", sample_every),
        max_spikes=math.ceil(positive("max_spikes", max_spikes)),
        max_steps=math.ceil(positive("max_steps", max_steps)),
        recorder=Recorder(checked_names(record), record_states),
        cells=math.prod(shape),
        surrogate=chosen_surrogate(surrogate),
    )
    plan = dataclasses.replace(plan, dt=stepper_for(model).grid_step(dt, plan.longest_step))
    plan = dataclasses.replace(
        plan,
        most_iterations=_most_iterations(model, plan),
        run_iterations=_run_iterations(model, stimulus, plan),
    )
    _check_size(plan)
    check_times((model, stimulus), begin, begin + duration, dt or COARSE_STEP)
    if dt is not None:
        warn_of_long_step(model, dt)

    if period_of(model) is not None and (solver, stepsize_controller, adjoint) != (None,) * 3:
        warnings.warn("A map has no use for a solver, controller or adjoint.", stacklevel=2)
        solver = stepsize_controller = adjoint = None
    if solver is None:
        adapts = isinstance(stepsize_controller, diffrax.AbstractAdaptiveStepSizeController)
        solver = diffrax.Tsit5() if plan.dt is None or adapts else default_solver(model)
    method = Integration.of(solver, stepsize_controller, adjoint, plan.dt)
    span = _span(model, method, plan, begin)
    if devices is None:
        devices = jax.devices() if shape and is_outermost((setup, start)) else []
    earlier, block = None if start is None else start.cell, CPU_BLOCK if on_cpu() else None
    time, (samples, spikes, status, cell, gradient_count) = run_batch(
        setup, earlier, span, method, plan, shape, mesh_of(devices), block
    )
    end = End(cell, begin + duration, is_multiple(duration, plan.sample_every))
    trace = Trace(
        time, samples.voltage, spikes, status, samples.states, samples.recorded, end, gradient_count
    )
    return raise_failures(trace, status, failure_messages(dt)) if throw else trace


def _checked_seed(
    model: AbstractNeuron, seed: Parameter | None, start: End | None
) -> Parameter | None:
    if not model.is_stochastic:
        if seed is not None:
            raise InputError(
                f"{type(model).__name__} draws no random numbers, so a seed would change nothing. "
                "Noise takes its own: jn.OUNoise(seed=...)."
            )
        return None
    if seed is None:
        return None if isinstance(start, End) and start.cell.key is not None else as_seeds(0)
    if not is_traced(seed):
        seeds = np.asarray(seed)
        if seeds.dtype.kind not in "iu" or np.any((seeds < 0) | (seeds >= SEEDS)):
            raise InputError(f"A seed is a whole number from 0 to {SEEDS - 1}, not {seed}.")
    return as_seeds(seed)


def _check_start(start: End, setup: Setup, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of the batch that goes on from `start`."""
    if not isinstance(start, End):
        raise InputError(
            f"start must be the end of an earlier trace, trace.end, not {start!r:.60}."
        )
    if setup.given:
        raise InputError("Give either start or initial_state, not both.")
    if not start.is_on_sample:
        raise InputError(
            f"The earlier run ended at {start.time:g} ms, between two samples, so it cannot go on. "
            "Make its duration a multiple of sample_every."
        )
    theirs, ours = by_dotted_name(start.cell.state), by_dotted_name(state_shapes(setup.model))
    if theirs.keys() != ours.keys():
        differing = ", ".join(sorted(theirs.keys() ^ ours.keys()))
        raise InputError(f"start comes from a model with other variables: {differing}.")
    try:
        return np.broadcast_shapes(shape, start.batch_shape)
    except ValueError:
        raise InputError(f"start is a batch of shape {start.batch_shape}, not {shape}.") from None


def _most_iterations(model: AbstractNeuron, plan: Plan) -> int | None:
    period = None if on_cpu() else period_of(model)
    if period is None or is_traced(period):
        return None
    # A tenth of a step may be put down to rounding.
    count = math.floor(1.1 * Grid.of(plan).dt / np.min(period)) + 1
    return count if count == unrolling(count) else None


def _run_iterations(model: AbstractNeuron, stimulus: AbstractStimulus, plan: Plan) -> int | None:
    period = period_of(model)
    has_trains = any(isinstance(term, TrainsToSite) for term in stimulus.terms())
    if period is None or is_traced(period) or not has_trains:
        return None
    # It is rounded up, so that another period seldom compiles anew. An odd count keeps the tables
    # of a batch's cells in different parts of a CPU's cache.
    grid = Grid.of(plan)
    iterations = math.ceil(grid.steps * grid.dt / np.min(period))
    unit = 2 ** max(iterations.bit_length() - 3, 1)
    return iterations + -iterations % unit + 5


def _span(model: AbstractNeuron, method: Integration, plan: Plan, begin: float) -> Span:
    length = step_length(method, plan)
    first_step = steps_within(begin, length)
    if method.is_on_grid:
        first_step = whole_steps("The time to go on from", begin, length)
    elif plan.surrogate is not None:
        raise InputError("A surrogate gradient needs fixed steps: pass dt, and no solver.")
    elif model.is_stochastic:
        raise InputError(
            f"{type(model).__name__} draws random numbers in each step, so it needs fixed steps: "
            "pass dt, and no solver, controller or adjoint."
        )
    times = begin - first_step * length, begin, begin + plan.duration
    return Span(as_count(first_step), *map(as_array, times))


def _check_size(plan: Plan) -> None:
    if plan.cells == 0:
        raise InputError("The batch is empty: some parameter is an array of length 0.")
    if plan.cells * max(plan.samples, plan.max_spikes) > _MOST_VALUES:
        raise InputError(
            f"{plan.cells} cell(s) for {plan.duration:g} ms, sampled every "
            f"{plan.sample_every:g} ms, would return more than {_MOST_VALUES:.1e} values. "
            "Shorten the duration, or raise sample_every and lower max_spikes."
        )
