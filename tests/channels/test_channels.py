"""Channels from plain functions, Markov channels, and the relay cell."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import approx

import jaxneuron as jn

ch = jn.channels


def opening(v):
    return 0.01 * (v + 55) / (1 - jnp.exp(-(v + 55) / 10))


def closing(v):
    return 0.125 * jnp.exp(-(v + 65) / 80)


FOUR_SUBUNITS = {
    (f"n{k}", f"n{k + 1}"): (
        lambda v, k=k: (4 - k) * opening(v),
        lambda v, k=k: (k + 1) * closing(v),
    )
    for k in range(4)
}


@pytest.mark.parametrize(
    "make",
    [
        lambda: ch.from_rates(3600.0, -77.0, {"n": (4, opening, closing)}),
        lambda: ch.from_transitions(3600.0, -77.0, FOUR_SUBUNITS, ["n4"]),
    ],
    ids=["rates", "markov"],
)
def test_squid_potassium_written_in_other_ways(make, tmp_path):
    # The rate as written is 0 / 0 at this start.
    squid = jn.model("hodgkin-huxley").with_parameters(v_start=-55.0)
    jn.save(squid.with_currents(k=make()), tmp_path / "model.json")
    theirs, ours = (
        jn.simulate(cell, jn.Step(1500.0), 50.0, dt=0.01, sample_every=1.0).spike_times()
        for cell in (squid, jn.load(tmp_path / "model.json"))
    )
    assert len(theirs) >= 3 and ours == approx(theirs, abs=5e-3)


def test_a_rate_reads_the_signal_that_its_argument_names():
    channel = ch.from_rates(10.0, -90.0, {"c": (1, lambda v, near: 500 * near, 0.3)})
    pools = {"a": ch.CalciumPool(rest=2e-4, name="near"), "b": ch.CalciumPool(rest=9e-3)}
    cell = jn.Membrane(currents={"k": channel, **pools})
    assert cell.steady_current(-70.0) == approx(-20 * 10 * 0.25)
    with pytest.raises(jn.InputError, match=r"jnp\.where"):
        ch.from_rates(1.0, 0.0, {"m": (1, lambda v: 1.0 if v > 0 else 2.0, 1.0)})


@pytest.mark.parametrize("formula", ['["system", "v"]', '"__class__"', '["+", 1.0]', '[{"a": 1}]'])
def test_a_stored_formula_can_only_compute(formula, tmp_path):
    jn.save(jn.Membrane(currents={"x": ch.FormulaChannel()}), path := tmp_path / "model.json")
    path.write_text(path.read_text().replace('"conducting": 1.0', f'"conducting": {formula}'))
    with pytest.raises(jn.InputError, match=r"model\.json"):
        jn.load(path)


# From SciPy's LSODA at a relative tolerance of 1e-8.
REBOUND = [411.468, 417.793, 425.688]
TONIC = [
    114.354,
    142.281,
    170.753,
    199.308,
    227.873,
    256.438,
    284.999,
    313.555,
    342.105,
    370.647,
    399.183,
]
CAT_REBOUND = [343.178, 350.447, 374.144, 433.451]
DELTA = [
    43.414,
    63.023,
    424.402,
    836.119,
    1306.856,
    1329.744,
    1794.661,
    1808.673,
    2291.688,
    2305.807,
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "current", "rest", "expected"),
    [
        ("", -600.0, -61.43, REBOUND),
        ("", 500.0, -61.43, TONIC),
        (":cat", -300.0, -63.38, CAT_REBOUND),
    ],
)
def test_the_relay_cell_bursts_on_release_and_fires_tonically(preset, current, rest, expected):
    trace = jn.simulate(
        jn.model(f"huguenard-mccormick{preset}"),
        jn.Step(current, 100.0, 400.0),
        500.0,
        dt=0.005,
        sample_every=10.0,
    )
    assert trace.voltage[0] == approx(rest, abs=0.01)
    assert trace.spike_times() == approx(expected, abs=0.2)


@pytest.mark.slow
def test_the_delta_rhythm_needs_both_t_and_h():
    cell = jn.model("huguenard-mccormick:delta")
    cells = cell.with_parameters(
        {"h.g": np.array([5.0, 0.0, 5.0]), "t.permeability": np.array([40.0, 40.0, 0.0])}
    )
    whole, *lacking = jn.simulate(cells, None, 2500.0, sample_every=10.0).spike_times()
    assert whole == approx(DELTA, abs=0.2) and not any(map(len, lacking))
