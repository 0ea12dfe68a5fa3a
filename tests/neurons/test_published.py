"""Models against outside numbers: NEURON, SciPy, Open Source Brain and the papers."""

import json

import numpy as np
import pytest
from helpers import TESTS, approx

import jaxneuron as jn
from jaxneuron.neurons.patterns import PATTERN_NAMES

# Hodgkin-Huxley is NEURON's under CVODE; other ODEs are SciPy's DOP853; Rulkov is the map.
RESPONSES = json.loads((TESTS / "samples/step_responses.json").read_text())


@pytest.mark.parametrize("row", RESPONSES, ids=lambda row: f"{row['model']}-{row['step_pA']}")
def test_step_responses(row):
    step = jn.Step(row["step_pA"], row["start_ms"], row["stop_ms"])
    spikes = jn.simulate(jn.model(row["model"]), step, row["duration_ms"]).spike_times()
    np.testing.assert_allclose(spikes, row["spikes_ms"], atol=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "step", "count", "first"),
    [
        ("rs", (750, 300, 700), 5, [320.554, 348.522, 387.944]),
        ("fs", (500, 300, 700), 20, [317.023, 337.195]),
        ("ib", (150, 500, 2500), 8, [617.725, 624.632]),
        ("lts", (150, 400, 800), 4, [431.423, 445.189]),
    ],
)
def test_pospischil_against_neuron(preset, step, count, first):
    cell = jn.model(f"pospischil:{preset}").with_parameters(spike_threshold=0.0)
    spikes = jn.simulate(cell, jn.Step(*step), 900.0).spike_times()
    assert len(spikes) == count
    np.testing.assert_allclose(spikes[: len(first)], first, atol=0.45)


def test_wang_buzsaki_against_open_source_brain():
    cell = jn.model("wang-buzsaki")
    assert jn.analysis.resting_state(cell)["voltage"] == approx(-64.018, abs=1e-3)
    spikes = jn.simulate(cell, jn.Step(200.0), 50.0, initial_state={"v": -70.0}).spike_times()
    np.testing.assert_allclose(spikes, [8.901, 18.754, 28.575, 38.394, 48.214], atol=0.1)


@pytest.mark.slow
def test_cond_exp_spikes_at_peaks_and_its_excitation_depolarises():
    cell = jn.model("wang-buzsaki:cond-exp")
    trace = jn.simulate(cell, jn.Step(200.0), 50.0, sample_every=0.01)
    v = np.asarray(trace.voltage)
    peaks = trace.time[1:-1][(v[1:-1] > v[:-2]) & (v[1:-1] >= v[2:]) & (v[1:-1] > -55)]
    assert v[0] == -65 and len(peaks) == 5
    np.testing.assert_allclose(trace.spike_times(), peaks, atol=0.01)
    excited, inhibited, alone = (
        jn.simulate(cell, jn.SpikeTrain([5.0], weight, to=name), 8.0).voltage[-1]
        for name, weight in (("excitatory", 5.0), ("inhibitory", 5.0), ("inhibitory", 0.0))
    )
    assert inhibited < alone < excited


COUNTS = [5, 1, 28, 6, 6, 6, 10, 14, 1, 1, 1, 1, 1, 7, 1, 5, 1, 1, 3, 12]


@pytest.mark.parametrize(("name", "count"), list(zip(PATTERN_NAMES, COUNTS, strict=True)))
def test_the_twenty_patterns(name, count):
    assert jn.simulate(*jn.pattern(name)).spike_count == count


def test_some_patterns_exist_only_at_their_step():
    def accurately(name):
        cell, stimulus, duration = jn.pattern(name)
        return jn.simulate(cell.equations, stimulus, duration, initial_state=cell.stated_start())

    # From SciPy with located resets; the published step gives a single spike.
    np.testing.assert_allclose(
        accurately("after-potential").spikes[:3], [11.096, 14.819, 19.562], atol=0.02
    )
    assert accurately("bistability").spike_times()[-1] > 250
    with pytest.raises(jn.SimulationError, match="runaway"):
        accurately("inhibition-induced-bursting")


@pytest.mark.slow
def test_mainen_sejnowski_changes_with_its_dendrite():
    gaps = {
        name: np.diff(
            jn.simulate(jn.model(f"mainen-sejnowski{name}"), jn.Step(100.0), 1000.0).spike_times()
        )
        for name in (":steady", ":adapting", "", ":bursting")
    }
    assert 1000 / gaps[":steady"] == approx(np.full(len(gaps[":steady"]), 55), rel=0.15)
    assert gaps[":adapting"][-1] > 1.5 * gaps[":adapting"][0]
    assert gaps[""][0] < 0.3 * gaps[""][1]
    assert gaps[":bursting"][2:].min() < 0.3 * gaps[":bursting"].max()


def test_the_reduction_uses_the_full_cycle_s_line():
    full = jn.simulate(jn.model("hodgkin-huxley"), jn.Step(1000.0), 200.0, record_states=True)
    slope, intercept = np.polyfit(full.states["k"]["n"][500:], full.states["na"]["h"][500:], 1)
    reduced = jn.model("hodgkin-huxley:reduced")
    assert reduced.parameters()["k.a"] == approx(-slope, abs=0.005)
    assert reduced.parameters()["na.b"] == approx(intercept, abs=0.005)
    assert jn.simulate(reduced, jn.Step(1000.0), 200.0).spike_count == approx(14, abs=4)


def test_nernst_gives_the_squid_s_potassium_reversal():
    assert jn.channels.nernst(400.0, 20.0, celsius=20.0) == approx(-75.68, abs=0.01)
    assert jn.channels.nernst(1.0, np.e, valence=2, celsius=36.0) == approx(13.32, abs=0.005)


def test_a_frozen_rulkov_map_forgets_how_its_holding_current_began():
    cell, step = jn.Rulkov(mu=0.0), jn.Step(0.5, 200.0)
    held = jn.simulate(cell, step, 400.0, holding=-0.3)
    switched_on = jn.simulate(cell, step + jn.Step(-0.3), 400.0)
    assert held.spike_count > 3
    np.testing.assert_allclose(held.spike_times(), switched_on.spike_times(), atol=1e-6)
    assert np.ptp(held.voltage[held.time < 199]) < 1e-6


def test_rulkov_s_options():
    def spikes(name, level, **changes):
        cell = jn.model(name).with_parameters(changes)
        return jn.simulate(cell, jn.Step(level, 10.0, 440.0), 450.0).spike_times()

    assert (
        np.diff(spikes("rulkov:ib", 0.015))[0]
        < 40
        < np.diff(spikes("rulkov:ib", 0.015, mu=1e-3))[0]
    )
    gaps = np.diff(spikes("rulkov:rs", 0.1, beta=0.0))
    assert gaps[-1] < 1.1 * gaps[0]
    plain = len(spikes("rulkov:rs", 0.1))
    assert len(spikes("rulkov:rs", 0.1, g_hp=0.3, gamma_hp=0.99)) < plain
    assert jn.simulate(jn.Rulkov(rho=0.98), jn.Step(0.1, 10.0, 440.0), 450.0).spike_count < plain
    assert np.diff(spikes("rulkov:fs", 0.3, refractory=20.0)).min() > 20


def test_ncs_channels_at_minus_sixty():
    km, ka = jn.channels.NCSKm().gates(-60.0, {}), jn.channels.NCSKa().gates(-60.0, {})
    assert km["m"].tau == approx(104.632, abs=1e-3)
    found = [km["m"].steady, ka["m"].steady, ka["h"].steady]
    np.testing.assert_allclose(found, [0.139652, 0.018994, 0.555328], atol=1e-6)
    assert [float(jn.channels.NCSKa().gates(v, {})["h"].tau) for v in (-21.001, -21.0)] == approx(
        [30, 80]
    )


def test_an_a_current_delays_the_first_spike():
    plain = jn.model("wang-buzsaki")
    with_ka = plain.with_currents(ka=jn.channels.NCSKa())
    without, delayed = (jn.simulate(c, jn.Step(150.0), 100.0).spikes[0] for c in (plain, with_ka))
    assert 1.5 * without < delayed < 100


def test_mat_fires_when_its_decaying_threshold_meets_the_voltage():
    from scipy.optimize import brentq

    first = -5 * np.log(1 - 19 / 30)
    second = brentq(
        lambda t: (
            30 * (1 - np.exp(-t / 5))
            - 19
            - 37 * np.exp((first - t) / 10)
            - 2 * np.exp((first - t) / 200)
        ),
        first + 2,
        100,
    )
    spikes = jn.simulate(jn.model("mat"), jn.Step(600.0), 100.0).spikes
    np.testing.assert_allclose(spikes[:2], [first, second], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "level", "start", "field"),
    [
        (
            "fitzhugh-nagumo",
            0.5,
            "vw",
            lambda v, w: (v - v**3 / 3 - w + 0.5, 0.08 * (v + 0.7 - 0.8 * w)),
        ),
        (
            "hindmarsh-rose",
            2.0,
            "vyz",
            lambda x, y, z: (
                y - x**3 + 3 * x * x - z + 2,
                1 - 5 * x * x - y,
                0.001 * (4 * (x + 1.6) - z),
            ),
        ),
    ],
)
def test_oscillators_against_scipy(name, level, start, field):
    from scipy.integrate import solve_ivp

    trace = jn.simulate(jn.model(name), jn.Step(level), 100.0, record_states=True)
    first = [trace.states[key][0] for key in start]
    exact = solve_ivp(
        lambda t, y: field(*y), (0, 100.01), first, "DOP853", trace.time, rtol=1e-10, atol=1e-12
    )
    assert trace.spike_count >= 2
    np.testing.assert_allclose(trace.voltage, exact.y[0], atol=1e-3)


def test_morris_lecar_against_scipy():
    from scipy.integrate import solve_ivp

    # Rinzel and Ermentrout's second set, in their units, under 100 uA/cm2.
    def field(t, y):
        v, w = y
        calcium = 4.4 * (1 + np.tanh((v + 1.2) / 18)) / 2 * (v - 120)
        steady = (1 + np.tanh((v - 2) / 30)) / 2
        ionic = calcium + 8 * w * (v + 84) + 2 * (v + 60)
        return (100 - ionic) / 20, 0.04 * np.cosh((v - 2) / 60) * (steady - w)

    trace = jn.simulate(
        jn.model("morris-lecar:class-2"), jn.Step(10_000.0), 200.0, dt=0.02, sample_every=1.0
    )
    exact = solve_ivp(field, (0, 200), [-60.855, 0.014915], "DOP853", trace.time, rtol=1e-10)
    assert trace.spike_count == 3
    np.testing.assert_allclose(trace.voltage, exact.y[0], atol=0.05)
