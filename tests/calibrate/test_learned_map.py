"""The learned map: its equations, its spike times, and its fit."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import approx

import jaxneuron as jn
from jaxneuron.calibrate import learned_map
from jaxneuron.references.model import respond

net = jn.network
# With no hinge and no slow feedback it is a leaky integrator: v' = I - 0.05 v - 0.1.
LEAKY = jn.LearnedMap(hinge_outputs=np.zeros(4), linear=[-0.1, 0, 0, 0, 0], refractory=2.2)


def random_map(seed):
    rng, cell = np.random.default_rng(seed), jn.model("learned-map")
    sizes = {"linear": 0.002, "products": 0.001, "hinge_inputs": 0.02, "hinge_outputs": 0.01}
    sizes |= {"targets": 0.1, "thresholds": 0.01, "kept": 0.05, "jumps": 0.1}
    tables = {name: getattr(cell, name) for name in sizes}
    moved = {k: x + sizes[k] * rng.standard_normal(x.shape) for k, x in tables.items()}
    return cell.with_parameters(moved, reset_gain=0.4, latency=0.7, refractory=2.3)


def test_an_iteration_is_the_equations_of_the_manual():
    cell, v, z = random_map(0), -0.2, np.array([0.3, -0.4, 1.1])
    start = {"v": v, "z1": z[0], "z2": z[1], "z3": z[2]}
    drive = jn.Step(100.0) + jn.Conductance(jn.Step(30.0), -80.0)
    trace = jn.simulate(cell, drive, 0.5, sample_every=0.5, initial_state=start, record_states=True)

    features, current = np.array([1, v, *z]), cell.gain * (100 + 30 * (-80 - (10 * v - 50)))
    hinges = np.maximum(cell.hinge_inputs @ features, 0) ** 2
    slope = cell.linear @ features + v * cell.products @ z + cell.hinge_outputs @ hinges
    rise = 0.5 * (current - cell.leak * v + slope) / (1 + 0.25 * cell.gain * 300)
    pulled = (1 - np.exp(-0.5 / cell.taus)) * (cell.targets @ [v, v - cell.knees[0]] - z)
    assert trace.states["v"][1] == approx(v + rise)
    assert [trace.states[f"z{k}"][1] for k in (1, 2, 3)] == approx(z + pulled)


def test_spikes_are_dated_within_the_step_and_the_hold_runs_from_there():
    # Without a leak, the voltage climbs from -2 at 0.26 per ms, and from -1.5 after each hold.
    cell = LEAKY.with_parameters(leak=1e-12, latency=0.3)
    trace = jn.simulate(cell, jn.Step(0.36), 45.0, initial_state={"v": -2.0})
    assert trace.spike_times() == approx(0.3 + 2.5 / 0.26 + (2.2 + 2 / 0.26) * np.arange(4))


def test_a_pulse_between_two_iterations_keeps_its_charge():
    trace = jn.simulate(LEAKY, jn.Step(2.0, 0.1, 0.3), 0.5, sample_every=0.5)
    assert trace.voltage[1] - trace.voltage[0] == approx(0.4)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_network_hears_its_spikes_when_they_are_dated(dt):
    cell, step = random_map(1), jn.Step(np.linspace(300.0, 700.0, 5))
    groups = {"a": net.Population(cell, 5, step), "b": net.Population(jn.LIF(), 5)}
    kick = net.Projection("a", "b", jn.synapses.VoltageJump(), np.eye(5), 40.0, delay=1.0)
    dt = dt or 0.5
    spikes = net.Network(groups, {"kick": kick}).simulate(60.0, dt=dt).spikes
    alone = jn.simulate(cell, step, 60.0).spike_times()
    for own, sent, heard in zip(alone, spikes["a"].trains(), spikes["b"].trains(), strict=True):
        assert len(own) >= 2 and sent[:2] == approx(own[:2])
        assert heard[:2] == approx(np.ceil((own[:2] + 1) / dt) * dt)


@pytest.mark.slow
def test_a_run_that_is_cut_inside_a_spike_s_iteration_reports_it_once():
    cell, step = random_map(1).with_parameters(latency=0.0), jn.Step(np.linspace(300, 900, 64))
    whole, first = (jn.simulate(cell, step, duration) for duration in (20.4, 10.2))
    second = jn.simulate(cell, step, 10.2, start=first.end)
    assert np.any((whole.spikes > 10.0) & (whole.spikes < 10.5))
    for all_of_them, *parts in zip(*(t.spike_times() for t in (whole, first, second)), strict=True):
        assert np.concatenate(parts) == approx(all_of_them)


def test_tables_that_do_not_fit_together_are_refused():
    with pytest.raises(jn.InputError, match=r"linear needs the shape \(4,\)"):
        jn.LearnedMap(taus=(2.0, 20.0))
    with pytest.raises(jn.InputError, match="at least one iteration"):
        jn.LearnedMap(refractory=0.2)


def sweeps_of(model, mean, spread, seeds, duration):
    noises = (jn.OUNoise(mean, spread, seed=seed) for seed in seeds)
    return respond(model, [jn.Sweep(0.1, np.asarray(x.sample(duration))) for x in noises], dt=0.025)


@pytest.mark.slow
def test_the_gradient_of_the_forced_loss_is_its_slope():
    sweeps = sweeps_of(jn.model("adex"), 900.0, 600.0, range(2), 200.0)
    passive = learned_map.passive_map(jn.LearnedMap(), sweeps)
    points = np.array(learned_map._random_starts(passive, sweeps, 1, np.random.default_rng(0)))
    space = learned_map._MapSpace(passive)
    loss = jn.calibrate.TeacherForced((0.4, 0.4), 1.0).loss(space, sweeps, 2.0)
    direction = np.random.default_rng(1).standard_normal(points.shape)
    found = jax.jit(lambda x: loss.slopes(space, x, 1.0))(points)
    value = jax.jit(lambda x: loss.values(space, x, 1.0))
    ahead, behind = (value(points + sign * 1e-7 * direction) for sign in (1, -1))
    assert found.value == approx((ahead + behind) / 2, rel=1e-6)
    assert found.gradient @ direction[0] == approx((ahead - behind) / 2e-7, rel=1e-3)


def test_what_its_fit_cannot_honour_is_refused():
    sweeps = sweeps_of(jn.model("adex"), 900.0, 600.0, range(2), 200.0)
    with pytest.raises(jn.InputError, match="nothing can be freed"):
        jn.fit(jn.model("learned-map"), jn.Recording(sweeps), freeze="leak")
    bare = [dataclasses.replace(sweep, voltage=None) for sweep in sweeps]
    with pytest.raises(jn.InputError, match="fitted to the voltage"):
        jn.fit(jn.model("learned-map"), jn.Recording(bare))


@pytest.mark.slow
def test_it_predicts_a_detailed_cell_under_new_noise(tmp_path):
    sweeps = sweeps_of(jn.model("wang-buzsaki"), 30.0, 150.0, range(8), 2000.0)
    test = jn.Recording(sweeps[5:])
    result = jn.fit(jn.model("learned-map"), jn.Recording(sweeps[:5]), test=test)
    assert result.scores["coincidence"] > 0.9 and result.scores["subthreshold_error_mV"] < 1.5
    assert result.scores["cost"]["model"]["dt_ms"] in (0.5, 1.0)
    # Its trace shows the reference's spikes, which it does not make itself.
    assert result.predicted[0].voltage.max() > 10
    result.save(tmp_path)
    again = jn.score(jn.load(tmp_path / "model.json"), test)
    assert again["coincidence"] == result.scores["coincidence"]
