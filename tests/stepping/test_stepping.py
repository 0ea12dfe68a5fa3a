"""Noise, fast synapses, refractory times, going on, recording and chance, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from examples import Jittery
from helpers import approx

import jaxneuron as jn
from jaxneuron.core import compiler

net, syn = jn.network, jn.synapses
PASSIVE = jn.LIF(v_threshold=100.0)


def voltages(population, duration, seed=0, **options):
    network = net.Network({"p": population}, seed=seed)
    return np.asarray(
        network.simulate(duration, record_voltage={"p": slice(None)}, **options).voltage["p"]
    )


def test_each_cell_and_each_term_has_its_own_noise_however_it_is_wrapped():
    noise = jn.OUNoise(4.0, 2.0)
    # Were the two conductances one noise, their currents would cancel.
    opposed = jn.Conductance(noise + jn.Step(1.0), -60.0) + jn.Conductance(
        noise + jn.Step(1.0), -80.0
    )
    first, second = (
        voltages(net.Population(PASSIVE, 200, opposed), 60.0, seed)[:, -1] for seed in (0, 1)
    )
    tau = 200 / 20
    spread = 10 * 2 * 2**0.5 / 20 * np.sqrt(3 / (3 + tau))
    assert first.std() == approx(spread, rel=0.15)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.25


@pytest.mark.slow
@pytest.mark.parametrize(("interval", "dt"), [(1.0, 0.1), (0.1, 0.25)])
def test_white_noise_is_as_strong_in_a_network_as_alone(interval, dt):
    kept = np.exp(-interval / 20)
    spread = 10 * np.sqrt((1 - kept) / (1 + kept))
    noise = jn.OUNoise(0.0, 100.0, tau=0.001, dt=interval)
    batch = noise.with_parameters(seed=np.arange(1000))
    alone = jn.simulate(PASSIVE, batch, 80.0, dt=dt, sample_every=80.0).voltage
    together = voltages(net.Population(PASSIVE, 1000, noise), 80.0, dt=dt, sample_every=80.0)
    assert [alone[:, -1].std(), together[:, -1].std()] == approx([spread] * 2, rel=0.07)


def test_a_network_s_noise_is_one_waveform_whatever_the_step():
    cells = net.Population(PASSIVE, 3, jn.OUNoise(0.0, 100.0, dt=0.2))
    fine, coarse = (voltages(cells, 30.0, dt=dt, sample_every=3.0) for dt in (0.05, 0.3))
    assert np.ptp(fine) > 3
    np.testing.assert_allclose(fine, coarse, atol=0.01)


INTEGRATORS = {
    "abstract": jn.LIF(g_leak=1e-9),
    "membrane": jn.Membrane(200.0, currents={"leak": jn.channels.Leak(1e-9)}),
    "map": jn.NCSCell(capacitance=200.0, g_rest=1e-9),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "dt"), [*((kind, 0.1) for kind in INTEGRATORS), ("abstract", None)]
)
def test_a_synapse_of_any_speed_delivers_its_charge(kind, dt):
    taus = np.array([2e-4, 0.01, 0.05, 0.4])
    cell = INTEGRATORS[kind].with_currents(s=syn.ExponentialCurrent(taus))
    voltage = jn.simulate(cell, jn.SpikeTrain([1.03], 200 / taus, to="s"), 8.0, dt=dt).voltage
    assert voltage[:, -1] - voltage[:, 0] == approx(np.ones(4), rel=1e-4)


def test_a_fast_alpha_synapse_in_a_dendrite_delivers_its_charge():
    dendrite = INTEGRATORS["membrane"].with_currents(s=syn.AlphaConductance(0.01, reversal=935.0))
    cell = INTEGRATORS["membrane"].with_currents(d=jn.Compartment(dendrite, 1000.0))
    voltage = jn.simulate(cell, jn.SpikeTrain([1.0], 10.0, to="d.s"), 8.0, dt=0.02).voltage
    assert voltage[-1] - voltage[0] == approx(10 * 0.01 * np.e * 1000 / 400, rel=0.02)


def test_firing_faster_than_the_step_is_an_error_that_names_it():
    flood = jn.Step(1e5, 0.0, 10.0)
    with pytest.raises(jn.SimulationError, match=r"too fast for the step, dt = 0\.1 ms"):
        jn.simulate(jn.AdEx(), flood, 200.0, dt=0.1)
    with pytest.raises(jn.SimulationError, match=r"dt = 0\.1 ms"):
        net.Network({"p": net.Population(jn.AdEx(), 1, flood)}).simulate(20.0)


@pytest.mark.parametrize("name", ["ncs", "izhikevich:tonic-spiking", "rulkov:fs"])
def test_every_map_keeps_its_refractory_time(name):
    level = {"ncs": 3000.0, "rulkov:fs": 2.0}.get(name, 300.0)
    cells = jn.model(name).with_parameters(refractory=np.array([0.0, 50.0]))
    free, held = (
        np.diff(train)
        for train in jn.simulate(cells, jn.Step(level), 300.0, max_spikes=999).spike_times()
    )
    assert free.max() < 20 and len(held) >= 4
    assert held.min() >= 50 - 1e-9 and held.max() < 56


class Eager(jn.AbstractMapNeuron):
    """It fires whenever it may."""

    tick = 0.5

    def start(self, current):
        return {"v": 0.0}

    def threshold(self, state):
        return state["v"]

    def update(self, state, current):
        return {"v": state["v"]}, state["v"] >= 0


def test_a_map_may_fire_as_soon_as_its_refractory_time_is_over():
    spikes = jn.simulate(Eager(refractory=3.0), jn.Step(0.0), 10.0).spike_times()
    assert spikes == approx([0, 3, 6, 9])


def test_changed_parameters_are_checked_as_on_construction():
    with pytest.raises(jn.InputError, match="before its start"):
        jn.Step(100.0, 10.0, 20.0).with_parameters(start=50.0)
    with pytest.raises(jn.InputError, match="needs 3 values"):
        jn.model("ncs").with_parameters({"ka.m_tau_voltages": [0.0, 9.0]})


def test_an_optional_parameter_can_be_set_and_unset():
    changed = jn.Rulkov().with_parameters(rho=0.5)
    assert jax.tree.all(jax.tree.map(np.array_equal, changed, jn.Rulkov(rho=0.5)))
    assert "rho" not in changed.with_parameters(rho=None).parameters()
    with pytest.raises(jn.InputError, match="must be a number"):
        changed.with_parameters(alpha=None)


WAVEFORM = syn.WaveformSynapse([0.0, 1.0, 1.0, 0.0], 5.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "level", "dt"),
    [
        (jn.LIF(refractory=5.0).with_currents(s=WAVEFORM), 400.0, None),
        (jn.LIF(refractory=5.0).with_currents(s=WAVEFORM), 400.0, 0.1),
        (jn.Rulkov(refractory=5.0).with_currents(s=WAVEFORM), 0.2, None),
    ],
    ids=["adaptive", "fixed", "map"],
)
def test_a_run_goes_on_from_inside_a_refractory_period(cell, level, dt):
    stimulus = jn.Step(level) + jn.SpikeTrain([2.0], level / 400, to="s")
    whole = jn.simulate(cell, stimulus, 90.0, dt=dt, record_states=True)
    index = round(float(whole.spikes[0]) + 1) * 10
    time, later = index / 10, whole.spike_times()[1:]
    state = jax.tree.map(lambda values: values[index], whole.states)
    restarted = jn.simulate(cell, jn.Step(level), 90.0 - time, dt=dt, initial_state=state)
    np.testing.assert_allclose(time + restarted.spike_times(), later, atol=1e-5)
    first = jn.simulate(cell, stimulus, time, dt=dt)
    second = jn.simulate(cell, stimulus, 90.0 - time, dt=dt, start=first.end)
    np.testing.assert_allclose(second.spike_times(), later, atol=1e-5)
    np.testing.assert_allclose(second.voltage, whole.voltage[index:], atol=1e-4)
    np.testing.assert_allclose(second.time, whole.time[index:])


def test_a_run_too_long_for_one_scan_ends_where_it_should():
    # 33,013 steps: a prime, so no grouping divides it.
    first = jn.simulate(
        PASSIVE.with_parameters(g_leak=1e-9), jn.Step(2.0), 3301.3, dt=0.1, initial_state={"v": 0.0}
    )
    assert first.end.cell.state["v"] == approx(33.013, abs=1e-4)


def test_going_on_with_other_parameters_and_what_cannot_go_on():
    end = jn.simulate(PASSIVE, jn.Step(100.0), 20.0, dt=0.1).end
    leaks = np.array([10.0, 20.0])
    later = jn.simulate(PASSIVE.with_parameters(g_leak=leaks), None, 10.0, dt=0.1, start=end)
    assert later.voltage[:, -1] + 70 == approx(
        10 * (1 - np.exp(-1)) * np.exp(-leaks / 20), rel=1e-4
    )
    between = jn.simulate(PASSIVE, None, 1.05, dt=0.1).end
    for model, options, message in (
        (jn.AdEx(), {"start": end}, "other variables: w"),
        (PASSIVE, {"start": end, "initial_state": {"v": 0.0}}, "not both"),
        (PASSIVE, {"start": end, "dt": 0.3}, "multiple of dt"),
        (PASSIVE, {"start": between}, "between two samples"),
        (PASSIVE, {"start": later}, "trace.end"),
    ):
        with pytest.raises(jn.InputError, match=message):
            jn.simulate(model, None, 3.0, **options)


def test_recorded_currents_charge_the_membrane():
    cell = jn.model("hodgkin-huxley").with_currents(s=syn.NMDA())
    names = ["na.m", "na.h", "na.conductance", "s.g", "s.conductance"]
    currents = [f"{name}.current" for name in cell.currents]
    stimulus = jn.Step(1000.0) + jn.SpikeTrain([1.0], 50.0, to="s")
    trace = jn.simulate(cell, stimulus, 6.0, dt=0.002, record=names + currents)
    found, v = trace.recorded, trace.voltage
    total = 1000 + sum(found[name] for name in currents)
    np.testing.assert_allclose(100 * np.gradient(v, 0.002)[1:-1], total[1:-1], atol=15)
    np.testing.assert_allclose(found["na.conductance"], 12_000 * found["na.m"] ** 3 * found["na.h"])
    np.testing.assert_allclose(
        found["s.conductance"], found["s.g"] / (1 + np.exp(-0.062 * v) / 3.57)
    )
    with pytest.raises(jn.InputError, match=r"Did you mean 'na\.current'"):
        jn.simulate(cell, None, 1.0, dt=0.1, record=["na.curent"])


def test_a_network_records_chosen_cells_and_delays_graded_input():
    source = net.Population(jn.LIF(v_threshold=99.0, capacitance=0.5), 1, jn.Step(900.0, 2.0))
    links = {
        "graded": net.Projection(
            "a", "b", syn.WilsonSynapse(2.0), net.all_to_all(), delay=[0.0, 3.0]
        ),
        "ampa": net.Projection(
            "in", "b", syn.ExponentialConductance(), net.all_to_all(), [1.0, 4.0]
        ),
    }
    groups = {"a": source, "b": net.Population(PASSIVE, 2), "in": net.SpikeSource(1, [0], [1.0])}
    record = {"b": {"graded.conductance": slice(None), "ampa.conductance": [1]}}
    activity = net.Network(groups, links).simulate(12.0, dt=0.01, record=record)
    found, time = activity.recorded["b"], np.asarray(activity.time)
    np.testing.assert_allclose(
        found["ampa.conductance"][0], (time > 1.005) * 4 * np.exp((1 - time) / 5), atol=1e-9
    )
    opens = 2 + 0.05 * np.log(3)
    since = np.maximum(time - opens - np.array([[0.0], [3.0]]), 0) / 2
    np.testing.assert_allclose(
        found["graded.conductance"], 2 * (1 - (1 + since) * np.exp(-since)), atol=0.01
    )


class Escaping(jn.AbstractODENeuron):
    """Fires with a hazard of its input per ms."""

    is_stochastic = True

    def start(self, current):
        return {"v": 0.0, "draw": 1.0, "next": 1.0}

    def randomised(self, state, key, dt):
        return {"next": jax.random.exponential(key)}

    def equations(self, state, current):
        return {"v": current, "draw": 0.0, "next": 0.0}

    def threshold(self, state):
        return state["v"] - state["draw"]

    def reset(self, state):
        return {"v": 0.0, "draw": state["next"]}


def test_escape_noise_gives_a_poisson_process_with_a_dead_time():
    cell, step = Escaping(refractory=2.0), jn.Step(np.full(50, 0.1))
    trains = jn.simulate(cell, step, 1000.0, dt=0.1, sample_every=1.0, seed=3).spike_times()
    gaps = np.concatenate([np.diff(train) for train in trains])
    assert (gaps.min(), gaps.mean(), gaps.std()) == approx((2, 12, 10), rel=0.06)
    assert len({train[5] for train in trains}) == 50


def test_a_stochastic_cell_needs_fixed_steps_and_others_take_no_seed(tmp_path):
    with pytest.raises(jn.InputError, match="pass dt"):
        jn.simulate(Jittery(), None, 1.0)
    with pytest.raises(jn.InputError, match="draws no random numbers"):
        jn.simulate(jn.LIF(), None, 1.0, seed=1)
    with pytest.raises(jn.InputError, match="random numbers"):
        jn.export(Jittery(), "brian2", tmp_path / "cell.py")


def test_probes_last_as_long_as_the_question_needs():
    assert jn.analysis.refractory_curve(jn.model("lif"), [1500.0]).threshold_ratio == approx(
        [1], rel=0.01
    )
    slow = jn.LIF(capacitance=20_000.0)
    assert jn.analysis.rheobase(slow, length=1700.0) == approx(200 / -np.expm1(-0.85), rel=1e-3)


def tiny(weight=1.0, delay=0.0):
    groups = {"in": net.SpikeSource(1, [0], [1.0]), "p": net.Population(jn.LIF(), 1)}
    link = net.Projection("in", "p", syn.ExponentialCurrent(), net.all_to_all(), weight, delay)
    return net.Network(groups, {"link": link}).simulate(2.0)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: jn.simulate(PASSIVE, None, 1.0, solver=diffrax.KenCarp3()), "several terms"),
        (lambda: jn.simulate(PASSIVE, None, 1.0, solver=diffrax.Tsit5), "Expected a solver"),
        (
            lambda: jn.simulate(PASSIVE, None, 1.0, dt=0.1, solver=diffrax.LeapfrogMidpoint()),
            "earlier steps",
        ),
        (lambda: jn.simulate(PASSIVE, None, 1.0, initial_state={"v": "low"}), "holds numbers"),
        (lambda: tiny(weight=lambda rng: 1.0), "weight must be a number"),
        (lambda: jn.to_neo(tiny()), "Expected a Recording"),
        (lambda: jax.grad(lambda w: tiny(w).spikes["p"].mean_rate())(1.0), "surrogate gradient"),
        (lambda: jax.grad(lambda d: tiny(delay=d).time[0])(1.0), "fixed outside"),
    ],
)
def test_what_cannot_work_gets_our_own_error(mistake, message):
    with pytest.raises(jn.InputError, match=message):
        mistake()


def test_every_matrix_product_asks_for_full_precision():
    def held(level):
        return jn.simulate(jn.AdEx(), None, 1.0, dt=0.1, holding=level, throw=False).voltage

    text = jax.jit(held).lower(jnp.ones(())).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)


def test_float64_moves_to_the_cpu_where_the_device_lacks_it(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    with jax.enable_x64(False), compiler.double_precision():
        assert jax.config.jax_default_device.platform == "cpu"
        assert jnp.zeros(()).dtype == np.float64
