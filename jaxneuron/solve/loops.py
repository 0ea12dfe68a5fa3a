"""Loops that stay fast when only run, and stay small when differentiated."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from ..core.numerics import select

_BRANCHING = 182
_STEPS_KEPT_WHOLE = 32_768


@jax.custom_batching.custom_vmap
def any_cell(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether `flag` holds anywhere in the enclosing `vmap`s, so that `cond` still branches."""
    return flag


@any_cell.def_vmap
def _(size: int, batched: Any, flag: Bool[Array, " cells"]) -> tuple[Bool[Array, ""], bool]:
    return any_cell(jnp.any(flag)), False


def bounded_while(
    going: Callable[[Any, Any], Any],
    body: Callable[[Any, Any, bool], Any],
    constants: PyTree,
    carry: PyTree,
    max_steps: int,
) -> PyTree:
    """Repeat `body(constants, carry, differentiating)` while `going(constants, carry)`.

    Forward and reverse mode both work. `going` must turn false within `max_steps`, and neither
    function may close over a traced value.
    """

    def guarded(constants: Any, carry: Any, differentiating: bool) -> Any:
        return select(going(constants, carry), body(constants, carry, differentiating), carry)

    def nested(constants: Any, carry: Any, depth: int) -> Any:
        def inner(carry: Any) -> Any:
            if depth == 1:
                return guarded(constants, carry, True)
            return nested(constants, carry, depth - 1)

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def maybe(carry: Any, _: None) -> tuple[Any, None]:
            return jax.lax.cond(any_cell(going(constants, carry)), inner, lambda c: c, carry), None

        return jax.lax.scan(maybe, carry, length=width)[0]

    depth = max(1, math.ceil(math.log(max_steps, _BRANCHING) - 1e-9))
    width = math.ceil(max_steps ** (1 / depth))
    arrays, rest = eqx.partition(constants, eqx.is_array)

    @jax.custom_jvp
    def loop(arrays: Any, carry: Any) -> Any:
        constants = eqx.combine(arrays, rest)
        return jax.lax.while_loop(
            lambda c: any_cell(going(constants, c)), lambda c: guarded(constants, c, False), carry
        )

    @loop.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        return jax.jvp(lambda a, c: nested(eqx.combine(a, rest), c, depth), primals, tangents)

    return loop(arrays, carry)


def long_scan(body: Callable[[Any, Any], Any], carry: PyTree, length: int, cost: int) -> Any:
    """`scan` over `arange(length)` whose reverse pass keeps few carries.

    Each call of `body` stores `cost` carries. The last few calls may have indices past the end:
    their outputs are dropped, but the returned carry has been through them.
    """
    if length * cost <= _STEPS_KEPT_WHOLE:
        return jax.lax.scan(body, carry, jnp.arange(length))
    groups = min(length, math.ceil(math.sqrt(length * cost)))
    size = math.ceil(length / groups)
    groups = math.ceil(length / size)

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def group(carry: Any, first: Array) -> Any:
        return jax.lax.scan(body, carry, first + jnp.arange(size))

    carry, outputs = jax.lax.scan(group, carry, jnp.arange(groups) * size)
    return carry, jax.tree.map(lambda x: x.reshape(groups * size, *x.shape[2:])[:length], outputs)
