import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.sparse
from examples import DELAYS, LEVELS, SOURCES, TARGETS, WEIGHTS, delayed_network
from helpers import approx, assert_keeps_keys, sample
from scipy.integrate import solve_ivp

import jaxneuron as jn

net, syn = jn.network, jn.synapses


def wang_buzsaki_coherence(spread):
    rng = np.random.default_rng(0)
    drive = jn.Step(100.0 + spread * rng.standard_normal(100))
    cells = net.Population(jn.model("wang-buzsaki"), 100, drive, {"v": rng.uniform(-70, -50, 100)})
    gaba = net.Projection("i", "i", syn.WangBuzsakiSynapse(), net.all_to_all(), 1 / 99)
    spikes = net.Network({"i": cells}, {"gaba": gaba}).simulate(800.0, dt=0.05).spikes["i"]
    return spikes.coherence(start=500.0), spikes.mean_rate(500.0)


@pytest.mark.slow
def test_gamma_locks_and_heterogeneity_breaks_it():
    locked, rate = wang_buzsaki_coherence(0.0)
    assert locked > 0.9 and rate == approx(40, abs=4)
    assert wang_buzsaki_coherence(10.0)[0] < 0.2


def test_two_wilson_cells_against_scipy():
    def cell(v, r, t, h, current):
        sodium = (17.8 + 47.6 * v + 33.8 * v * v) * (v - 0.5)
        dv = -sodium - (26 * r + 5 * h) * (v + 0.95) - 0.1 * t * (v - 1.2) + current
        return (
            dv,
            (1.24 + 3.7 * v + 3.2 * v * v - r) / 4.2,
            (8 * (v + 0.725) ** 2 - t) / 14,
            (3 * t - h) / 45,
        )

    def field(_, y):
        release = ((y[0] > -0.1) - y[8]) / 2, (y[8] - y[9]) / 2
        return *cell(*y[:4], 0.8), *cell(*y[4:8], -25 * y[9] * y[4]), *release

    def crossing(_, y):
        return y[4] + 0.2

    crossing.direction = 1
    rest = solve_ivp(
        lambda _, y: cell(*y, 0.0), (0, 2000), [-0.75, 0.26, 0, 0], "LSODA", rtol=1e-10, atol=1e-12
    ).y[:, -1]
    exact = solve_ivp(
        field, (0, 100), [*rest, *rest, 0, 0], events=crossing, rtol=1e-9, atol=1e-10, max_step=0.05
    ).t_events[0]
    pair = net.Population(jn.model("wilson"), 2, jn.Step([800.0, 0.0]))
    link = net.Projection("pair", "pair", syn.WilsonSynapse(250.0), net.edges([0], [1]))
    spikes = net.Network({"pair": pair}, {"link": link}).simulate(100.0, dt=0.002).spikes["pair"]
    assert len(exact) >= 2
    np.testing.assert_allclose(spikes.trains()[1], exact, atol=0.05)


def test_a_delayed_network_against_an_event_driven_solution():
    def threshold(k):
        def event(_, y):
            return y[k] + 50

        event.terminal, event.direction = True, 1
        return event

    now, y, pending, exact = (
        0.0,
        np.r_[np.full(3, -70.0), np.zeros(3)],
        [(150.0, 0, 0.0)],
        [[], [], []],
    )
    while now < 150:
        run = solve_ivp(
            lambda _, y: np.r_[(10 * (-70 - y[:3]) + LEVELS + y[3:]) / 200, -y[3:] / 5],
            (now, min(pending)[0]),
            y,
            events=[threshold(k) for k in range(3)],
            rtol=1e-10,
            atol=1e-10,
            max_step=0.5,
        )
        now, y = run.t[-1], run.y[:, -1].copy()
        if run.status == 1:
            k = int(np.argmax(y[:3]))
            y[k] = -70
            exact[k].append(now)
            pending += [
                (now + DELAYS[e], TARGETS[e], WEIGHTS[e]) for e in np.flatnonzero(k == SOURCES)
            ]
        else:
            _, target, weight = pending.pop(pending.index(min(pending)))
            y[3 + target] += weight
    trains = delayed_network().simulate(150.0, dt=0.05).spikes["c"].trains()
    for ours, theirs in zip(trains, exact, strict=True):
        assert len(theirs) >= 3
        np.testing.assert_allclose(ours, theirs, atol=0.01)


@pytest.mark.slow
def test_gradients_follow_spikes_through_delays():
    def late_spike(network):
        return network.simulate(60.0, dt=0.05).spikes["c"].times[5]

    network = delayed_network()
    found = eqx.filter_jit(eqx.filter_grad(late_spike))(network)
    nudges = 1e-4 * np.eye(5)
    expected = [
        (
            late_spike(network.with_weights(links=WEIGHTS + h))
            - late_spike(network.with_weights(links=WEIGHTS - h))
        )
        / 2e-4
        for h in nudges
    ]
    np.testing.assert_allclose(found.weights["links"], expected, atol=1e-7)
    assert np.count_nonzero(expected) >= 3 and found.populations["c"].model.capacitance > 0


def test_the_rulkov_synapse_against_the_plain_map():
    x, previous, current = np.full(2, -0.94), np.full(2, -0.94), 0.0
    y, voltages = x - 3.65 / (1 - x), []
    for _ in range(400):
        voltages.append(50 * x[1] - 15)
        u = y + np.array([0.133 * 0.1, np.clip(0.133 * current, -1e-4, 0.1)])
        fired = (x > 0) & ((x >= 3.65 + u) | (previous > 0))
        y = y - 5e-4 * (x + 1) + 5e-4 * (0.06 + np.array([0.1, current]))
        current = 0.6 * current - 2.0 * x[1] * fired[0]
        previous, x = x, np.where(x <= 0, 3.65 / (1 - x) + u, np.where(fired, -1, 3.65 + u))
    pair = net.Population(jn.model("rulkov"), 2, jn.Step([0.1, 0.0]))
    link = net.Projection("p", "p", syn.RulkovSynapse(), net.edges([0], [1]), 2.0)
    activity = net.Network({"p": pair}, {"link": link}).simulate(
        399 * 0.495, record_voltage={"p": [1]}
    )
    assert max(voltages) > 0
    np.testing.assert_allclose(activity.voltage["p"][0], voltages, atol=1e-6)
    alone = jn.model("rulkov").with_currents(s=syn.RulkovSynapse())
    arrivals = jn.SpikeTrain(activity.spikes["p"].trains()[0], 2.0, to="s")
    np.testing.assert_allclose(
        jn.simulate(alone, arrivals, 399 * 0.495, sample_every=0.495).voltage, voltages, atol=1e-6
    )


def mixed_network():
    plastic = syn.WaveformSynapse([0.0, 1.0, 0.5, 0.0], 1.0, use=0.5, tau_depression=100.0)
    hub = scipy.sparse.lil_array((7, 41))
    hub[0, :], hub[3, 5] = 0.05, 0.2
    return net.Network(
        {
            "noise": net.Poisson(50, 80.0),
            "given": net.SpikeSource(2, [0, 1, 0], [5.03, 5.03, 20.0]),
            "hh": net.Population(
                jn.model("hodgkin-huxley"), 7, jn.OUNoise(np.linspace(0, 600, 7), 200.0)
            ),
            "maps": net.Population(jn.Rulkov(time_scale=np.linspace(1, 2, 41)), 41, jn.Step(0.05)),
        },
        {
            "drive": net.Projection(
                "noise", "hh", syn.AlphaConductance(), net.fixed_indegree(10), 1.0, 1.0
            ),
            "kick": net.Projection("given", "hh", plastic, net.all_to_all(), 5.0),
            "gaps": net.Projection("hh", "hh", syn.GapJunction(2.0), net.chain(1)),
            "onward": net.Projection("hh", "maps", syn.ExponentialCurrent(), hub, delay=2.0),
        },
        seed=3,
    )


@pytest.mark.slow
def test_a_mixed_network_is_the_same_on_any_number_of_devices():
    shares = []
    options = {"dt": 0.05, "record_voltage": {"hh": slice(None), "maps": [5]}, "sample_every": 1.0}
    one = mixed_network().simulate(100.0, **options)
    two = mixed_network().simulate(
        100.0, devices=jax.devices(), progress=lambda _, share: shares.append(share), **options
    )
    assert shares[-1] == 1 and all(spikes.count > 2 for spikes in one.spikes.values())
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), one, two)
    assert one.spikes["noise"].mean_rate() == approx(80, rel=0.15)
    np.testing.assert_allclose(one.spikes["given"].trains()[0], [5.03, 20.0])
    assert len(one.plot().axes) == 5


@pytest.mark.slow
def test_unconnected_cells_behave_as_they_do_alone():
    cells = {
        "map": jn.Rulkov(time_scale=np.array([0.7, 1.3]), gain=0.01),
        "ode": jn.Izhikevich(d=np.array([2.0, 8.0])),
    }
    step = jn.Step(10.0, 3.0)
    activity = net.Network(
        {k: net.Population(cell, 2, step) for k, cell in cells.items()}
    ).simulate(100.0)
    for name, cell in cells.items():
        alone = jn.simulate(cell, step, 100.0, dt=0.1).spike_times()
        np.testing.assert_allclose(
            np.concatenate(activity.spikes[name].trains()), np.concatenate(alone), atol=1e-6
        )


def test_a_gap_junction_divides_the_voltage():
    pair = net.Population(jn.LIF(), 2, jn.Step([90.0, 0.0]))
    gaps = net.Projection("p", "p", syn.GapJunction(10.0), net.all_to_all())
    voltage = (
        net.Network({"p": pair}, {"gaps": gaps})
        .simulate(400.0, record_voltage={"p": [0, 1]})
        .voltage["p"]
    )
    np.testing.assert_allclose(voltage[:, -1], [-64, -67], atol=1e-6)


def test_a_wave_travels_at_the_speed_its_delay_sets(tmp_path):
    cells = net.Population(
        jn.LIF(refractory=50.0), 64, jn.Step(1e5 * (np.arange(64) == 0), 0.0, 0.1)
    )
    links = net.Projection("c", "c", syn.ExponentialCurrent(0.5), net.chain(1), 1e6, 4.0)
    spikes = net.Network({"c": cells}, {"links": links}).simulate(300.0, dt=0.01).spikes["c"]
    assert spikes.wave_speed() == approx(1 / 4, rel=0.01)
    assert np.argmax(spikes.snapshot(42.0)) == 10
    spikes.animate(tmp_path / "wave.gif", every=50.0)
    assert (tmp_path / "wave.gif").read_bytes().startswith(b"GIF")


def wired(rule, size=100, **options):
    projection = net.Projection("a", "a", syn.ExponentialCurrent(), rule, **options)
    return net.Network({"a": net.Population(jn.LIF(), size)}, {"p": projection})


def test_connection_rules():
    sources, targets = wired(net.lattice(2)).edges("p")
    place = np.indices((10, 10)).reshape(2, -1).T
    distance = np.linalg.norm(place[:, None] - place, axis=-1)
    assert set(zip(sources, targets, strict=True)) == set(
        zip(*np.nonzero((distance <= 2) & (distance > 0)), strict=True)
    )
    assert np.bincount(wired(net.chain(3, periodic=True)).edges("p")[1]).tolist() == [6] * 100
    sources, targets = wired(net.fixed_indegree(99)).edges("p")
    assert len(set(zip(sources, targets, strict=True))) == 9900 and not np.any(sources == targets)
    assert len(wired(net.random(1e-5), 200_000).edges("p")[0]) == approx(400_000, rel=0.01)


@pytest.mark.parametrize(
    ("rule", "options", "message"),
    [
        (net.edges([0], [100]), {}, "index 100"),
        (net.edges([-1], [0]), {}, "index -1"),
        (net.chain(1), {"delay": -1.0}, "negative"),
        (net.chain(1), {"weight": np.ones(3)}, r"shape \(3,\)"),
        (scipy.sparse.eye(3), {}, "shape"),
    ],
)
def test_bad_wiring_is_refused_when_built(rule, options, message):
    with pytest.raises(jn.InputError, match=f"Projection 'p'.*{message}"):
        wired(rule, **options)


def test_a_full_spike_buffer_is_reported():
    with pytest.raises(jn.SimulationError, match=r"max_spikes.*'c' fired \d+"):
        delayed_network().simulate(150.0, max_spikes=3)


@pytest.mark.slow
def test_a_netlet_of_the_reference_s_own_cells_finds_its_synapse(tmp_path):
    result = jn.netlet(jn.model("adex"), jn.model("adex"), cells=32, calibrate=False)
    assert len(result.scores["held_out"]) >= 3
    assert all(row["speed_error"] < 0.03 for row in result.scores["held_out"])
    assert (result.weight_gain, result.delay) == (approx(1, abs=0.05), approx(1.5, abs=0.1))
    assert_keeps_keys(result.scores, sample("netlet-v1.json"))
    result.save(tmp_path)
    assert "Trust it for wave speed" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_run_goes_on_on_other_devices():
    network, options = mixed_network(), {"dt": 0.05, "record_voltage": {"hh": slice(None)}}
    whole = network.simulate(42.0, **options)
    first = network.simulate(21.0, **options)
    second = network.simulate(21.0, start=first.end, devices=jax.devices(), **options)
    np.testing.assert_allclose(second.voltage["hh"], whole.voltage["hh"][:, 420:], atol=1e-6)
    for name, spikes in second.spikes.items():
        np.testing.assert_allclose(spikes.events(), whole.spikes[name].events(21.0), atol=1e-6)
        assert spikes.mean_rate() == approx(whole.spikes[name].mean_rate(21.0))


def test_poisson_sources_fire_at_their_rate_between_start_and_stop():
    sources = net.Poisson(2000, 100.0, start=10.0, stop=30.0)
    activity = net.Network({"p": sources}).simulate(40.0, dt=0.1)
    centres, rates = activity.spikes["p"].population_rate(10.0)
    assert centres == approx([5, 15, 25, 35]) and rates == approx([0, 100, 100, 0], abs=7)
