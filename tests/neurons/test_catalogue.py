"""Every model crossed with every invariant."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx

import jaxneuron as jn

CURRENTS = {
    "izhikevich": 12.0, "rulkov": 0.2, "fitzhugh-nagumo": 0.6, "hindmarsh-rose": 3.0,
    "morris-lecar": 12_000.0, "mainen-sejnowski": 300.0,
}  # fmt: skip
STATED = {
    "wang-buzsaki:cond-exp": -65, "pospischil:rs": -70, "pospischil:fs": -70, "pospischil:ib": -84,
    "pospischil:lts": -84, "ncs": -60, "traub": -60, "huguenard-mccormick:delta": -90,
    "rulkov:fs": -65,
}  # fmt: skip


def run(model, level):
    return jn.simulate(model, jn.Step(level, 5.0), 25.0, dt=0.025, sample_every=0.5)


def summary(model, level):
    trace = run(model, level)
    return jnp.mean(trace.voltage) + jnp.sum(jnp.where(jnp.isfinite(trace.spikes), trace.spikes, 0))


gradient = jax.jit(jax.grad(summary, (0, 1)))
batched = jax.jit(jax.vmap(run, (None, 0)))


# Gradients take long to compile, so the quick tests have one model of each kind.
QUICK = ("hodgkin-huxley", "izhikevich:rs", "rulkov:rs", "gif:classic")


def marks(name):
    return [] if name in QUICK else [pytest.mark.slow]


@pytest.mark.parametrize("name", [pytest.param(name, marks=marks(name)) for name in jn.models()])
def test_invariants(name, tmp_path):
    model, level = jn.model(name), CURRENTS.get(name.partition(":")[0], 1500.0)
    trace = run(model, level)
    assert len(model.parameters()) == len(jax.tree.leaves(model))

    if hasattr(model, "v0"):
        assert trace.voltage[0] == model.v0
    elif name in STATED:
        assert trace.voltage[0] == STATED[name]
    else:
        assert np.ptp(trace.voltage[:10]) < 1e-6

    both = batched(model, np.array([level, 0.0]))
    np.testing.assert_allclose(both.voltage[0], trace.voltage, atol=1e-6)
    np.testing.assert_allclose(both.spikes[0], trace.spikes, atol=1e-6)
    assert not np.allclose(both.voltage[1], trace.voltage)

    by_model, by_level = gradient(model, level)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(by_model))
    h = 1e-7 * level
    ends = batched(model, np.array([level + h, level - h]))
    values = ends.voltage.mean(axis=1) + np.where(np.isfinite(ends.spikes), ends.spikes, 0).sum(
        axis=1
    )
    assert by_level == approx((values[0] - values[1]) / (2 * h), rel=1e-3, abs=1e-7)

    jn.save(model, tmp_path / "model.json")
    np.testing.assert_array_equal(
        run(jn.load(tmp_path / "model.json"), level).voltage, trace.voltage
    )

    with jax.enable_x64(False):
        single = run(model, level)
    assert (single.voltage.dtype, trace.voltage.dtype) == (np.float32, np.float64)
    np.testing.assert_allclose(single.spike_times()[:2], trace.spike_times()[:2], atol=0.02)


def test_an_unknown_name_suggests_the_nearest():
    with pytest.raises(jn.InputError, match="Did you mean 'izhikevich'"):
        jn.model("izikevich")
