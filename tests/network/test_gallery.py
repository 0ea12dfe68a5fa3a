"""Small or short versions of the gallery's networks, against NEST or Brian2 running the same."""

import runpy
import shutil
import sys

import numpy as np
import pytest
from helpers import ROOT, approx

import jaxneuron as jn


@pytest.fixture
def both(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    measure = runpy.run_path(str(ROOT / "benchmarks/gallery.py"))["measure"]

    def run(peer, *job, **options):
        pytest.importorskip(peer)
        if peer == "brian2" and not shutil.which("g++"):
            pytest.skip("Brian2 needs g++")
        return [measure(one, *job, is_timed=False, **options) for one in ("jaxneuron", peer)]

    return run


@pytest.mark.slow
def test_brunel(both):
    ours, theirs = (
        own["spikes"]["E"] for own in both("nest", "brunel", 500.0, excitatory=2000, inputs=500)
    )
    assert ours["rate"] == approx(theirs["rate"], rel=0.05)
    assert ours["cv"] == approx(theirs["cv"], abs=0.05)


@pytest.mark.slow
def test_the_microcircuit(both):
    # The two draw their own synapses, and layer 5 has so few cells that one draw can be 15% off.
    runs = [both("nest", "microcircuit", 1000.0, seed=seed) for seed in range(3)]
    names = list(runs[0][0]["spikes"])
    rates = [[[own["spikes"][name]["rate"] for name in names] for own in run] for run in runs]
    ours, theirs = np.mean(rates, axis=0)
    # The slowest populations fire only a few hundred spikes in so short a run.
    np.testing.assert_allclose(ours, theirs, rtol=0.1, atol=0.1)


@pytest.mark.slow
def test_izhikevich(both):
    ours, theirs = (own["spikes"]["cortex"] for own in both("brian2", "izhikevich", 10_000.0))
    assert ours["rate"] == approx(theirs["rate"], rel=0.05)
    assert ours["alpha"] == approx(theirs["alpha"], abs=2.5)
    # This peak is broad: from seed to seed, Brian2's own lies between 34 and 40 Hz.
    assert ours["gamma"] == approx(theirs["gamma"], abs=6.5)


@pytest.mark.slow
def test_song_s_weights_split_in_two(both):
    ours, theirs = (own["weights_by_fifth"] for own in both("brian2", "song", 200_000.0, step=0.02))
    assert min(ours[0], ours[-1]) > 1.5 * ours[2]
    assert ours == approx(theirs, abs=0.06)


@pytest.mark.slow
def test_wang_s_network_chooses_at_the_rates_of_the_exact_equations(both):
    runs = both("brian2", "wang", 1200.0, coherence=1.0, scale=0.5)
    ours, theirs = ([run["spikes"][pool]["rate"] for pool in ("A", "B", "I")] for run in runs)
    assert ours[0] > 5 * ours[1] and ours == approx(theirs, rel=0.2, abs=1.0)


@pytest.mark.slow
def test_clopath_s_rule_changes_weights_as_in_brian2():
    b2 = pytest.importorskip("brian2")
    script = runpy.run_path(str(ROOT / "gallery/clopath_2010.py"))
    rates, times, dt = script["RATES"], script["input_times"](), script["DT"]
    pulses = jn.PulseTrain(script["PULSE"], script["WIDTH"], 1000 / rates, script["FIRST"], 5)
    voltage = jn.simulate(jn.model("hodgkin-huxley"), pulses, 900.0, dt=dt).voltage
    # Brian2 is given the voltage, so that the rule alone is compared.
    b2.prefs.codegen.target, b2.defaultclock.dt = "numpy", dt * b2.ms
    names = {"u": b2.TimedArray(np.transpose(voltage), dt * b2.ms)}
    equations = """
    dx/dt = -x / (15*ms) : 1
    dminus/dt = (u(t, i) - minus) / (10*ms) : 1
    dplus/dt = (u(t, i) - plus) / (7*ms) : 1
    dw/dt = 8e-5 * x * clip(u(t, i) + 45.3, 0, inf) * clip(plus + 70.6, 0, inf) / ms : 1
    """
    rule = b2.NeuronGroup(len(rates), equations, "euler", namespace=names)
    rule.minus = rule.plus = -65
    inputs = b2.SpikeGeneratorGroup(
        len(rates), np.indices(times.shape)[0].ravel(), times.ravel() * b2.ms
    )
    arrival = b2.Synapses(
        inputs, rule, on_pre="x += 1.0/15; w -= 14e-5 * clip(minus + 70.6, 0, inf)"
    )
    arrival.connect(j="i")
    b2.Network(rule, inputs, arrival).run(900 * b2.ms, namespace={})
    assert np.ptp(rule.w[:]) > 0.005
    assert script["weight_changes"]() == approx(rule.w[:], rel=0.05, abs=1e-4)
