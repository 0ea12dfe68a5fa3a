"""A fitted cell in its reference's place: its spike, its voltage in mV, and its step."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest
from helpers import ROOT, approx

import jaxneuron as jn
from jaxneuron.calibrate.candidates import finished
from jaxneuron.neurons.calibration import SPIKE_TIMES, Calibration
from jaxneuron.references.model import respond
from jaxneuron.references.stepped import respond_at

net, synapses = jn.network, jn.synapses
FITS = ROOT / "fits"
COPIES = ("auto", "izhikevich", "rulkov", "wilson")
# 0.3 ms at 30 mV, which is less than a step.
SQUARE = np.where((SPIKE_TIMES > 0) & (SPIKE_TIMES < 0.31), 30.0, -70.0)


def copy_of(name):
    return jn.load(FITS / f"{name}-to-wang-buzsaki/model.json")


def with_spike(cell, spike=SQUARE):
    return dataclasses.replace(cell, calibration=Calibration(mean_spike=spike))


def coupled(source, synapse, level, size=1):
    """Each source drives a leaky cell of its own."""
    groups = {
        "pre": net.Population(source, size, jn.Step(level, 0.0, 20.0)),
        "post": net.Population(jn.LIF(v_threshold=50.0), size),
    }
    return net.Network(groups, {"s": net.Projection("pre", "post", synapse, np.eye(size))})


@pytest.mark.parametrize("latency", [0.0, 1.2])
def test_a_spike_narrower_than_the_step_opens_a_synapse_alike_wherever_it_falls(latency):
    # Its gate opens at 3 per ms while the spike lasts, and never closes.
    synapse = synapses.WangBuzsakiSynapse(g=1.0, opening=3.0, closing=1e-9)
    source = with_spike(jn.LIF(refractory=30.0, latency=latency))
    network = coupled(source, synapse, np.linspace(500.0, 600.0, 16), 16)
    activity = network.simulate(20.0, dt=0.5, record={"post": {"s.conductance": slice(16)}})
    assert np.ptp(np.asarray(activity.spikes["pre"].times[:16]) % 0.5) > 0.4
    opened = activity.recorded["post"]["s.conductance"][:, -1]
    assert opened == approx(np.full(16, -np.expm1(-3 * 0.3)), rel=0.15)


def test_a_gap_junction_passes_the_charge_of_the_mean_spike():
    def charge(height):
        spike = np.where(SQUARE > 0, height, -70.0)
        network = coupled(with_spike(jn.LIF(refractory=30.0), spike), synapses.GapJunction(), 500.0)
        activity = network.simulate(20.0, dt=0.5, record={"post": {"s.current": [0]}})
        return 0.5 * activity.recorded["post"]["s.current"].sum()

    assert charge(30.0) - charge(-70.0) == approx(100 * 0.3, rel=0.05)


def test_a_saved_run_goes_on_with_the_spike_that_it_was_showing(tmp_path):
    network = coupled(with_spike(jn.LIF(latency=1.5)), synapses.WangBuzsakiSynapse(), 500.0)
    options = {"dt": 0.5, "record_voltage": {"post": [0]}}
    whole = network.simulate(22.0, **options)
    first = network.simulate(11.0, **options)
    assert 11.0 < whole.spikes["pre"].times[0] < 12.5
    jn.save_network(network, tmp_path / "run.npz", first)
    network, first = jn.load_network(tmp_path / "run.npz")
    second = network.simulate(11.0, start=first.end, **options)
    assert np.ptp(second.voltage["post"]) > 0.1
    assert second.voltage["post"] == approx(whole.voltage["post"][:, 22:])


def test_a_cell_that_can_never_open_a_synapse_is_refused():
    low = jn.Izhikevich(voltage_scale=0.1, voltage_offset=-55.0)
    with pytest.raises(jn.InputError, match=r"'s' would transmit nothing.*only to -52 mV"):
        coupled(low, synapses.WangBuzsakiSynapse(), 10.0)
    with pytest.raises(jn.InputError, match="LIF cells rise only to -50 mV"):
        coupled(jn.LIF(), synapses.WilsonSynapse(), 10.0)
    with warnings.catch_warnings(action="error"):
        for cell in (with_spike(low), jn.Izhikevich(), jn.model("wilson")):
            coupled(cell, synapses.WangBuzsakiSynapse(), 10.0)
        coupled(low, synapses.GapJunction(), 10.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", COPIES)
def test_copies_keep_the_rhythm_of_wang_and_buzsaki_s_network(name):
    start = {"voltage": np.random.default_rng(0).uniform(-70, -55, 100)}
    cells = net.Population(copy_of(name), 100, jn.Step(100.0), start)
    gaba = net.Projection("i", "i", synapses.WangBuzsakiSynapse(), net.all_to_all(), 1 / 99)
    spikes = net.Network({"i": cells}, {"gaba": gaba}).simulate(700.0).spikes["i"]
    # The paper's figure 3 has 39 Hz.
    assert spikes.mean_rate(400.0) == approx(39, rel=0.1)
    # Uncoupled cells give 0.07. Wilson's copies may fire in two volleys half a millisecond apart,
    # which the edges of the bins divide.
    assert spikes.coherence(start=400.0) > (0.4 if name == "wilson" else 0.9)
    last = np.array([train[train < 690][-1] for train in spikes.trains()])
    phases = np.exp(2j * np.pi * last * spikes.mean_rate(400.0) / 1000)
    assert abs(phases.mean()) > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("name", [*COPIES, "wang-buzsaki"])
def test_any_cell_starts_at_a_voltage_in_millivolts(name):
    cell = copy_of(name) if name in COPIES else jn.model(name)
    levels = np.array([-70.0, -62.0])
    trace = jn.simulate(cell, None, 1.0, dt=0.1, initial_state={"voltage": levels})
    assert trace.voltage[:, 0] == approx(levels)


def test_a_voltage_given_as_the_own_variable_of_a_cell_with_a_read_out_is_refused():
    with pytest.raises(jn.InputError, match='"v" is the own variable'):
        net.Population(jn.Izhikevich(voltage_scale=0.1), 2, None, {"v": -70.0})
    with warnings.catch_warnings(action="error"):
        net.Population(jn.Izhikevich(voltage_scale=0.1), 2, None, {"v": -70.0, "u": 1.0})
        net.Population(jn.Izhikevich(), 2, None, {"v": -70.0})
        net.Population(jn.model("wilson"), 2, None, {"v": -0.7})
    with pytest.raises(jn.InputError, match="not both"):
        net.Population(jn.Izhikevich(), 2, None, {"v": -70.0, "voltage": -70.0})


def noise(seed, length=3000):
    current = np.asarray(jn.OUNoise(300.0, 300.0, seed=seed).sample(length / 10))
    return jn.Sweep(0.1, current, conductance=np.abs(current) / 200, holding=40.0)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dt"), [("lif", 0.1), ("learned-map", 0.5)])
def test_stepping_in_pieces_gives_what_simulate_does(name, dt):
    cell, sweeps = jn.model(name), [noise(0), noise(1, 1700)]
    expected = respond(cell, sweeps, dt)
    for ours, theirs in zip(respond_at(cell, sweeps, dt), expected, strict=True):
        assert len(theirs.spikes) > 5 and ours.spikes == approx(theirs.spikes, abs=1e-6)
        assert ours.voltage[::5] == approx(theirs.voltage[::5], abs=1e-3)


@pytest.mark.slow
def test_a_slow_cell_is_given_a_longer_step_than_a_fast_one():
    sweeps = [noise(seed, 10_000) for seed in range(3)]
    cells = jn.LIF(refractory=2.0), jn.model("wang-buzsaki")
    slow, fast = (finished(cell, respond(cell, sweeps, 0.025), [], 2.0) for cell in cells)
    assert slow.calibration.dt >= 0.5 and 0.05 <= fast.calibration.dt <= 0.1
    # A conductance cell makes its own spike.
    assert fast.calibration.mean_spike is None and slow.calibration.mean_spike.shape == (141,)


def test_a_calibration_is_no_parameter_and_fitted_cells_still_stack():
    cells = [with_spike(jn.LIF(capacitance=size), SQUARE + size) for size in (100.0, 200.0)]
    assert cells[0].parameters() == jn.LIF(capacitance=100.0).parameters()
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *cells)
    assert jn.simulate(batch, None, 1.0, dt=0.5).voltage.shape == (2, 3)


FITTED = dataclasses.replace(jn.LIF(), calibration=Calibration(1.0, SQUARE))
MAP = dataclasses.replace(jn.LearnedMap(dt=1.0), calibration=Calibration(None, SQUARE))


@pytest.mark.parametrize(
    ("cell", "synapse", "delay", "sample_every", "step"),
    [
        (jn.LIF(), synapses.ExponentialCurrent(), 2.0, None, 0.1),
        (FITTED, synapses.ExponentialCurrent(), 2.0, None, 1.0),
        (FITTED, synapses.ExponentialCurrent(), 0.6, None, 0.1),
        (FITTED, synapses.ExponentialCurrent(), 2.0, 0.1, 0.1),
        (MAP, synapses.ExponentialCurrent(), 2.0, None, 1.0),
        (MAP, synapses.WangBuzsakiSynapse(), 0.0, None, 0.5),
    ],
)
def test_a_network_s_step_suits_its_cells_and_synapses(cell, synapse, delay, sample_every, step):
    link = net.Projection("a", "a", synapse, net.all_to_all(), delay=delay)
    network = net.Network({"a": net.Population(cell, 2)}, {"s": link})
    assert network._default_step(sample_every) == approx(step)


def test_a_fitted_wilson_cell_that_starts_at_a_voltage_keeps_its_slow_gates_at_rest():
    plain = jn.model("wilson").with_parameters(voltage_scale=0.05, voltage_offset=-60.0)
    start = {"initial_state": {"voltage": -55.0}, "record": ["ahp.H"], "dt": 0.1}
    fitted, published = (jn.simulate(c, None, 0.1, **start) for c in (with_spike(plain), plain))
    assert fitted.recorded["ahp.H"][0] == approx(plain.initial_state()["ahp"]["H"])
    assert published.recorded["ahp.H"][0] == approx(24 * (1 + 0.725) ** 2)
