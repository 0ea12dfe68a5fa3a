"""The states of one cell's run, with a gradient that costs little more than the run.

A cell's steps cannot use vector code, since each waits for the last. But once the states are known,
the slopes of many steps can be taken side by side. The reverse pass is then left with only a
product with a small matrix to do in turn.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .compiler import exact_products
from .loops import Carry

Step: TypeAlias = Callable[[PyTree, PyTree, PyTree], PyTree]
"""From constants, a state and a row, the next state."""

_STEPS_AT_ONCE = 256
# The matrices grow with the square of the number of variables. Past this, JAX's own way is used.
_MOST_VARIABLES = 48


def _in_turn(step: Step, constants: PyTree, first: Carry, rows: PyTree) -> Carry:
    return jax.lax.scan(lambda now, row: (step(constants, now, row), now), first, rows)[1]


def _backwards(
    step: Callable[[PyTree, Carry, PyTree, PyTree], Carry],
    varied: tuple[PyTree, PyTree],
    rows: PyTree,
    states: Carry,
    of_states: Carry,
) -> tuple[PyTree, Carry, PyTree]:
    """Return the gradients of the `varied` constants, the first state and the `varied` rows."""
    (constants, varied_rows), length = varied, len(jax.tree.leaves(states)[0])
    flat, restore = ravel_pytree(jax.tree.map(lambda x: x[0], states))
    flattened = jax.vmap(lambda state: ravel_pytree(state)[0], out_axes=1)
    each = jax.vmap(step, (None, 0, 0, 0))

    def passed_back(later: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        slopes, own = given
        return own + jnp.sum(slopes * later, axis=1), later

    def stretch(carry: tuple[Array, PyTree], given: PyTree) -> tuple[PyTree, PyTree]:
        (later, total), ((states, *rows), own) = carry, given

        def along(direction: Array) -> Float[Array, "after steps"]:
            same = jax.tree.map(jnp.full_like, states, restore(direction))
            return jax.jvp(lambda x: flattened(each(constants, x, *rows)), (states,), (same,))[1]

        slopes = jnp.moveaxis(jax.vmap(along)(jnp.eye(len(flat), dtype=flat.dtype)), -1, 0)
        later, of_after = jax.lax.scan(passed_back, later, (slopes, own), reverse=True)
        _, vjp = jax.vjp(lambda c, r: flattened(each(c, states, r, rows[1])), constants, rows[0])
        of_constants, of_rows = vjp(of_after.T)
        return (later, jax.tree.map(jnp.add, total, of_constants)), of_rows

    # The last stretch is filled with copies of the last step, which have no gradient.
    count = math.ceil(length / _STEPS_AT_ONCE)
    places = np.arange(count * _STEPS_AT_ONCE).reshape(count, -1)
    given = jax.tree.map(lambda x: x[np.minimum(places, length - 1)], (states, varied_rows, rows))
    own = flattened(of_states).T.at[places].get(mode="fill", fill_value=0.0)
    zeros = jax.tree.map(jnp.zeros_like, (flat, constants))
    (of_first, total), of_rows = jax.lax.scan(stretch, zeros, (given, own), reverse=True)
    return (
        total,
        restore(of_first),
        jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2)[:length], of_rows),
    )


def _with_transpose(forwards: Callable, backwards: Callable, given: PyTree, like: Carry) -> Carry:
    """Return the linear map `forwards(given)`, whose transpose JAX is to take from `backwards`.

    Only a linear solve lets both be stated and still works under `vmap`. So the map is posed as the
    system `x = given`, `y - forwards(x) = 0`.
    """

    def plus(a: PyTree, b: PyTree, sign: float = 1.0) -> PyTree:
        return jax.tree.map(lambda a, b: a + sign * b, a, b)

    # JAX 0.10 can transpose the solve only if all of its right side depends on what is given.
    zero = 0 * sum(leaf.sum() for leaf in jax.tree.leaves(given))
    side = given, jax.tree.map(jnp.zeros_like, like)
    return jax.lax.custom_linear_solve(
        lambda both: (both[0], plus(both[1], forwards(both[0]), -1.0)),
        jax.tree.map(lambda x: x + jnp.asarray(zero, x.dtype), side),
        lambda _, both: (both[0], plus(both[1], forwards(both[0]))),
        lambda _, both: (plus(both[0], backwards(both[1])), both[1]),
    )[1]


def trajectory(step: Step, constants: PyTree, first: Carry, rows: PyTree) -> Carry:
    """Return the state before each `step(constants, state, row)`.

    Forward and reverse mode both work. `step` may close over no traced value.
    """
    if len(ravel_pytree(first)[0]) > _MOST_VARIABLES:
        return _in_turn(step, constants, first, rows)

    @eqx.filter_custom_jvp
    def run(constants: PyTree, first: Carry, rows: PyTree) -> Carry:
        return _in_turn(step, constants, first, rows)

    @run.def_jvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[Carry, Carry]:
        (constants, first, rows), (of_constants, of_first, of_rows) = primals, tangents
        states, given = run(*primals), (of_constants, of_rows)
        is_varied = jax.tree.map(lambda x: x is not None, given, is_leaf=lambda x: x is None)
        varied, (held, held_rows) = eqx.partition((constants, rows), is_varied)

        def in_parts(constants: PyTree, state: Carry, row: PyTree, held_row: PyTree) -> Carry:
            return step(eqx.combine(constants, held), state, eqx.combine(row, held_row))

        def forwards(changes: PyTree) -> Carry:
            def whole(constants: PyTree, first: Carry, rows: PyTree) -> Carry:
                return _in_turn(
                    lambda c, x, r: in_parts(c, x, *r), constants, first, (rows, held_rows)
                )

            return jax.jvp(whole, (varied[0], first, varied[1]), changes)[1]

        def backwards(of_states: Carry) -> PyTree:
            return _backwards(in_parts, varied, held_rows, states, of_states)

        changes = of_constants, eqx.combine(of_first, jax.tree.map(jnp.zeros_like, first)), of_rows
        # This is traced only when a gradient is taken, which may be outside the caller's setting.
        with exact_products():
            return states, _with_transpose(forwards, backwards, changes, states)

    return run(constants, first, rows)
