"""Times that lie on a grid, where the last bit decides which interval they fall in."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxneuron.core.clock import Clock
from jaxneuron.solve.batching import tuned_jit

STEPS = np.arange(4000, dtype=np.int32)


@tuned_jit
def positions(steps, dt, period, first):
    """Return both of the clock's answers, each as a whole number and a share of `period`."""
    cycle, left = Clock(steps, dt).in_cycle(period, first)
    return (cycle, left / period), Clock(steps, dt).on_grid(period, first)


@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("given", [float, jnp.asarray], ids=["constant", "traced"])
def test_the_whole_number_and_the_remainder_add_up_to_the_time(x64, given):
    with jax.enable_x64(x64):
        for dt, period, first in [(0.025, 0.025, 0.0), (0.1, 0.05, 0.7), (0.01, 0.3, 0.0)]:
            for whole, share in positions(STEPS, *map(given, (dt, period, first))):
                total = np.asarray(whole) + np.asarray(share, float)
                np.testing.assert_allclose(total, (STEPS * dt - first) / period, atol=0.01)
