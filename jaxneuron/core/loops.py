"""Loops that stay fast when only run, and stay small when differentiated."""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .compiler import exact_products, on_cpu
from .numerics import select
from .types import Count, Flag

Constants = TypeVar("Constants")
Carry = TypeVar("Carry")
Output = TypeVar("Output")

# Two levels of this many cover the adaptive solver's default of 32,768 steps.
_BRANCHING = 182
# A reverse pass can afford to store this many states.
_STEPS_KEPT_WHOLE = 32_768
# On an H100, 40 steps take four times as long to compile, and gain only in small batches.
_MOST_WRITTEN_OUT = 10


@jax.custom_batching.custom_vmap
def any_cell(flag: Flag) -> Flag:
    """Return whether `flag` holds anywhere in the enclosing `vmap`s, so that `cond` still
    branches."""
    return flag


@any_cell.def_vmap
def _(size: int, batched: list[bool], flag: Bool[Array, " cells"]) -> tuple[Flag, bool]:
    return any_cell(jnp.any(flag)), False


def unrolling(length: int, steps_in_each: int = 1) -> int:
    """Return how many passes of a loop to write out, where each takes this many steps of a cell.

    An accelerator launches at least one kernel for each pass, and can fuse those written out.
    """
    return 1 if on_cpu() else max(1, min(length, _MOST_WRITTEN_OUT // steps_in_each))


def bounded_while(
    going: Callable[[Constants, Carry], Flag],
    body: Callable[[Constants, Carry, bool], Carry],
    constants: Constants,
    carry: Carry,
    max_steps: int,
) -> Carry:
    """Repeat `body(constants, carry, differentiating)` while `going(constants, carry)`.

    Forward and reverse mode both work. `going` must turn false within `max_steps`, and neither
    function may close over a traced value.
    """

    def nested(constants: Constants, carry: Carry, depth: int) -> Carry:
        def inner(now: Carry) -> Carry:
            if depth == 1:
                return select(going(constants, now), body(constants, now, True), now)
            return nested(constants, now, depth - 1)

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def maybe(now: Carry, _: None) -> tuple[Carry, None]:
            return jax.lax.cond(any_cell(going(constants, now)), inner, lambda c: c, now), None

        return jax.lax.scan(maybe, carry, length=width)[0]

    depth = max(1, math.ceil(math.log(max_steps, _BRANCHING) - 1e-9))
    width = math.ceil(max_steps ** (1 / depth))
    arrays, rest = eqx.partition(constants, eqx.is_array)

    @jax.custom_jvp
    def loop(arrays: PyTree, carry: Carry) -> Carry:
        whole = eqx.combine(arrays, rest)
        return jax.lax.while_loop(lambda c: going(whole, c), lambda c: body(whole, c, False), carry)

    @loop.defjvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[Carry, Carry]:
        # This is traced only when a gradient is taken, which may be outside the caller's setting.
        with exact_products():
            return jax.jvp(lambda a, c: nested(eqx.combine(a, rest), c, depth), primals, tangents)

    return loop(arrays, carry)


def in_stretches(
    run: Callable[[Carry, Count | int, int], tuple[Carry, Output]],
    carry: Carry,
    length: int,
    cost: int = 1,
    most_kept: int = _STEPS_KEPT_WHOLE,
) -> tuple[Carry, Output]:
    """Take `length` passes by `run(carry, first, count)`, so that a reverse pass keeps few carries.

    Each pass stores `cost` carries. Beyond `most_kept` of them, the number kept grows with the
    square root of `length`.
    """
    if length * cost <= most_kept:
        return run(carry, 0, length)
    ideal = math.ceil(math.sqrt(length / cost))
    # A remainder would compile `run` a second time, so a size that divides is worth a detour.
    dividing = [size for size in range(math.ceil(ideal / 4), 4 * ideal) if length % size == 0]
    size = min(dividing or [ideal], key=lambda size: abs(math.log(size / ideal)))
    whole = length // size * size

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def stretch(carry: Carry, first: Count) -> tuple[Carry, Output]:
        return run(carry, first, size)

    carry, outputs = jax.lax.scan(stretch, carry, jnp.arange(0, whole, size))
    outputs = jax.tree.map(lambda x: x.reshape(whole, *x.shape[2:]), outputs)
    if whole < length:
        carry, last = run(carry, whole, length - whole)
        outputs = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), outputs, last)
    return carry, outputs


def long_scan(
    body: Callable[[Carry, Count], tuple[Carry, Output]],
    carry: Carry,
    length: int,
    cost: int,
    unroll: int = 1,
) -> tuple[Carry, Output]:
    """Scan over `arange(length)`, `in_stretches`."""

    def run(carry: Carry, first: Count | int, count: int) -> tuple[Carry, Output]:
        return jax.lax.scan(body, carry, first + jnp.arange(count), unroll=unroll)

    return in_stretches(run, carry, length, cost)


# The gradient of `two_pass_scan` is summed over this many steps at a time, which fit in a cache.
CHUNK = 80


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def two_pass_scan(step: Callable, parameters: PyTree, first: PyTree, rows: PyTree) -> PyTree:
    """Return the outputs of `step(parameters, state, row)` along rows, of which there are whole
    `CHUNK`s. Only the parameters and the first state get a gradient.

    On a CPU, reverse mode through `scan` spends most of each step on many tiny sums, one for each
    parameter. Here the backward loop carries only the state's gradient, and those sums are then
    taken over many steps at once, which is three times as fast in all.
    """
    return _keeping_states(step, parameters, first, rows)[0]


def _keeping_states(step: Callable, parameters: PyTree, first: PyTree, rows: PyTree) -> PyTree:
    def keeping(state: PyTree, row: PyTree) -> PyTree:
        after, output = step(parameters, state, row)
        return after, (state, output)

    _, (states, outputs) = jax.lax.scan(keeping, first, rows)
    return outputs, (parameters, states, rows)


def _in_two_passes(step: Callable, kept: PyTree, of_outputs: PyTree) -> PyTree:
    parameters, states, rows = kept

    def back(of_after: PyTree, now: PyTree) -> PyTree:
        state, row, of_output = now
        _, backwards = jax.vjp(lambda state: step(parameters, state, row), state)
        return backwards((of_after, of_output))[0], of_after

    def add_chunk(total: PyTree, chunk: PyTree) -> PyTree:
        states, rows, *of_results = chunk
        each = jax.vmap(step, (None, 0, 0))
        _, backwards = jax.vjp(lambda parameters: each(parameters, states, rows), parameters)
        return jax.tree.map(jnp.add, total, *backwards(tuple(of_results))), None

    last = jax.tree.map(lambda x: jnp.zeros_like(x[0]), states)
    of_first, of_afters = jax.lax.scan(back, last, (states, rows, of_outputs), reverse=True)
    chunks = jax.tree.map(
        lambda x: x.reshape(-1, CHUNK, *x.shape[1:]), (states, rows, of_afters, of_outputs)
    )
    total, _ = jax.lax.scan(add_chunk, jax.tree.map(jnp.zeros_like, parameters), chunks)
    return total, of_first, None


two_pass_scan.defvjp(_keeping_states, _in_two_passes)
