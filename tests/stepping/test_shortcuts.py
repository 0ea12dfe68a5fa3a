"""What is done in a roundabout way for speed gives what the plain way does."""

import threading

import jax
import numpy as np
import pytest
from scipy.signal import lfilter

import jaxneuron as jn
from jaxneuron.calibrate.objectives.base import Sums
from jaxneuron.calibrate.search import latin_hypercube
from jaxneuron.core import rates
from jaxneuron.core.filters import decaying_sum, relaxed
from jaxneuron.core.precompiling import await_precompiling, precompile, precompile_next

pytestmark = pytest.mark.usefixtures("quick_compiler")


@pytest.mark.parametrize("is_float64", [True, False])
def test_a_rehearsal_compiles_for_the_real_call_and_runs_nothing(caplog, is_float64):
    traces = []

    def run(level):
        traces.append(jn.simulate(jn.LIF(), jn.Step(level), 3.0, dt=0.5))

    with jax.enable_x64(is_float64):
        precompile(lambda: 1 / 0)
        precompile(lambda: run(1.0))
        await_precompiling()
        assert not traces
        with jax.log_compiles():
            run(2.0)
    assert "XLA compilation of jit(run_batch)" not in caplog.text
    assert traces[0].voltage.dtype == (np.float64 if is_float64 else np.float32)


def test_a_thread_that_helps_with_a_rehearsal_runs_its_own_calls_afterwards():
    has_begun, may_end, helpers = threading.Event(), threading.Event(), []
    precompile(lambda: (has_begun.set(), may_end.wait(60)))
    has_begun.wait(60)
    precompile(lambda: helpers.append(threading.current_thread()))
    precompile_next()
    may_end.set()
    assert helpers == [threading.current_thread()]
    assert len(jn.simulate(jn.LIF(), jn.Step(1.0), 3.0, dt=0.5).voltage) == 7


@pytest.mark.parametrize("terms", [7, 80, 203])
def test_sums_by_stretch_count_every_term_once(terms):
    rng = np.random.default_rng(terms)
    jacobian, (pull, stiffness) = rng.normal(size=(3, terms, 2)), rng.random((2, terms, 2))
    pull[2] = stiffness[2] = 0
    gradient = np.einsum("prs,rs->sp", jacobian, pull)
    curvature = np.einsum("prs,rs,qrs->spq", jacobian, stiffness, jacobian)
    jacobian[:, 2] = np.nan
    slope = jax.jit(lambda *parts: Sums.of(*parts).slope(0.0))(jacobian, pull, stiffness)
    np.testing.assert_allclose(slope.gradient, gradient, atol=1e-12)
    np.testing.assert_allclose(slope.curvature, curvature, atol=1e-12)


@pytest.mark.parametrize("scale", [10, 18, 20, 80])
def test_shared_exponentials_have_the_slope_of_an_exponential(scale):
    def rate(v):
        return rates.exponential(v, midpoint=-65.0, scale=scale)

    v = np.array([-90.0, -40.0, 30.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(rate)))(v)
    np.testing.assert_allclose(values, np.exp(-(v + 65) / scale), rtol=1e-12)
    np.testing.assert_allclose(slopes, -np.exp(-(v + 65) / scale) / scale, rtol=1e-12)


def test_events_are_filtered_as_by_scipy():
    events = np.random.default_rng(0).poisson(0.1, 500)
    expected = lfilter([1.0], [1.0, -np.exp(-0.1 / 3.0)], events)
    np.testing.assert_allclose(decaying_sum(events, 3.0, 0.1), expected, rtol=1e-12)
    after_step = relaxed(np.array([5.0, 7.0, 7.0]), 3.0, 0.1)
    np.testing.assert_allclose(after_step, 7 - 2 * np.exp(-np.arange(3) * 0.1 / 3.0))


def test_screened_points_fill_every_part_of_every_axis_independently():
    points = latin_hypercube(400, 3, np.random.default_rng(0))
    np.testing.assert_array_equal(np.sort(np.floor(points * 400), axis=0).T, [range(400)] * 3)
    np.testing.assert_allclose(np.corrcoef(points.T), np.eye(3), atol=0.15)
