import jax
import numpy as np
import pytest
from helpers import approx

import jaxneuron as jn

analysis = jn.analysis
HH = jn.model("hodgkin-huxley")


@pytest.mark.slow
def test_hodgkin_huxley_s_bifurcations():
    found = analysis.bifurcations(HH)
    assert found.hopfs == approx([977.5, 15_452], rel=0.005)
    assert found.cycle_folds == approx([626], rel=0.005)
    assert found.folds == []
    assert found.plot().axes[0].get_xlabel() == "current (pA)"


@pytest.mark.slow
def test_wang_buzsaki_starts_firing_at_a_fold():
    found = analysis.bifurcations(jn.model("wang-buzsaki"))
    assert max(found.folds) == approx(16.01, rel=0.005)
    assert found.cycle_folds == []


@pytest.mark.slow
def test_rulkov_s_threshold_and_regions():
    threshold = 2 - np.sqrt(3.65 / (1 - 5e-4)) - 0.06
    assert analysis.bifurcations(jn.model("rulkov")).hopfs == approx([threshold], rel=1e-4)
    regions = analysis.rulkov_regions(alpha=[3.65, 5.0], sigma=[-0.5, -0.1, 0.15])
    assert regions.regime[0].tolist() == [0, 0, 1]
    assert regions.regime[1, :2].tolist() == [0, 2]


@pytest.mark.slow
def test_a_map_with_a_frozen_slow_variable_starts_firing_at_a_fold():
    fold = (1 - 2 * np.sqrt(3.8) + 2.9) / 0.1
    assert analysis.bifurcations(jn.model("rulkov:fs")).folds == approx([fold], rel=1e-4)


def test_no_pulse_falls_between_a_slow_map_s_iterations():
    cell = jn.Rulkov(mu=0.0, sigma=-0.2, time_scale=7.0)
    curve = analysis.refractory_curve(cell, [300.0, 301.0, 302.0])
    assert curve.threshold_ratio == approx([1, 1, 1], abs=0.02)


def test_lif_against_its_closed_forms():
    cell = jn.model("lif")
    assert analysis.rheobase(cell) == approx(200, rel=1e-3)
    curve = analysis.fi_curve(cell, [100.0, 300.0, 600.0])
    rates = [0, *(1000 / (2 + 20 * np.log(i / (i - 200))) for i in (300, 600))]
    np.testing.assert_allclose([curve.up, curve.down], [rates, rates], rtol=1e-3)
    paired = analysis.refractory_curve(cell, [1.0, 100.0])
    assert paired.pulse_threshold == approx(200 / (1 - np.exp(-1 / 20)), rel=1e-3)
    assert paired.threshold_ratio.tolist() == approx([np.inf, 1.0], rel=0.02)


@pytest.mark.slow
def test_bistability_shows_in_the_fi_curve():
    curve = analysis.fi_curve(HH, [500.0, 680.0, 1800.0])
    assert (curve.up > 0).tolist() == [False, False, True]
    assert (curve.down > 0).tolist() == [False, True, True]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "expected"),
    {
        "wilson:rs": "regular",
        "wilson:fs": "fast",
        "wilson:cb": "continuous bursting",
        "wilson:ib1": "intrinsic bursting 1",
        "wilson:ib2": "intrinsic bursting 2",
        "izhikevich:rs": "regular",
        "izhikevich:fs": "fast",
        "izhikevich:ib": "intrinsic bursting 1",
        "izhikevich:ch": "continuous bursting",
    }.items(),
)
def test_firing_classes(name, expected):
    assert analysis.firing_class(jn.model(name)).name == expected


@pytest.mark.parametrize(
    ("gaps", "expected"),
    [
        ([], ("silent", None)),
        ([300] + [20] * 30, ("fast", "delayed")),
        (
            [10, 40, 22, 61, 30, 80, 25, 55, 35, 90, 28, 70, 45, 33, 75, 26, 66, 38, 85],
            ("irregular", "constant"),
        ),
        (
            [10] * 6 + [200] + [10] * 2 + [120] + [10] * 9 + [180] + [10] * 3 + [250, 10],
            ("stuttering", "burst"),
        ),
    ],
)
def test_classes_of_made_up_trains(gaps, expected):
    assert analysis.classify(np.cumsum(gaps), 0, 1000) == expected


@pytest.mark.slow
def test_rebound():
    lts = jn.model("pospischil:lts")
    assert analysis.rebound(HH).present
    assert analysis.rebound(lts, holding=55.0, steps=-100.0).present
    assert not analysis.rebound(lts, steps=-100.0).present
    assert not analysis.rebound(jn.model("wilson")).present


def test_clamped_potassium_follows_hodgkin_and_huxley_s_formula():
    def gate(v):
        opening, closing = (
            0.01 * (v + 55) / (1 - np.exp(-(v + 55) / 10)),
            0.125 * np.exp(-(v + 65) / 80),
        )
        return opening / (opening + closing), 1 / (opening + closing)

    clamp = analysis.voltage_clamp(HH, [0.0], start=1.0, stop=10.0, duration=10.0)
    (before, _), (after, tau) = gate(-80.0), gate(0.0)
    n = after + (before - after) * np.exp(-(clamp.time[100:] - 1) / tau)
    np.testing.assert_allclose(clamp.conductances["k"][0, 100:], 3600 * n**4, rtol=1e-9)
    np.testing.assert_allclose(clamp.currents["k"][0, 100:], 3600 * n**4 * 77, rtol=1e-9)
    curves = analysis.gate_curves(HH, [0.0])
    assert (curves.steady["k.n"][0], curves.tau["k.n"][0]) == approx((after, tau))


def test_the_clamp_leaves_out_no_channel_of_the_relay_cell():
    cell = jn.model("huguenard-mccormick")
    clamp = analysis.voltage_clamp(cell, [-40.0], duration=5.0, dt=0.1)
    assert clamp.currents.keys() - clamp.conductances.keys() == {"t_pool", "l_pool"}
    np.testing.assert_allclose(
        clamp.currents["a"], clamp.conductances["a"] * (clamp.command + 105), rtol=1e-9
    )
    assert analysis.gate_curves(cell, [-84.0]).steady["t.h"] == approx([0.5])


def test_phase_plane_of_fitzhugh_nagumo():
    plane = analysis.phase_plane(jn.model("fitzhugh-nagumo"), 0.5)
    v, w = np.meshgrid(plane.v, plane.other)
    np.testing.assert_allclose(plane.v_rate, v - v**3 / 3 - w + 0.5, atol=1e-9)
    np.testing.assert_allclose(plane.other_rate, 0.08 * (v + 0.7 - 0.8 * w), atol=1e-9)


def test_a_float64_analysis_leaves_the_model_usable_in_float32():
    cell = jn.model("morris-lecar")
    with jax.enable_x64(False):
        analysis.phase_plane(cell, 5000.0)
        assert analysis.voltage_clamp(cell).total.dtype == np.float32


def test_spikes_that_come_anyway_are_no_rebound():
    assert not jn.analysis.rebound(jn.LIF(offset=300.0), steps=[-400.0]).present
