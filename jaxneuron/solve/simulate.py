"""`simulate`, the one way to run a neuron or a batch of them."""

import math
from collections.abc import Sequence
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..core.component import Parameter, batch_shape, is_traced, slots
from ..core.currents import State
from ..core.errors import InputError, SimulationError
from ..neurons.base import AbstractMapNeuron, AbstractNeuron
from ..stimuli.base import AbstractStimulus, Sum
from ..stimuli.formulas import Step
from .adaptive import run_adaptive
from .batching import CPU_BLOCK, is_outermost, map_blocks, mesh_of, on_cpu, split_batch, tuned_jit
from .fixed import run_fixed
from .inputs import prepare
from .maps import run_map
from .methods import Method
from .plan import MOST_STEPS, Plan, positive
from .solvers import DampedMidpoint, StaggeredExponential, default_fixed_solver
from .spike_log import compact
from .start import starting_state
from .trace import FAILURES, Status, Trace

_MOST_VALUES = 2**32
_ON_THE_GRID = (StaggeredExponential, DampedMidpoint, diffrax.Euler)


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
    devices: Sequence[Any] | None = None,
    throw: bool = True,
) -> Trace:
    """Run a neuron from rest. Array-valued parameters of the model or stimulus make a batch.

    This is a pure function: `jit`, `vmap`, `grad` and `jacfwd` work through it with respect to
    any parameter, and gradients pass through resets.

    Args:
        model: The neuron.
        stimulus: Its input, or none.
        duration: In ms.
        dt: A fixed step in ms. Without it the steps adapt. A map keeps its own clock either way.
        sample_every: Time between samples in ms; by default `dt`, or else 0.1.
        holding: A current in pA that has flowed since long before the run and goes on flowing.
        initial_state: Variables to start elsewhere, such as `{"v": -70.0}`. A `Membrane`'s
            gates then start at their steady state for that voltage.
        record_states: Also return every state variable.
        solver: Any Diffrax solver. The default is `Tsit5`, or with `dt` a second-order scheme.
        stepsize_controller: A Diffrax controller. With `dt` as well, `dt` is the first step.
        adjoint: A Diffrax adjoint. The default serves forward and reverse mode alike.
        max_spikes: Room for spikes per cell; by default one per ms. More are an error.
        max_steps: The most adaptive steps to spend on any 6.4 ms.
        devices: Where to spread a batch. By default every device, or one under `jit` or `grad`.
        throw: If false, a failure only sets `Trace.status` and turns that cell's voltage to NaN.

    Raises:
        InputError: An argument cannot be used.
        SimulationError: A cell diverged or ran away. Under `jit`, JAX raises its own runtime
            error with the same message.
    """
    if not isinstance(model, AbstractNeuron):
        raise InputError(f"Expected a neuron, such as jn.model('wilson'), not {model!r:.60}.")
    stimulus = Sum(()) if stimulus is None else stimulus
    if not isinstance(stimulus, AbstractStimulus):
        raise InputError(f"Expected a stimulus, such as jn.Step(100.0), not {stimulus!r:.60}.")
    duration = positive("duration", duration)
    dt = None if dt is None else positive("dt", dt)
    held = None if holding is None else Step(holding)
    inputs = jax.tree.map(as_array, (model, stimulus, held, initial_state))
    shape = batch_shape(inputs)
    plan = Plan(
        duration,
        dt,
        positive("sample_every", (dt or 0.1) if sample_every is None else sample_every),
        math.ceil(max(duration, 16) if max_spikes is None else positive("max_spikes", max_spikes)),
        math.ceil(positive("max_steps", max_steps)),
        record_states,
        math.prod(shape),
    )
    _check_size(plan)

    if solver is None:
        adapts = dt is None or isinstance(
            stepsize_controller, diffrax.AbstractAdaptiveStepSizeController
        )
        solver = diffrax.Tsit5() if adapts else default_fixed_solver(model)
    method = Method.of(solver, stepsize_controller, adjoint, dt)
    if devices is None:
        devices = jax.devices() if shape and is_outermost(inputs) else []
    trace = _run(inputs, method, plan, mesh_of(devices), CPU_BLOCK if on_cpu() else None)
    return raise_failures(trace, trace.status) if throw else trace


def as_array(leaf: Any) -> Any:
    """One strongly typed precision for every input, so that no new value recompiles."""
    dtype = jnp.result_type(float)
    return leaf.astype(dtype) if isinstance(leaf, jax.Array) else np.asarray(leaf, dtype)


def _check_size(plan: Plan) -> None:
    if plan.cells == 0:
        raise InputError("The batch is empty: some parameter is an array of length 0.")
    if plan.cells * max(plan.samples, plan.max_spikes) > _MOST_VALUES:
        raise InputError(
            f"{plan.cells} cell(s) for {plan.duration:g} ms, sampled every "
            f"{plan.sample_every:g} ms, would return more than {_MOST_VALUES:.1e} values. "
            "Shorten the duration, or raise sample_every and lower max_spikes."
        )
    if plan.duration / (plan.dt or 0.1) > MOST_STEPS:
        raise InputError(f"A run has at most {MOST_STEPS:.1e} steps. Shorten the duration.")


def raise_failures(result: PyTree, status: Array, messages: Any = FAILURES) -> PyTree:
    """`result`, unless `status` holds a failure."""
    if is_traced(status):
        texts = [messages.get(code, "") for code in Status]
        return eqx.branched_error_if(result, jnp.max(status) > 0, jnp.max(status), texts)
    codes = np.asarray(status)
    if codes.any():
        where = ""
        if codes.ndim:
            first = tuple(map(int, np.argwhere(codes == codes.max())[0]))
            where = f" ({np.count_nonzero(codes)} of {codes.size} failed, this one at {first}.)"
        raise SimulationError(messages[Status(int(codes.max()))] + where)
    return result


def is_invalid(tree: PyTree) -> Array:
    """The checks made on construction, again for values that were traced then."""
    invalid = jnp.asarray(False)
    for _, value, metadata in slots(tree):
        sign = metadata.get("sign")
        fine = value > 0 if sign == "positive" else value >= 0 if sign else ~jnp.isnan(value)
        invalid |= ~jnp.all(fine)
    return invalid


def run_cell(inputs: Any, method: Method, plan: Plan) -> tuple[Any, ...]:
    """The voltage, spikes, status and states of one cell."""
    neuron, stimulus, held, given = inputs
    state = starting_state(neuron, None if held is None else held.amplitude, given)
    drive = prepare(neuron, stimulus if held is None else stimulus + held, plan.duration)
    if isinstance(neuron, AbstractMapNeuron):
        samples, times, status = run_map(neuron, state, *drive, plan)
    elif isinstance(method.solver, _ON_THE_GRID) and method.adjoint is None:
        samples, times, status = run_fixed(neuron, state, *drive, plan, method.solver)
    else:
        samples, times, status = run_adaptive(neuron, state, *drive, plan, method)
    spikes, count = compact(times, plan)
    status = jnp.where(count > plan.max_spikes, Status.TOO_MANY_SPIKES, status)
    # NaN and infinity never heal, so the last sample tells.
    status = jnp.where(jnp.isfinite(samples[0][-1]), status, Status.DIVERGED)
    status = jnp.where(is_invalid(inputs), Status.INVALID_INPUT, status).astype(jnp.int32)
    voltage, states = jax.tree.map(lambda x: x[: plan.samples], samples)
    return jnp.where(status == Status.OK, voltage, jnp.nan), spikes, status, states


@tuned_jit
def _run(inputs: Any, method: Method, plan: Plan, mesh: Any, block: int | None) -> Trace:
    def run_block(block: Any, rest: Any) -> Any:
        return jax.vmap(lambda one: run_cell(eqx.combine(one, rest[0]), rest[1], plan))(block)

    shape = batch_shape(inputs)
    if shape:
        varying, shared = split_batch(inputs, shape)
        outputs = map_blocks(run_block, varying, (shared, method), mesh, block)
        outputs = jax.tree.map(lambda x: x.reshape(*shape, *x.shape[1:]), outputs)
    else:
        outputs = run_cell(inputs, method, plan)
    return Trace(jnp.arange(plan.samples, dtype=float) * plan.sample_every, *outputs)
