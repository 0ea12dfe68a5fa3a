"""The derivatives of a `trajectory`, against those that JAX takes through a plain loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx

from jaxneuron.core.trajectory import trajectory


def step(constants, state, row):
    x = jnp.tanh(constants["matrix"] @ state["x"] + row["input"] * state["y"])
    return {"x": x, "y": constants["decay"] * state["y"] + jnp.sin(x[0]) * row["count"]}


def plain(step, constants, first, rows):
    return jax.lax.scan(lambda now, row: (step(constants, now, row), now), first, rows)[1]


@pytest.mark.parametrize("length", [1, 256, 601])
def test_both_modes_and_second_derivatives_agree_with_a_plain_loop(length):
    rng = np.random.default_rng(length)
    counts, weights = rng.integers(0, 2, length), rng.normal(size=(length, 3))
    point = rng.normal(0, 0.3, (3, 3)), rng.normal(size=3), rng.normal(0, 0.3, length), 0.4

    def derivatives(run):
        def loss(matrix, x, inputs, decay):
            constants, rows = {"matrix": matrix, "decay": decay}, {"input": inputs, "count": counts}
            return jnp.sum(
                weights * run(step, constants, {"x": x, "y": jnp.ones(())}, rows)["x"] ** 2
            )

        in_batch = jax.vmap(jax.grad(loss, 3), (None, None, None, 0))
        found = [
            jax.grad(loss, (0, 1, 2, 3))(*point),
            jax.jacfwd(loss, (0, 1, 3))(*point),
            in_batch(*point[:3], jnp.array([0.1, 0.5])),
            jax.hessian(loss, 3)(*point),
        ]
        return jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(found)])

    assert jax.jit(lambda: derivatives(trajectory))() == approx(
        jax.jit(lambda: derivatives(plain))()
    )
