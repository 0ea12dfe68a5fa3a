"""The GIF, the terms that any cell can take, and latency."""

import dataclasses

import jax
import numpy as np
import pytest
from helpers import approx
from known_gif import TRUTH, known_gif

import jaxneuron as jn
from jaxneuron.calibrate.methods import Settings
from jaxneuron.calibrate.space import Choices
from jaxneuron.references.model import respond

net, ch = jn.network, jn.channels


def test_the_leak_is_exact_and_the_reset_is_held():
    cell = jn.GIF(v_reset=-60.0, refractory=3.0, dt=0.5, latency=0.7)
    trace = jn.simulate(cell, jn.Step(300.0), 60.0, sample_every=0.5)
    assert trace.voltage[:30] == approx(-40 - 30 * np.exp(-np.arange(30) * 0.5 / 20))
    first, interval = (np.ceil(20 * np.log(gap / 12) / 0.5) * 0.5 for gap in (30, 20))
    assert trace.spike_times() == approx(0.7 + first + (3 + interval) * np.arange(4))


def test_escape_noise_fires_at_its_stated_rate():
    cell = jn.GIF(v_rest=-44.0, v_reset=-44.0, delta_v=2.0, refractory=5.0, prediction_rate=60.0)
    trace = jn.simulate(cell, None, 2000.0, sample_every=2000.0, seed=np.arange(200))
    intervals = np.concatenate([np.diff(train) for train in trace.spike_times()])
    chance = -np.expm1(-np.exp(4) * 0.5e-3)
    assert intervals.min() == approx(5)
    assert np.mean(intervals < 5.1) == approx(chance, rel=0.15)
    assert trace.spike_count.mean() == approx(2000 / (4.5 + 0.5 / chance), rel=0.02)
    # Its rate is 54.6 Hz, so the best prediction fires only if that is asked of it.
    assert cell.without_noise().v_threshold == approx(-52 + 2 * np.log(60))


def test_a_prediction_with_memory_fires_once_its_rate_has_added_up():
    cell = jn.GIF(v_rest=-44.0, v_reset=-44.0, delta_v=2.0, refractory=5.0, prediction_memory=20.0)
    asked = np.array([500.0, 1500.0, 2400.0])
    cells = cell.with_parameters(prediction_rate=asked).without_noise()
    some, few, none = jn.simulate(cells, None, 200.0, sample_every=200.0).spike_times()
    # A geometric series of 54.6 Hz for each iteration, which tends to 2,211 Hz.
    terms = np.log(1 + asked[:2] / np.exp(4) * np.expm1(-0.5 / 20)) / (-0.5 / 20)
    for spikes, wait in zip((some, few), 0.5 * (np.ceil(terms) - 1), strict=True):
        assert spikes[:3] == approx(wait + (5 + wait) * np.arange(3))
    assert len(none) == 0
    with pytest.raises(jn.InputError, match="softness"):
        jn.GIF(softness=2.0)


def test_a_threshold_below_the_reset_cannot_fire_a_cell_under_its_floor():
    cell = jn.GIF(v_threshold=-90.0, v_reset=-70.0, v_floor=-52.0)
    spikes = jn.simulate(cell, jn.Step(300.0), 60.0).spike_times()
    assert np.diff(spikes) == approx([19.0, 19.0])


def test_a_learned_trace_can_jump_by_the_voltage_before_the_spike():
    # The filter is too slow to leave the 30 mV above its knee at which it starts.
    learned = ch.LearnedCurrent(filter_taus=[1e9], trace_jumps=[[-0.1, 1.0]], most_traces=[1.5])
    cell = jn.GIF(refractory=50.0, currents={"own": learned})
    trace = jn.simulate(cell, jn.Step(300.0), 40.0, sample_every=0.5, record_states=True)
    since = 40.0 - trace.spikes[0] - 0.5
    assert trace.states["own"]["traces"][-1] == approx([-2 * np.exp(-since / 10)])
    state = {"filters": np.zeros(1), "traces": np.array([-2.0])}
    assert learned.features(state, -100.0)[2] == -1.5


def test_a_gif_with_two_rests_starts_at_the_one_it_is_told():
    # Between -80 and -75 mV an inward current grows to 200 pA, which is worth 20 mV.
    learned = ch.LearnedCurrent(
        v_range=(-80.0, -75.0), bends=[-80.0], current_weights=[40.0, 0.0, 0.0, 0.0, 0.0]
    )
    cell = jn.GIF(v_rest=-85.0, currents={"own": learned})
    rests = [cell.with_parameters(v_start=v).initial_state()["v"] for v in (None, -70.0)]
    assert rests == approx([-85, -65])


def test_no_conductance_makes_a_gif_unstable():
    cell = jn.GIF(dt=1.0, reset_resistance=20.0)
    trace = jn.simulate(cell, jn.Conductance(jn.Step(2000.0), -80.0), 100.0, sample_every=100.0)
    assert trace.voltage[-1] == approx((-700 - 160_000) / 2010)


def test_a_trace_shows_the_spike_and_the_electrode_but_the_cell_feels_neither():
    plain = jn.GIF(refractory=4.0).with_currents(k=ch.Leak(2.0, -80.0))
    shown = plain.with_parameters(electrode=10.0, spike_shape=[-50.0, 30.0, -50.0])
    a, b = (jn.simulate(cell, jn.Step(400.0), 30.0) for cell in (plain, shown))
    assert np.array_equal(a.spikes, b.spikes)
    assert (b.voltage - a.voltage)[:50] == approx(np.full(50, 4.0))
    assert b.voltage[round(10 * a.spikes[0]) + 20] == approx(30)


@pytest.mark.parametrize("dt", [None, 0.02])
def test_a_spike_triggered_current_is_the_adaptation_of_adex(dt):
    size = {"capacitance": 200.0, "g_leak": 10.0, "v_rest": -70.0, "v_reset": -70.0}
    adex = jn.AdEx(**size, v_threshold=-50.0, slope=0.0, a=0.0, b=60.0, tau_w=80.0)
    composed = jn.LIF().with_currents(w=ch.SpikeTriggered(80.0, amplitude=-60.0))
    theirs, ours = (jn.simulate(c, jn.Step(500.0), 120.0, dt=dt) for c in (adex, composed))
    assert theirs.spike_count >= 6
    assert ours.spike_times() == approx(theirs.spike_times(), abs=2e-3)


def test_a_threshold_that_jumps_is_that_of_mat():
    mat = jn.MAT(alpha1=20.0, alpha2=0.0, refractory=2.0)
    size = {"capacitance": 100.0, "g_leak": 20.0, "v_rest": -65.0, "v_threshold": -46.0}

    class Unreset(jn.LIF):
        holds_voltage = False

        def reset(self, state):
            return {"v": state["v"]}

    composed = Unreset(**size, refractory=2.0, currents={"h": ch.SpikeTriggered(10, threshold=20)})
    theirs, ours = (jn.simulate(c, jn.Step(600.0), 80.0, dt=0.02) for c in (mat, composed))
    assert theirs.spike_count >= 6
    assert ours.spike_times() == approx(theirs.spike_times(), abs=2e-3)


def test_a_threshold_that_follows_the_voltage_raises_the_steady_current_needed():
    cell = jn.LIF().with_currents(h=ch.Rectifier(0.01, knee=-60.0, threshold=0.5))
    # V = -50 + (V + 60 - 2) / 2 at -42 mV, which takes 280 pA.
    trace = jn.simulate(cell, jn.Step(np.array([279.0, 281.0])), 200.0, dt=0.1)
    assert np.sign(trace.spike_count).tolist() == [0, 1]
    with pytest.raises(jn.InputError, match="threshold of a Rulkov cannot be moved"):
        jn.simulate(jn.Rulkov().with_currents(h=cell.currents["h"]), None, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("cell", [jn.LIF(refractory=3.0), jn.GIF(refractory=3.0)])
def test_latency_dates_a_spike_later_and_delays_what_it_causes(cell):
    def run(latency):
        source = net.Population(cell.with_parameters(latency=latency), 1, jn.Step(400.0))
        groups = {"a": source, "b": net.Population(jn.LIF(), 1)}
        link = net.Projection(
            "a", "b", jn.synapses.ExponentialCurrent(1.0), net.all_to_all(), 9e3, 1
        )
        spikes = net.Network(groups, {"ab": link}).simulate(22.0, dt=0.1).spikes
        return np.array([spikes[name].times[0] for name in "ab"])

    assert run(1.3) - run(0.0) == approx([1.3, 1.3], abs=1e-6)
    alone = jn.simulate(cell.with_parameters(latency=1.3), jn.Step(400.0), 22.0, dt=0.1)
    assert alone.spikes[0] == approx(run(1.3)[0])


@pytest.mark.slow
def test_a_network_built_under_grad_keeps_its_latency():
    def arrival(latency):
        groups = {"a": net.Population(jn.LIF(latency=latency), 1, jn.Step(900.0))}
        link = net.Projection("a", "b", jn.synapses.ExponentialCurrent(), net.all_to_all(), 3e3, 1)
        network = net.Network(groups | {"b": net.Population(jn.LIF(), 1)}, {"ab": link})
        return network.simulate(10.0).spikes["b"].times[0]

    assert jax.value_and_grad(arrival)(0.63) == approx((arrival(0.63), 1), abs=0.02)


def test_a_learned_current_is_the_network_that_its_tables_describe(tmp_path):
    learned = ch.LearnedCurrent(
        v_range=(-80.0, -50.0),
        bends=(-80.0,),
        filter_knees=(-72.0,),
        centre=(10.0, 0.0, 0.0, 0.0),
        unit_weights=((0.1, 0.2, 0.0, 0.0),),
        unit_biases=(-0.3,),
        current_weights=(1.0, -2.0, 0.0, 0.0, 30.0),
    )
    jn.save(jn.GIF(currents={"own": learned}), tmp_path / "model.json")
    v = float(jn.simulate(jn.load(tmp_path / "model.json"), None, 5.0).voltage[-1])
    added = (v + 70) - 2 * (v + 72) + 30 * np.tanh(0.1 * (v + 70) + 0.2 * (v + 72) - 0.3)
    assert added == approx(10 * (v + 70), abs=1e-6) and v != -70
    with pytest.raises(jn.InputError, match=r"unit_weights needs the shape \(1, 4\)"):
        dataclasses.replace(learned, unit_weights=((0.1, 0.2),))


def fitted(name, training, effort=None, **choices):
    return Settings(choices=Choices(**choices), effort=effort).fit(jn.model(name), training)


def test_a_known_gif_comes_back_within_its_intervals():
    found = fitted("gif", list(known_gif(seed=1, seconds=30)))
    assert (found.model.refractory, found.model.latency) == (4, 0)
    for name in ("capacitance", "g_leak", "v_rest", "v_reset", "medium.amplitude"):
        assert found.parameters[name].value == approx(TRUTH[name], rel=0.02)
    for name in ("delta_v", "v_threshold"):
        assert found.parameters[name].value == approx(TRUTH[name], rel=0.15)
    intervals = {name: found.parameters[name].interval for name in TRUTH}
    held = [ends[0] <= TRUTH[name] <= ends[1] for name, ends in intervals.items() if ends]
    assert len(held) >= 14 and np.mean(held) >= 0.7
    assert np.ptp(intervals["capacitance"]) < 2 and np.ptp(intervals["delta_v"]) < 0.4


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("gif:learned", {"freeze": ["g_leak"]}, "nothing can be freed"),
        ("gif", {"free": ["dt"]}, "dt"),
    ],
)
def test_what_a_gif_s_fit_cannot_honour_is_refused(name, changes, message):
    (sweep,) = known_gif(seed=1, seconds=2)
    with pytest.raises(jn.InputError, match=message):
        fitted(name, [sweep], **changes)
    with pytest.raises(jn.InputError, match="fitted to the voltage"):
        fitted(name, [dataclasses.replace(sweep, voltage=None)])


@pytest.mark.slow
def test_a_learned_gif_predicts_a_detailed_cell_under_new_noise():

    currents = [np.asarray(jn.OUNoise(30.0, 150.0, seed=k).sample(2000.0)) for k in range(6)]
    sweeps = respond(jn.model("wang-buzsaki"), [jn.Sweep(0.1, x) for x in currents], dt=0.025)
    model = fitted("gif:learned", sweeps[:3], effort=jn.Effort(starts=1)).model
    scores = jn.score(model, jn.Recording(sweeps[3:]))
    assert scores["coincidence"] > 0.88 and scores["subthreshold_error_mV"] < 1.5
    assert not model.is_stochastic
