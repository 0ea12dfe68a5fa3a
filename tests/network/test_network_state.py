"""Plasticity, and runs that are stopped, saved and continued."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import TESTS, approx

import jaxneuron as jn

net, syn = jn.network, jn.synapses
JUMP = syn.VoltageJump()
SAMPLE = TESTS / "samples" / "network-v1.npz"


def learner(rule, weight=0.5):
    """Poisson sources and cells, both onto cells that fire on their own."""
    cells = net.Population(jn.LIF(latency=0.35), 5, jn.Step(np.linspace(500, 2500, 5)))
    weak = syn.ExponentialCurrent()
    links = {
        "in": net.Projection("in", "c", weak, net.random(0.7), weight, net.Uniform(0, 2), rule),
        "cc": net.Projection("c", "c", weak, net.all_to_all(), weight, 1.5, rule),
    }
    return net.Network({"in": net.Poisson(6, 300.0), "c": cells}, links)


@pytest.mark.parametrize("devices", [1, 2])
def test_stdp_is_the_sum_over_all_pairs(devices):
    network = learner(net.PairSTDP(15.0, 25.0, 0.01, 0.007, -np.inf, np.inf))
    # Long enough to pass the first block of steps by which events are dated.
    activity = network.simulate(450.0, devices=jax.devices()[:devices])
    for name, source in (("in", "in"), ("cc", "c")):
        pre, post, expected = activity.spikes[source].trains(), activity.spikes["c"].trains(), []
        for i, j, delay in zip(
            *network.edges(name), network.weights_and_delays(name)[1], strict=True
        ):
            arrivals = pre[i] + np.round(float(delay), 1)
            lags = np.subtract.outer(post[j][post[j] < 450], arrivals[arrivals < 450])
            changes = np.where(
                lags >= -1e-4, 0.01 * np.exp(-abs(lags) / 15), -0.007 * np.exp(-abs(lags) / 25)
            )
            expected.append(0.5 + changes.sum())
        assert np.ptp(expected) > 0.05
        np.testing.assert_allclose(activity.weights[name], expected, atol=1e-6)


def test_stdp_keeps_its_bounds_and_takes_a_tie_as_pre_first():
    groups = {
        "in": net.SpikeSource(3, [0, 1, 2], [1.0, 4.0, 7.0]),
        "c": net.Population(jn.LIF(), 1),
    }
    rule = net.PairSTDP(a_plus=1.0, a_minus=3.0, w_min=0.2, w_max=50.0)
    link = net.Projection("in", "c", JUMP, net.all_to_all(), [0.5, 49.5, 1.0], 1.0, rule)
    activity = net.Network(groups, {"p": link}).simulate(10.0)
    assert activity.spikes["c"].trains()[0] == approx([5.0])
    assert activity.weights["p"] == approx([0.5 + np.exp(-3 / 20), 50.0, 0.2])


class Scaling(net.AbstractPlasticity):
    """Each arrival multiplies the weight, and each spike of the target adds the last interval."""

    factor: float = 1.0
    gain: float = 0.0

    def initial_traces(self):
        return {"age": 0.0}

    def decayed(self, traces, elapsed):
        return {"age": traces["age"] + elapsed}

    def on_pre(self, weight, traces):
        return weight * self.factor, traces

    def on_post(self, weight, traces):
        return weight + self.gain * traces["age"], {"age": jnp.zeros(())}


def test_a_rule_of_one_s_own():
    activity = (network := learner(Scaling(gain=0.01))).simulate(50.0)
    last = np.array([train[train < 50][-1] for train in activity.spikes["c"].trains()])
    assert activity.weights["cc"] == approx(0.5 + 0.01 * last[network.edges("cc")[1]])


@pytest.mark.parametrize("delay", [0.0, 0.3])
@pytest.mark.slow
def test_a_rule_that_changes_nothing_transmits_as_no_rule_does(delay):
    def voltage(rule):
        groups = {
            "given": net.SpikeSource(2, [0, 1], [1.0, 2.34]),
            "random": net.Poisson(3, 500.0),
            "c": net.Population(jn.LIF(), 2),
        }
        links = {
            f"{source} {k}": net.Projection(
                source, "c", synapse, net.all_to_all(), [0.3, 0.2] * size, delay, rule
            )
            for source, size in (("given", 2), ("random", 3))
            for k, synapse in enumerate([JUMP, syn.ExponentialConductance()])
        }
        return net.Network(groups, links).simulate(10.0, record_voltage={"c": [0, 1]}).voltage["c"]

    fixed = voltage(None)
    assert np.ptp(fixed) > 3
    np.testing.assert_allclose(voltage(Scaling()), fixed, atol=1e-9)


def balanced():
    """Chaotic, so any sum in another order would show. Its epochs are several steps long."""
    drive = net.PoissonInput(100, 60.0, 0.4, JUMP) + jn.WhiteNoise(0.0, 100.0)
    groups = {
        "E": net.Population(jn.LIF(refractory=2.0), 81, drive),
        "I": net.Population(jn.LIF(150.0, refractory=1.0, latency=0.2), 20, drive),
        "in": net.SpikeSource(2, [0, 1, 0], [19.0, 20.95, 30.0]),
    }
    current, delays = syn.ExponentialCurrent(2.0), net.Uniform(1.0, 3.0)
    links = {"kick": net.Projection("in", "E", current, net.all_to_all(), 300.0, 2.0)}
    for name in "EI":
        links["E" + name] = net.Projection(
            "E", name, current, net.random(0.3), net.Normal(80, 20), delays
        )
        links["I" + name] = net.Projection("I", name, JUMP, net.fixed_indegree(8), -1.1, 1.5)
    return net.Network(groups, links, seed=4)


def plastic():
    """With all that makes an epoch one step."""
    gif = jn.model("gif").with_parameters(latency=0.5)
    groups = {
        "in": net.Poisson(10, 200.0),
        "gif": net.Population(gif, 7, jn.OUNoise(1200.0, 200.0)),
        "maps": net.Population(jn.Rulkov(time_scale=np.linspace(1, 2, 5)), 5, jn.Step(0.1)),
    }
    rule, depressing = (
        net.PairSTDP(a_plus=5.0, a_minus=5.0, w_max=200.0),
        syn.TsodyksMarkramCurrent(),
    )
    links = {
        "learning": net.Projection(
            "in", "gif", syn.ExponentialCurrent(), net.random(0.5), 100.0, net.Uniform(0, 3), rule
        ),
        "depressing": net.Projection("gif", "maps", depressing, net.all_to_all(), 0.1, 2.0),
        "graded": net.Projection("maps", "gif", syn.GapJunction(0.5), net.random(0.5), delay=0.7),
    }
    return net.Network(groups, links, seed=2)


def assert_goes_on(second, whole, cut):
    for name, spikes in second.spikes.items():
        before = int(whole.spikes[name].count - spikes.count)
        assert before > 0 and spikes.count > 0
        np.testing.assert_array_equal(
            spikes.events(), np.array(whole.spikes[name].events())[:, before:]
        )
    for name, voltage in second.voltage.items():
        np.testing.assert_array_equal(voltage, whole.voltage[name][:, cut:])
    for name, own in whole.end.learned.items():
        assert np.ptp(own.memory.weight) > 1
        np.testing.assert_array_equal(second.weights[name], whole.weights[name])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "devices"), [(plastic, 1), (plastic, 2), (balanced, 1), (balanced, 2)]
)
def test_halves_equal_the_unbroken_run_also_through_a_file(build, devices, tmp_path):
    network = build()
    options = {"dt": 0.1, "record_voltage": {"E" if build is balanced else "gif": slice(None)}}
    options["devices"] = jax.devices()[:devices]
    whole, first = network.simulate(42.0, **options), network.simulate(21.0, **options)
    assert any(np.any(waiting) for waiting in first.end.in_flight.values())
    assert_goes_on(network.simulate(21.0, start=first.end, **options), whole, 210)
    jn.save_network(network, tmp_path / "run.npz", first)
    loaded, stored = jn.load_network(tmp_path / "run.npz")
    assert_goes_on(loaded.simulate(21.0, start=stored.end, **options), whole, 210)
    for name, spikes in first.spikes.items():
        np.testing.assert_array_equal(stored.spikes[name].events(), spikes.events())


@pytest.mark.slow
def test_a_run_goes_on_with_other_input_and_weights():
    rule = net.PairSTDP(a_plus=0.0, a_minus=0.0, w_max=9.0)
    link = net.Projection("in", "c", JUMP, net.all_to_all(), 1.0, 2.0, rule)
    cell, source = jn.LIF(capacitance=1e9), net.SpikeSource(1, [0], [4.0])
    first = net.Network({"in": source, "c": net.Population(cell, 1)}, {"p": link}).simulate(5.0)
    groups = {
        "in": source,
        "c": net.Population(cell, 1, jn.Step(1e9)),
        "new": net.SpikeSource(1, [0], [7.0]),
    }
    links = {"p": link, "q": net.Projection("new", "c", JUMP, net.all_to_all(), 0.25)}
    changed = net.Network(groups, links).with_weights(p=3.0)
    second = changed.simulate(5.0, start=first.end, record_voltage={"c": [0]})
    assert second.voltage["c"][0, -1] == approx(-70 + 5 + 3 + 0.25, abs=1e-4)
    for other, message in (
        ({}, "plastic projection 'p'"),
        ({"p": dataclasses.replace(link, delay=3.0)}, "other synapses or delays"),
    ):
        with pytest.raises(jn.InputError, match=message):
            net.Network(groups, other).simulate(5.0, start=first.end)


@pytest.mark.slow
def test_version_1_networks():
    network, first = jn.load_network(SAMPLE)
    assert network.sizes == {"in": 10, "gif": 7, "maps": 5} and first.time[-1] == approx(21.0)
    whole = network.simulate(42.0, dt=0.1, record_voltage={"gif": slice(None)})
    second = network.simulate(21.0, start=first.end, record_voltage={"gif": slice(None)})
    np.testing.assert_allclose(first.voltage["gif"], whole.voltage["gif"][:1, :211], atol=1e-6)
    np.testing.assert_allclose(second.voltage["gif"], whole.voltage["gif"][:, 210:], atol=1e-6)
    np.testing.assert_allclose(second.weights["learning"], whole.weights["learning"], atol=1e-6)


def test_version_1_network_that_records_its_rule_and_the_setting_of_its_weights():
    network, first = jn.load_network(TESTS / "samples" / "network-v1-rules.npz")
    assert network.plasticity["p"].a_plus == approx(0.1)
    # The weight was set to 0.5. The source then fired at 2 ms, and the cell at 20 ln(4/3) ms.
    second, lag = network.simulate(1.0, start=first.end), 20 * np.log(4 / 3) - 2
    assert second.weights["p"][0] == approx(0.5 + 0.1 * np.exp(-lag / 20), abs=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 3', "Upgrade"),
        ('"Rulkov"', '"os.system"', "Unknown type"),
        ('"array3"', '"gone"', "damaged"),
        ('"jaxneuron-network"', "null", "not a saved network"),
    ],
)
def test_a_damaged_network_file(old, new, message, tmp_path):
    arrays = dict(np.load(SAMPLE))
    header = json.dumps(json.loads(arrays["header"].tobytes())).replace(old, new)
    np.savez(tmp_path / "run.npz", **arrays | {"header": np.frombuffer(header.encode(), np.uint8)})
    with pytest.raises(jn.InputError, match=f"run.npz.*{message}"):
        jn.load_network(tmp_path / "run.npz")


def test_a_cut_off_file_and_a_pickle_are_refused(tmp_path):
    (tmp_path / "cut.npz").write_bytes(SAMPLE.read_bytes()[:5000])
    np.savez(tmp_path / "pickled.npz", header=np.array([print], object))
    for name, message in (("cut", "only a part"), ("pickled", "pickle")):
        with pytest.raises(jn.InputError, match=message):
            jn.load_network(tmp_path / f"{name}.npz")
