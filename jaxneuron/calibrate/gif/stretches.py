"""Training all weights on short stretches in which the model makes its own voltage.

The state is made of filters of the voltage and the spikes, so the recording gives it at any
time, and many stretches can start at once.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import Array, Float, PyTree

from ...core.component import Scalar
from ...core.currents import State
from ...core.numerics import Tree, as_array
from ...solve.batching import map_blocks, mesh_of, tuned_jit
from .designs import STEPS_PER_CALL, Design
from .features import Blank, Weights
from .ticks import Ticks, forced_step, negative_log_likelihood

# The learning rate rises over this fraction of the steps, while Adam learns its scales.
_WARM_UP = 0.05
# A unit step changes the response to the current by this fraction.
_RESPONSE_SCALE = 0.3
# A stretch in which the model nearly fires has a huge gradient, which is cut to a usual length.
# The learning rate comes with each batch, so that one compiled step serves any schedule.
_ADAM = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(1.0))


class _Batch(NamedTuple):
    starts: State
    ticks: Ticks
    rate: Scalar


class _Problem(NamedTuple):
    blank: Blank
    spike_weight: Scalar
    tolerance: Scalar


class TrainState(NamedTuple):
    """One set of weights in training. They are `first + scales * moves`."""

    first: Weights
    scales: Weights
    moves: Weights
    optimiser_state: PyTree

    def weights(self, moves: Weights) -> Weights:
        return jax.tree.map(
            lambda first, scale, move: first + scale * move, self.first, self.scales, moves
        )


def _loss(moves: Weights, train_state: TrainState, problem: _Problem, batch: _Batch) -> Array:
    model, ticks = problem.blank.filled(train_state.weights(moves)), batch.ticks

    def step(state: State, tick: Ticks) -> tuple[State, tuple[Array, Array]]:
        return forced_step(model, state, tick), (state["v"], jnp.asarray(model.log_hazard(state)))

    # Working a step out again is quicker than storing all that its gradient needs.
    each_tick = jax.checkpoint(jax.vmap(step), prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    _, (voltage, log_hazard) = jax.lax.scan(each_tick, batch.starts, ticks)
    miss = jnp.log1p(((voltage - ticks.behind(model.electrode)) / problem.tolerance) ** 2)
    each = miss * (1 - ticks.fires) + problem.spike_weight * negative_log_likelihood(
        log_hazard, ticks.fires
    )
    return jnp.mean(each * ticks.counts)


@tuned_jit
def _descend(
    problem: _Problem,
    optimiser: optax.GradientTransformation,
    train_states: TrainState,
    batches: _Batch,
    mesh: Mesh | None,
) -> TrainState:
    """Each state, along the first axis, goes through its own batches."""

    def block(own: tuple[TrainState, _Batch], problem: _Problem) -> TrainState:
        def step(train_state: TrainState, batch: _Batch) -> tuple[TrainState, None]:
            gradient = jax.tree.map(
                jnp.nan_to_num, jax.grad(_loss)(train_state.moves, train_state, problem, batch)
            )
            change, state = optimiser.update(
                gradient, train_state.optimiser_state, train_state.moves
            )
            moves = jax.tree.map(
                lambda move, more: move + batch.rate * more, train_state.moves, change
            )
            return train_state._replace(moves=moves, optimiser_state=state), None

        train_state, _ = jax.lax.scan(step, *jax.tree.map(lambda x: x[0], own))
        return jax.tree.map(lambda x: x[None], train_state)

    return map_blocks(block, (train_states, batches), problem, mesh, 1)


def _stacked(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _learning_rates(design: Design) -> Float[np.ndarray, " steps"]:
    done = np.arange(design.steps) / design.steps
    return design.learning_rate * np.minimum(done / _WARM_UP, (1 + np.cos(np.pi * done)) / 2)


def trained(
    blank: Blank,
    starts: Sequence[Weights],
    sweeps: Sequence[Ticks],
    states: State,
    design: Design,
    optimiser: optax.GradientTransformation | None,
    rng: np.random.Generator,
    report: Callable[[float], None],
) -> list[Weights]:
    """Each of `starts`, trained on stretches of its own."""
    ticks, lengths = jax.tree.map(as_array, Ticks.joined(sweeps)), [len(s.fires) for s in sweeps]
    ends, offsets = (
        np.repeat(np.cumsum(lengths), lengths),
        np.arange(round(design.stretch / design.dt)),
    )
    possible = np.flatnonzero(ticks.is_scored)
    spike_weight = design.spike_weight / ticks.fires[possible].mean()
    problem = jax.tree.map(as_array, _Problem(blank, spike_weight, design.tolerance))
    rates = _learning_rates(design) if optimiser is None else np.ones(design.steps)
    optimiser = optimiser or _ADAM

    def train_state(first: Weights) -> TrainState:
        scales = Weights(
            1.0, 1.0, design.rise_scale * design.dt, _RESPONSE_SCALE * first.response, 1.0
        )
        first, scales = jax.tree.map(as_array, (first, scales))
        moves = jax.tree.map(np.zeros_like, first)
        return TrainState(first, scales, moves, optimiser.init(moves))

    def batches(rates: np.ndarray) -> _Batch:
        firsts = rng.choice(possible, (len(rates), design.stretches))
        places = firsts[:, None] + offsets[:, None]
        # A stretch that runs past its sweep's end counts only up to there.
        is_inside = places < ends[firsts][:, None]
        own = jax.tree.map(lambda x: x[places * is_inside], ticks)
        own = own._replace(is_scored=own.is_scored * is_inside)
        return _Batch(jax.tree.map(lambda x: x[firsts], states), own, as_array(rates))

    # Two at a time, however many there are, so that their number compiles nothing.
    pairs = [
        _stacked([train_state(first) for first in starts[k : k + 2]])
        for k in range(0, len(starts), 2)
    ]
    mesh = mesh_of(jax.local_devices()[:2])
    for done in range(0, design.steps, STEPS_PER_CALL):
        report(done / design.steps)
        for k, pair in enumerate(pairs):
            own = _stacked(
                [batches(rates[done : done + STEPS_PER_CALL]) for _ in pair.first.response]
            )
            pairs[k] = jax.device_get(_descend(problem, optimiser, pair, own, mesh))
    train_states = [
        jax.tree.map(lambda x, k=k: x[k], pair)
        for pair in pairs
        for k in range(len(pair.first.response))
    ]
    return [train_state.weights(train_state.moves) for train_state in train_states]
