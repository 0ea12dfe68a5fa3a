"""Training all weights on short stretches in which the model makes its own voltage.

The state is made of filters of the voltage and the spikes, so the recording gives it at any
time, and many stretches can start at once.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from ...core.component import Scalar
from ...core.currents import State
from ...core.numerics import as_array
from ...solve.batching import tuned_jit
from .designs import Design
from .features import Blank, Weights
from .ticks import Ticks, forced_step, surprise

# Steps are compiled this many to a call.
_STEPS_PER_CALL = 25
# The learning rate rises over this share of the steps, while Adam learns its scales.
_WARM_UP = 0.05
# A stretch in which the model nearly fires has a huge gradient, which is cut to this length.
_LONGEST_GRADIENT = 1.0
# A unit step changes the response to the current by this share.
_RESPONSE_SCALE = 0.3


class _Batch(NamedTuple):
    starts: State
    ticks: Ticks


class _Problem(NamedTuple):
    blank: Blank
    first: Weights
    scales: Weights
    spike_weight: Scalar
    tolerance: Scalar

    def weights(self, moves: Weights) -> Weights:
        return jax.tree.map(
            lambda first, scale, move: first + scale * move, self.first, self.scales, moves
        )


def _loss(moves: Weights, problem: _Problem, batch: _Batch) -> Array:
    model, ticks = problem.blank.filled(problem.weights(moves)), batch.ticks

    def step(state: State, tick: Ticks) -> tuple[State, tuple[Array, Array]]:
        return forced_step(model, state, tick), (state["v"], jnp.asarray(model.log_hazard(state)))

    _, (voltage, log_hazard) = jax.lax.scan(jax.vmap(step), batch.starts, ticks)
    miss = jnp.log1p(((voltage - ticks.behind(model.electrode)) / problem.tolerance) ** 2)
    each = miss * (1 - ticks.fires) + problem.spike_weight * surprise(log_hazard, ticks.fires)
    return jnp.mean(each * ticks.is_free * ticks.is_scored)


@tuned_jit
def _descend(
    problem: _Problem,
    optimiser: optax.GradientTransformation,
    moves: Weights,
    state: PyTree,
    batches: _Batch,
) -> tuple[Weights, PyTree]:
    def step(now: tuple[Weights, PyTree], batch: _Batch) -> tuple[tuple[Weights, PyTree], None]:
        moves, state = now
        gradient = jax.tree.map(jnp.nan_to_num, jax.grad(_loss)(moves, problem, batch))
        change, state = optimiser.update(gradient, state, moves)
        return (eqx.apply_updates(moves, change), state), None

    (moves, state), _ = jax.lax.scan(step, (moves, state), batches)
    return moves, state


@functools.cache
def _adam(design: Design) -> optax.GradientTransformation:
    """One object for each design, so that its compiled step is reused."""
    warm_up = round(_WARM_UP * design.steps)
    rate = optax.warmup_cosine_decay_schedule(0.0, design.learning_rate, warm_up, design.steps)
    return optax.chain(optax.clip_by_global_norm(_LONGEST_GRADIENT), optax.adam(rate))


def trained(
    blank: Blank,
    weights: Weights,
    sweeps: Sequence[Ticks],
    states: State,
    design: Design,
    optimiser: optax.GradientTransformation | None,
    rng: np.random.Generator,
    report: Callable[[float], None],
) -> Weights:
    ticks, lengths = jax.tree.map(as_array, Ticks.joined(sweeps)), [len(s.fires) for s in sweeps]
    ends, offsets = (
        np.repeat(np.cumsum(lengths), lengths),
        np.arange(round(design.stretch / design.dt)),
    )
    possible = np.flatnonzero(ticks.is_scored)
    scales = Weights(
        1.0, 1.0, design.rise_scale * design.dt, _RESPONSE_SCALE * weights.response, 1.0
    )
    spike_weight = design.spike_weight / ticks.fires[possible].mean()
    problem = jax.tree.map(
        as_array, _Problem(blank, weights, scales, spike_weight, design.tolerance)
    )
    optimiser, moves = optimiser or _adam(design), jax.tree.map(np.zeros_like, problem.first)
    state = jax.tree.map(np.asarray, optimiser.init(moves))
    for done in range(0, design.steps, _STEPS_PER_CALL):
        report(done / design.steps)
        firsts = rng.choice(possible, (_STEPS_PER_CALL, design.stretches))
        places = firsts[:, None] + offsets[:, None]
        # A stretch that runs past its sweep's end counts only up to there.
        is_inside = places < ends[firsts][:, None]
        own = jax.tree.map(lambda x, k=places * is_inside: x[k], ticks)
        starts = jax.tree.map(lambda x, k=firsts: x[k], states)
        batches = _Batch(starts, own._replace(is_scored=own.is_scored * is_inside))
        moves, state = jax.device_get(_descend(problem, optimiser, moves, state, batches))
    return problem.weights(moves)
