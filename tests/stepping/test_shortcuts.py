"""What is done in a roundabout way for speed gives what the plain way does."""

import jax
import numpy as np
import pytest

from jaxneuron.calibrate.objective import Sums
from jaxneuron.channels import rates
from jaxneuron.recordings.signals import decaying_sum, relaxed


@pytest.mark.parametrize("terms", [7, 80, 203])
def test_sums_by_stretch_count_every_term_once(terms):
    rng = np.random.default_rng(terms)
    jacobian, (pull, stiffness) = rng.normal(size=(3, terms, 2)), rng.random((2, terms, 2))
    pull[2] = stiffness[2] = 0
    gradient = np.einsum("prs,rs->sp", jacobian, pull)
    curvature = np.einsum("prs,rs,qrs->spq", jacobian, stiffness, jacobian)
    jacobian[:, 2] = np.nan
    sums = jax.jit(Sums.of, static_argnums=3)(jacobian, pull, stiffness, 40)
    np.testing.assert_allclose(sums.gradients.sum(axis=0).T, gradient, atol=1e-12)
    np.testing.assert_allclose(sums.curvature, curvature, atol=1e-12)


@pytest.mark.parametrize("scale", [10, 18, 20, 80])
def test_shared_exponentials_have_the_slope_of_an_exponential(scale):
    def rate(v):
        return rates.exponential(v, midpoint=-65.0, scale=scale)

    v = np.array([-90.0, -40.0, 30.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(rate)))(v)
    np.testing.assert_allclose(values, np.exp(-(v + 65) / scale), rtol=1e-12)
    np.testing.assert_allclose(slopes, -np.exp(-(v + 65) / scale) / scale, rtol=1e-12)


def test_each_event_decays_exponentially():
    events = np.random.default_rng(0).poisson(0.1, 500)
    expected = np.convolve(events, np.exp(-np.arange(500) * 0.1 / 3.0))[:500]
    np.testing.assert_allclose(decaying_sum(events, 3.0, 0.1), expected, rtol=1e-12)
    after_step = relaxed(np.array([5.0, 7.0, 7.0]), 3.0, 0.1)
    np.testing.assert_allclose(after_step, 7 - 2 * np.exp(-np.arange(3) * 0.1 / 3.0))
