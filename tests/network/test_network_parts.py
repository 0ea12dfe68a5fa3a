"""Jumps, Poisson input, white noise, short-term plasticity, wiring, merging and sweeps."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.stats
from helpers import approx

import jaxneuron as jn
from jaxneuron.core.clock import Clock
from jaxneuron.network import run
from jaxneuron.network.engine.poisson import PoissonDrive, terms_needed

net, syn = jn.network, jn.synapses
JUMP = syn.VoltageJump()
COUNTER = jn.LIF(capacitance=1e12, v_rest=0.0, v_threshold=1e9, v_reset=0.0)
"""Its voltage is the sum of all jumps."""


def test_a_jump_is_in_mv_of_the_read_out_and_is_lost_while_refractory():
    cell = jn.LIF(voltage_scale=2.0, voltage_offset=5.0, refractory=2.0)
    times, weights = [1.0, 5.0, 6.0, 9.0], [4.0, 50.0, 10.0, 10.0]
    link = net.Projection("in", "c", JUMP, net.all_to_all(), weights)
    groups = {"in": net.SpikeSource(4, range(4), times), "c": net.Population(cell, 1)}
    activity = net.Network(groups, {"link": link}).simulate(10.0, record_voltage={"c": [0]})
    above_rest = activity.voltage["c"][0] + 135
    assert above_rest[np.array([10, 40, 80, 100])] == approx(
        [0, 4 * np.exp(-3 / 20), 0, 10 * np.exp(-1 / 20)], abs=1e-4
    )
    assert activity.spikes["c"].trains()[0] == approx([5.0])
    alone = sum(
        jn.SpikeTrain([t], weight, to="s") for t, weight in zip(times, weights, strict=True)
    )
    for dt in (0.1, None):
        trace = jn.simulate(cell.with_currents(s=JUMP), alone, 10.0, dt=dt)
        assert trace.spike_times() == approx([5.0], abs=1e-6)
        assert trace.voltage[-1] == approx(activity.voltage["c"][0, -1], abs=1e-3)


@pytest.mark.parametrize("mean", [0.05, 1.0, 2.5, 5.0, 10.0, 10.5, 400.0])
def test_a_step_s_count_has_the_poisson_distribution(mean):
    drive, clock = PoissonDrive(mean, 1.0, 0.0, np.inf), Clock(np.int32(0), 0.1)
    draws = np.append((np.arange(100_000) + 0.5) / 100_000, 1 - 2**-23)
    counts = jax.jit(jax.vmap(lambda u: drive.arriving(u, clock, terms_needed([drive]))))(draws)
    expected = scipy.stats.poisson.ppf(draws, mean)
    assert (
        counts[-1] == approx(expected[-1], rel=0.01) and np.abs(counts - expected)[:-1].max() <= 1
    )
    assert np.mean(counts != expected) < (3e-3 if mean > 10 else 2e-5)


def test_each_cell_gets_poisson_input_of_its_own_between_start_and_stop():
    drive = net.PoissonInput(1000, np.repeat([20.0, 500.0], 1000), 0.5, JUMP, 2.0, 7.0)
    groups = {name: net.Population(COUNTER, 2000, drive) for name in "ab"}
    activity = net.Network(groups).simulate(10.0, record_voltage=dict.fromkeys("ab", slice(None)))
    a, b = (np.asarray(activity.voltage[name]) / 0.5 for name in "ab")
    assert not a[:, 20].any() and a[:, 70] == approx(a[:, -1])
    for counts, mean in zip(a[:, -1].reshape(2, -1), (100, 2500), strict=True):
        assert counts.mean() == approx(mean, rel=0.01) and counts.var() == approx(mean, rel=0.15)
    assert abs(np.corrcoef(a[:1000, -1], b[:1000, -1])[0, 1]) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0.02, 0.5])
def test_white_noise_scales_with_the_step(dt):
    cell, expected = jn.LIF(capacitance=50.0, v_threshold=99.0), 100 / (10 * np.sqrt(2 * 5))
    cells = net.Population(cell, 1500, jn.WhiteNoise(0.0, 100.0))
    options = {"dt": dt, "sample_every": 20.0}
    together = net.Network({"c": cells}).simulate(
        20.0, record_voltage={"c": slice(None)}, **options
    )
    alone = jn.simulate(cell, jn.WhiteNoise(0.0, 100.0, np.arange(1500)), 20.0, **options)
    assert together.voltage["c"][:, -1].std() == approx(expected, rel=0.06)
    assert alone.voltage[:, -1].std() == approx(expected, rel=0.06)


def test_tsodyks_markram_reaches_its_steady_state():
    use, recovery, facilitation, interval = 0.1, 30.0, 50.0, 10.0
    synapse = syn.TsodyksMarkramCurrent(1e9, use, recovery, facilitation)
    times = interval * np.arange(40)
    groups = {"in": net.SpikeSource(1, [0] * 40, times), "c": net.Population(COUNTER, 1)}
    network = net.Network(groups, {"s": net.Projection("in", "c", synapse, net.all_to_all())})
    activity = network.simulate(
        400.0, dt=0.5, sample_every=interval, record={"c": {"s.current": [0]}}
    )
    released = np.diff(activity.recorded["c"]["s.current"][0])
    u = use / (1 - (1 - use) * np.exp(-interval / facilitation))
    kept = np.exp(-interval / recovery)
    assert released[np.array([0, -1])] == approx(
        [use, u * (1 - kept) / (1 - (1 - u) * kept)], rel=1e-4
    )


def wired(connect, source="a", target="a", **options):
    projection = net.Projection(source, target, JUMP, connect, **options)
    return net.Network({"a": net.Population(COUNTER, 200)}, {"p": projection})


def test_parts_totals_matrices_and_distances():
    sources, targets = wired(net.all_to_all(), ("a", [7, 3]), ("a", slice(2, 5))).edges("p")
    assert sorted(zip(sources, targets, strict=True)) == [(3, 2), (3, 4), (7, 2), (7, 3), (7, 4)]
    sources, targets = wired(net.fixed_total(30_000)).edges("p")
    assert len(sources) == 30_000 and not np.any(sources == targets)
    assert np.bincount(targets).var() == approx(150, rel=0.3)
    dense = wired(np.array([[0.0, 2.0], [3.0, 0.0]]), ("a", [0, 1]), ("a", [8, 9]), weight=10.0)
    assert np.array([*dense.edges("p"), dense.weights["p"]]).T.tolist() == [[0, 9, 20], [1, 8, 30]]
    rule = net.by_distance(lambda distance: np.exp(-distance / 5), np.arange(200), period=200)
    network = wired(rule, delay=lambda sources, targets, rng: 0.1 * sources)
    sources, targets = network.edges("p")
    apart = np.minimum((sources - targets) % 200, (targets - sources) % 200)
    assert np.bincount(apart)[:4] / 400 == approx([0, *np.exp(-np.arange(1, 4) / 5)], abs=0.07)
    assert network.weights_and_delays("p")[1] == approx(0.1 * sources)


@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 2])
def test_drawn_weights_arrive_after_their_drawn_delays(devices, monkeypatch):
    rule = dataclasses.replace(net.fixed_total(20_000), section=3000)
    link = net.Projection(
        "in", ("c", slice(50, 251)), JUMP, rule, net.Normal(1.0, 0.3), net.Uniform(1.0, 4.0)
    )
    times = np.linspace(0.03, 3.0, 40)
    groups = {"in": net.SpikeSource(40, range(40), times), "c": net.Population(COUNTER, 301)}
    network = net.Network(groups, {"p": link})
    activity = network.simulate(
        8.0, record_voltage={"c": slice(None)}, devices=jax.devices()[:devices]
    )
    (sources, targets), (weights, delays) = network.edges("p"), network.weights_and_delays("p")
    assert (weights.mean(), weights.std(), delays.mean()) == approx((1, 0.3, 2.5), rel=0.02)
    expected = np.zeros((301, 81))
    steps = np.ceil((times[sources] + delays) / 0.1 - 1e-3).astype(int)
    np.add.at(expected, (targets, steps + 1), weights)
    np.testing.assert_allclose(activity.voltage["c"], np.cumsum(expected, axis=1), atol=1e-6)


def blocks(count):
    """The same 60 cells and their synapses, cut into `count` populations."""
    rng, size = np.random.default_rng(0), 60 // count
    weights = rng.normal(0, 60, (60, 60)) * (rng.random((60, 60)) < 0.3)
    delays, levels = rng.uniform(0.5, 3.0, (60, 60)), np.repeat(np.linspace(220, 400, 6), 10)
    parts = {f"p{k}": slice(k * size, (k + 1) * size) for k in range(count)}
    groups = {
        n: net.Population(jn.LIF(), size, jn.Step(levels[own] if count == 1 else levels[own][0]))
        for n, own in parts.items()
    }
    links = {
        a + b: net.Projection(
            a, b, syn.ExponentialCurrent(), weights[rows, columns], delay=delays[rows, columns]
        )
        for a, rows in parts.items()
        for b, columns in parts.items()
    }
    return net.Network(groups, links)


def test_36_projections_run_as_one_and_give_its_spikes(monkeypatch):
    engines, advance = [], run.advance
    monkeypatch.setattr(run, "advance", lambda e, *rest: engines.append(e) or advance(e, *rest))
    whole, cut = (blocks(count).simulate(100.0).spikes for count in (1, 6))
    assert (len(engines[1].cells), len(engines[1].links), len(engines[1].links[0].inbox.sites)) == (
        1,
        1,
        1,
    )
    trains = [train for own in cut.values() for train in own.trains()]
    assert whole["p0"].count > 100
    assert np.concatenate(trains) == approx(np.concatenate(whole["p0"].trains()), abs=1e-8)


@pytest.mark.slow
def test_a_recorded_synapse_is_not_merged_and_a_late_split_is_told():
    network, record = blocks(6), {"p1": {"p0p1.current": slice(None)}}
    silent = network.with_weights(p0p1=0.0).simulate(60.0, record=record)
    assert not np.any(silent.recorded["p1"]["p0p1.current"]) and silent.spikes["p2"].count > 0
    with pytest.warns(UserWarning, match="'p0p1' and 'p1p1' of 'p1' shared one state"):
        network.simulate(60.0, start=network.simulate(1.0).end, record=record)


@pytest.mark.slow
def test_vmap_over_seeds_inputs_and_weights_equals_a_loop():
    def spikes(seed, rate, weight):
        cells = net.Population(jn.LIF(refractory=2.0), 20, net.PoissonInput(100, rate, 0.5, JUMP))
        link = net.Projection("c", "c", JUMP, net.random(0.3), weight, 1.0)
        return net.Network({"c": cells}, {"cc": link}).simulate(50.0, seed=seed).spikes["c"].times

    cases = np.array([0, 1, 1]), np.array([40.0, 40.0, 60.0]), np.array([-1.0, -1.0, 0.5])
    together = jax.jit(jax.vmap(spikes))(*cases)
    assert len({int(np.isfinite(row).sum()) for row in together}) == 3
    for row, case in zip(together, zip(*cases, strict=True), strict=True):
        np.testing.assert_allclose(row, spikes(*case), atol=1e-9)


@pytest.mark.slow
def test_gradients_reach_each_of_several_merged_populations():
    def voltage(network):
        return network.simulate(30.0, record_voltage={"p3": [0]}).voltage["p3"][0, -1]

    network = blocks(6)
    found = eqx.filter_jit(eqx.filter_grad(voltage))(network)

    def nudged(h):
        def level(network):
            return network.populations["p5"].stimulus.amplitude

        return voltage(eqx.tree_at(level, network, level(network) + h))

    expected = (nudged(1e-4) - nudged(-1e-4)) / 2e-4
    assert expected and found.populations["p5"].stimulus.amplitude == approx(expected, rel=1e-4)


def test_spikes_go_to_pandas_and_neo():
    pytest.importorskip("pandas"), pytest.importorskip("neo")
    groups = {
        "a": net.SpikeSource(3, [2, 0, 2], [1.0, 2.0, 4.0]),
        "b": net.SpikeSource(1, [0] * 4, [3, 4, 6, 9]),
    }
    activity = net.Network(groups).simulate(10.0)
    table = activity.to_pandas()
    assert ("".join(table.population), list(table.cell)) == ("aababbb", [2, 0, 0, 2, 0, 0, 0])
    trains = activity.to_neo().segments[0].spiketrains
    assert [len(train) for train in trains] == [1, 0, 2, 4] and trains[2].annotations["cell"] == 2
    assert trains[2].rescale("s").magnitude == approx([1e-3, 4e-3]) and trains[2].t_stop == 10
    assert activity.spikes["b"].irregularity() == approx(0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": ("a", [1, 1])}, "none twice"),
        ({"target": ("a", [200])}, "index 200"),
        ({"delay": net.Normal(1.0, 0.5)}, "cannot be negative"),
        ({"weight": lambda distance: distance}, "function of"),
        ({"plasticity": "stdp"}, "such as PairSTDP"),
    ],
)
def test_bad_projections_are_refused(options, message):
    with pytest.raises(jn.InputError, match=message):
        wired(net.chain(1), **options)
