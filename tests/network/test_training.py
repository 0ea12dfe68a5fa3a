"""Surrogate gradients, rates that follow a signal, and rules that act between spikes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx
from scipy.integrate import solve_ivp

import jaxneuron as jn
from jaxneuron import network as net

JUMP, RANDOM = jn.synapses.VoltageJump(), np.random.default_rng(0)


class Leaky(jn.AbstractMapNeuron):
    """The cell of the machine-learning literature, which fires at 20 mV and loses a tenth a ms."""

    tick = 1.0

    def start(self, current):
        return {"v": 0.0}

    def threshold(self, state):
        return state["v"] - 20

    def reset(self, state):
        return {"v": 0.0}

    def update(self, state, current):
        fired = state["v"] >= 20
        return {"v": jnp.where(fired, 0.0, 0.9 * state["v"] + current)}, fired


@jax.custom_jvp
def heaviside(above):
    return (above >= 0).astype(float)


heaviside.defjvp(lambda x, dx: (heaviside(x[0]), dx[0] * 0.05 / (1 + jnp.abs(x[0]) / 2) ** 2))


def counts_by_hand(inward, recurrent, raster):
    v, fired, before, counts = jnp.zeros(5), jnp.zeros(5), np.zeros(4), 0.0
    for inputs in raster:
        v = v + before @ inward + fired @ recurrent
        fired, before = heaviside(v - 20), inputs
        v, counts = jnp.where(v >= 20, 0.0, 0.9 * v), counts + fired
    return counts


@pytest.mark.slow
@pytest.mark.parametrize("delay", [0.0, np.zeros(25)], ids=["matrix", "table"])
def test_a_minibatch_s_surrogate_gradient_is_that_of_a_dense_network(delay):
    rasters = np.random.default_rng(1).random((2, 30, 4)) < 0.3
    trials = np.where(rasters, np.arange(30.0)[:, None], np.inf).reshape(2, -1)
    weights = np.linspace(-1, 8, 20).reshape(4, 5) * [1, 1, 1, 1, 0], RANDOM.normal(0, 3, (5, 5))
    links = {
        "inward": net.Projection("in", "out", JUMP, net.all_to_all()),
        "recurrent": net.Projection("out", "out", JUMP, np.ones((5, 5)), delay=delay),
    }
    groups = {"in": net.SpikeSource(4, [0], [0.0]), "out": net.Population(Leaky(), 5)}
    network = net.Network(groups, links)

    def ours(inward, recurrent, times):
        trial = network.with_spikes(**{"in": net.SpikeSource(4, np.tile(np.arange(4), 30), times)})
        trial = trial.with_weights(inward=inward, recurrent=recurrent)
        return trial.simulate(30.0, surrogate=True).spikes["out"].counts

    def gradient(counts, inputs):
        def loss(weights):
            found = jax.vmap(lambda one: counts(*weights, one))(inputs)
            return jnp.sum((found - 3.5) ** 2), found

        return jax.jit(jax.grad(loss, has_aux=True))(weights)

    (slopes, found), (wanted, counts) = (
        gradient(ours, trials),
        gradient(counts_by_hand, 1.0 * rasters),
    )
    assert found == approx(counts) and counts.max() > 2 and not counts[:, 4].any()
    assert slopes[0] == approx(wanted[0]) and slopes[1] == approx(wanted[1])
    assert np.all(slopes[0][:, 4] != 0)


@pytest.mark.slow
def test_a_surrogate_leaves_a_network_s_run_as_it_is():
    synapses = jn.synapses
    groups = {
        "in": net.Poisson(20, 200.0),
        "a": net.Population(jn.Izhikevich(latency=0.3), 6),
        "b": net.Population(jn.Rulkov(), 4),
    }
    links = {
        "1": net.Projection(
            "in", "a", synapses.TsodyksMarkramCurrent(), net.random(0.5), 20.0, 0.27
        ),
        "2": net.Projection("a", "b", synapses.ExponentialCurrent(), net.all_to_all(), 0.1, 1.0),
    }
    plain, trained = (
        net.Network(groups, links).simulate(30.0, surrogate=on) for on in (False, True)
    )
    for name in "ab":
        assert plain.spikes[name].count > 3
        assert trained.spikes[name].times == approx(plain.spikes[name].times)
        assert trained.spikes[name].counts.tolist() == list(map(len, plain.spikes[name].trains()))


@pytest.mark.slow
def test_spikes_in_flight_pass_between_plain_and_surrogate_runs():
    synapse, every = jn.synapses.ExponentialCurrent(), net.all_to_all()
    groups = {
        "in": net.SpikeSource(3, np.arange(57) % 3, np.linspace(0.0, 29.9, 57)),
        "a": net.Population(jn.LIF(), 8, jn.Step(np.linspace(500.0, 2000.0, 8))),
        "b": net.Population(jn.Izhikevich(), 2),
    }
    links = {
        "1": net.Projection("in", "a", synapse, every, 30.0, 0.7),
        "2": net.Projection("a", "b", synapse, every, 1.0, 1.3),
        "3": net.Projection("a", "a", JUMP, every, -0.5, 2.2),
    }
    network, end = net.Network(groups, links), None
    options = {"dt": 0.5, "record_voltage": {"a": slice(None), "b": slice(None)}}
    whole = network.simulate(30.0, **options)
    for first in range(0, 60, 10):
        part = network.simulate(5.0, start=end, surrogate=first not in (20, 50), **options)
        end = part.end
        for name, voltage in part.voltage.items():
            assert voltage == approx(whole.voltage[name][:, first : first + 11])
    assert whole.spikes["a"].count > 20


def test_a_silent_cell_s_count_has_the_slope_of_its_surrogate():
    def count(current):
        options = {"dt": 0.1, "holding": current, "surrogate": lambda mv: jax.nn.sigmoid(mv / 5)}
        return jn.simulate(jn.LIF(), None, 10.0, **options).spike_count

    # It rests 10 mV below threshold, and rises by 0.1 mV for each pA.
    assert jax.value_and_grad(count)(100.0) == approx([0, 10 * 0.1 / (20 * np.cosh(1) ** 2)])
    slope = jax.grad(
        lambda x: jn.simulate(jn.Rulkov(), jn.Step(x), 20.0, surrogate=True).spike_count
    )
    assert slope(0.01) > 0
    with pytest.raises(jn.InputError, match="needs fixed steps"):
        jn.simulate(jn.LIF(), None, 10.0, surrogate=True)


@pytest.mark.slow
def test_poisson_counts_follow_the_integral_of_their_rate(tmp_path):
    levels = np.repeat([100.0, 300.0], 500)
    rate = jn.Step(levels, 20.0, 60.0) + jn.Ramp(400.0, 60.0, 100.0)
    counting = jn.LIF(1.0, 1e-9, 0.0, 1e9, 0.0)
    background = net.PoissonInput(10, jn.Sine(levels, 10.0), 1.0, JUMP)
    groups = {
        "changing": net.Poisson(1000, rate),
        "steady": net.Poisson(1000, 50.0),
        "cells": net.Population(counting, 1000, background),
    }
    jn.save_network(net.Network(groups), tmp_path / "a.npz")
    run = jn.load_network(tmp_path / "a.npz")[0].simulate(100.0)
    changing, received = run.spikes["changing"], run.end.cells["cells"].state["v"]
    assert changing.counts.reshape(2, -1).mean(axis=1) == approx([12.0, 20.0], rel=0.04)
    assert changing.population_rate(20.0)[1] == approx([0, 200, 200, 100, 300], rel=0.06)
    assert run.spikes["steady"].mean_rate() == approx(50.0, rel=0.04)
    # The negative half of the sine brings nothing.
    assert received.reshape(2, -1).mean(axis=1) == approx(np.array([100, 300]) / np.pi, rel=0.02)


def learner(rule, arrivals):
    groups = {"in": net.SpikeSource(1, [0] * len(arrivals), arrivals)}
    groups["out"] = net.Population(jn.LIF(), 2, jn.Step([100.0, -100.0]), {"v": [-60.0, -80.0]})
    synapse = jn.synapses.ExponentialCurrent(1e-9)
    link = net.Projection("in", "out", synapse, net.all_to_all(), 1.0, plasticity=rule)
    return net.Network(groups, {"l": link})


class Eligible(net.AbstractPlasticity):
    """A spike leaves a trace of 10 ms, whose integral times `reward` is added at the next."""

    reward: float = 0.0

    def initial_traces(self):
        return {"eligible": 0.0, "earned": 0.0}

    def decayed(self, traces, elapsed):
        lost = -traces["eligible"] * jnp.expm1(-elapsed / 10)
        return {
            "eligible": traces["eligible"] - lost,
            "earned": traces["earned"] + self.reward * lost,
        }

    def on_pre(self, weight, traces):
        return weight + traces["earned"], {"eligible": traces["eligible"] + 1, "earned": 0.0}

    def on_post(self, weight, traces):
        return weight, traces


def test_a_rule_s_parameters_take_effect_from_the_run_that_changes_them():
    end = None
    for reward in (0.0, 2.0, 0.0):
        run = learner(Eligible(reward), [5.0, 25.0]).simulate(10.0, start=end)
        end = run.end
    assert run.weights["l"] == approx([1 + 2 * (np.exp(-0.5) - np.exp(-1.5))] * 2)


class Gated(Eligible):
    def on_step(self, weight, traces, dt, target, signal):
        return weight + dt * signal * traces["eligible"] * (target["voltage"] + 70), traces


def test_a_rule_reads_its_signal_and_its_own_target_s_voltage():
    weights = learner(Gated(signal=jn.Step(0.1, 10.0, 20.0)), [5.0]).simulate(30.0).weights["l"]
    earned = 10 * (np.exp(-0.5) - np.exp(-1.5))
    assert weights == approx([1 + earned, 1 - earned], rel=0.01)
    with pytest.raises(jn.InputError, match="which on_step reads"):
        net.PairSTDP(signal=jn.Step(1.0))


def test_the_saturating_nmda_synapse_follows_wang_s_equations():
    arrivals, samples = np.arange(5.0, 200.0, 25.0), np.arange(25.0, 201.0, 25.0)

    def change(t, y):
        return -y / 100 + 0.5 * np.exp((arrivals[arrivals <= t] - t) / 2).sum() * (1 - y)

    (exact,) = solve_ivp(change, (0, 200), [0.0], t_eval=samples, max_step=0.05).y
    cell = jn.LIF(currents={"nmda": jn.synapses.SaturatingNMDA(magnesium=0.0)})
    train = jn.SpikeTrain(arrivals, 0.5, to="nmda")
    run = jn.simulate(cell, train, 200.0, dt=0.05, sample_every=25.0, record=["nmda.conductance"])
    assert run.recorded["nmda.conductance"][1:] == approx(0.5 * exact, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "synapse", [jn.synapses.ExponentialCurrent(), jn.synapses.TsodyksMarkramCurrent()]
)
def test_given_spikes_pass_a_matrix_as_they_pass_a_table_in_a_long_run(synapse):
    """The run is long enough to be cut into stretches, across whose ends spikes are in flight."""
    times = np.random.default_rng(2).permutation(600)[:400] * 0.5 + np.linspace(0.01, 0.49, 400)
    groups = {
        "in": net.SpikeSource(4, np.arange(400) % 4, times),
        "out": net.Population(jn.LIF(), 3, jn.Step(250.0)),
    }

    def gradient(delay):
        links = {
            "inward": net.Projection("in", "out", synapse, net.all_to_all(), delay=delay),
            "back": net.Projection("out", "out", JUMP, net.all_to_all(), 0.5),
        }

        def loss(weights):
            network = net.Network(groups, links).with_weights(inward=weights)
            counts = network.simulate(300.0, dt=0.5, surrogate=True).spikes["out"].counts
            return jnp.sum(counts**2), counts

        return jax.grad(loss, has_aux=True)(np.linspace(20.0, 90.0, 12))

    (slopes, counts), (wanted, same) = gradient(1.7), gradient(np.full(12, 1.7))
    assert counts.min() > 3 and counts == approx(same) and slopes == approx(wanted)
