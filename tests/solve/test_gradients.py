"""Gradients against finite differences and closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx

import jaxneuron as jn


def finite_differences(function, point):
    steps = 1e-5 * np.maximum(np.abs(point), 0.01) * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * h.max()) for h in steps])


def lif_third_spike(values, **options):
    threshold, reset, refractory, onset, level = values
    cell = jn.LIF(v_threshold=threshold, v_reset=reset, refractory=refractory)
    return jn.simulate(cell, jn.Step(level, onset), 70.0, **options).spikes[2]


def closed_form(values):
    threshold, reset, refractory, onset, level = values
    goal = -70 + level / 10
    first, later = (20 * jnp.log((goal - start) / (goal - threshold)) for start in (-70, reset))
    return onset + first + 2 * (refractory + later)


POINT = np.array([-50.0, -65.0, 2.0, 6.4, 400.0])


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"dt": 0.01, "adjoint": diffrax.RecursiveCheckpointAdjoint()}],
    ids=["adaptive", "fixed"],
)
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_threshold_reset_refractory_time_and_onset(mode, options):
    found = mode(lambda values: lif_third_spike(values, **options))(POINT)
    np.testing.assert_allclose(found, jax.grad(closed_form)(POINT), rtol=2e-3)


@pytest.mark.parametrize("adjoint", [diffrax.BacksolveAdjoint()])
@pytest.mark.slow
def test_diffrax_adjoints(adjoint):
    found = jax.grad(lambda values: lif_third_spike(values, adjoint=adjoint))(POINT)
    np.testing.assert_allclose(found, jax.grad(closed_form)(POINT), rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "level", "names"),
    [
        pytest.param(
            "hodgkin-huxley", 1000.0, ["na.g", "capacitance", "time_scale"], marks=pytest.mark.slow
        ),
        ("izhikevich", 10.0, ["a", "b", "c", "d", "gain"]),
    ],
)
@pytest.mark.slow
def test_spike_times_under_the_adaptive_solver(name, level, names):
    model = jn.model(name)

    @jax.jit
    def second_spike(values):
        cell = model.with_parameters(dict(zip(names, values, strict=True)))
        return jn.simulate(cell, jn.Step(level, 1.0), 40.0).spikes[1]

    point = np.array([model.parameters()[key] for key in names])
    np.testing.assert_allclose(
        jax.grad(second_spike)(point), finite_differences(second_spike, point), rtol=5e-3
    )


@pytest.mark.slow
def test_an_onset_that_coincides_with_a_sample_keeps_its_own_gradient():
    samples = jn.Sampled(np.array([0.0, 0.0, 100.0, 100.0, 100.0]), dt=1.0)

    def voltage(onset):
        return jn.simulate(jn.LIF(), samples + jn.Step(50.0, onset), 4.0).voltage[-1]

    assert jax.grad(voltage)(2.0) == approx(-50 / 200 * np.exp(-2 / 20), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("v", [-40.0, -55.0, -35.0, -34.0, -250.0, -2000.0, 2000.0])
@pytest.mark.parametrize("x64", [False, True])
def test_rates_are_finite_at_singular_and_extreme_voltages(v, x64):
    ch = jn.channels
    with jax.enable_x64(x64):
        for channel in (
            ch.HHSodium(),
            ch.HHPotassium(),
            ch.WBSodium(),
            ch.WBPotassium(),
            ch.TraubSodium(),
            ch.LCalcium(),
        ):

            def total(v, channel=channel):
                state = channel.initial_state(v, {})
                return channel.current(state, v, {}) + sum(
                    g.rate for g in channel.gates(v, {}).values()
                )

            assert np.isfinite(jax.value_and_grad(total)(jnp.asarray(v))).all()


def test_linoid_is_accurate_around_its_seam():
    z = np.r_[np.linspace(-1, 1, 400), 1e-9, -30.0, 30.0]
    np.testing.assert_allclose(jn.channels.linoid(z), z / np.expm1(z), rtol=1e-13)


@pytest.mark.slow
def test_a_cell_driven_far_below_minus_200():
    def last(level):
        return jn.simulate(jn.model("hodgkin-huxley"), jn.Step(level), 30.0).voltage[-1]

    value, slope = jax.value_and_grad(last)(-10_000.0)
    assert value == approx(-54.387 - 10_000 / 30, abs=0.5)
    assert slope == approx(1 / 30, rel=0.01)
