"""Solvers, resets, stimuli, batches and failures."""

import diffrax
import equinox as eqx
import jax
import numpy as np
import pytest
from examples import SlowPotassium
from helpers import approx

import jaxneuron as jn

HH = jn.model("hodgkin-huxley")
CAPACITOR = jn.Membrane(capacitance=100.0, currents={"leak": jn.channels.Leak(1e-9, -65.0)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "level"),
    [
        ("hodgkin-huxley", 1000.0),
        ("wang-buzsaki", 200.0),
        ("wilson", 800.0),
        ("pospischil:lts", 900.0),
        ("izhikevich:ch", 10.0),
    ],
)
def test_fixed_steps_converge_at_second_order(name, level):
    step = jn.Step(level * np.linspace(1, 1.2, 8), 1.003)
    exact = jn.simulate(jn.model(name), step, 30.0).spikes[:, 1]
    coarse, fine = (
        np.abs(jn.simulate(jn.model(name), step, 30.0, dt=dt).spikes[:, 1] - exact).mean()
        for dt in (0.02, 0.005)
    )
    assert np.log(coarse / fine) / np.log(4) == approx(2, abs=0.3)


@pytest.mark.slow
def test_the_stiff_soma_is_stable_at_a_usual_step_and_converges():
    cell = jn.model("mainen-sejnowski")
    exact, usual, fine = (
        jn.simulate(cell, jn.Step(200.0), 100.0, dt=dt).spike_times() for dt in (None, 0.025, 0.005)
    )
    # This soma follows its gates at once, so they feel a voltage that is half a step old.
    np.testing.assert_allclose(usual, exact, rtol=0.07)
    np.testing.assert_allclose(fine, exact, rtol=0.01)


@pytest.mark.parametrize("dt", [0.05, 0.01, 0.001])
def test_the_count_does_not_depend_on_the_step(dt):
    assert (
        jn.simulate(HH, jn.Step(1000.0, 10.0, 190.0), 200.0, dt=dt, sample_every=1.0).spike_count
        == 13
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"solver": diffrax.Kvaerno5()},
        {"solver": diffrax.Heun(), "dt": 0.005},
        {"solver": diffrax.Euler(), "dt": 0.001},
        {"solver": diffrax.Dopri5(), "stepsize_controller": diffrax.PIDController(1e-6, 1e-8)},
    ],
)
def test_any_diffrax_solver(options):
    spikes = jn.simulate(HH, jn.Step(1000.0, 10.0), 30.0, **options).spike_times()
    np.testing.assert_allclose(spikes, [11.8184, 26.7178], atol=0.01)


def test_our_scheme_works_in_diffeqsolve():

    term = diffrax.ODETerm(HH.vector_field(100.0))
    ours, theirs = (
        diffrax.diffeqsolve(term, solver, 0.0, 5.0, 0.005, HH.initial_state()).ys["v"]
        for solver in (jn.StaggeredExponential(), diffrax.Tsit5())
    )
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize(("dt", "tolerance"), [(0.5, 0.02), (None, 1e-5)])
def test_resets_are_not_snapped_to_the_grid(dt, tolerance):
    interval = 20 * np.log(30 / 10)
    spikes = jn.simulate(jn.LIF(refractory=2.3), jn.Step(300.0), 100.0, dt=dt).spike_times()
    np.testing.assert_allclose(spikes, interval + np.arange(4) * (interval + 2.3), atol=tolerance)


@pytest.mark.parametrize("dt", [None, 0.02])
def test_adex_at_its_extremes_in_float32(dt):
    with jax.enable_x64(False):
        cells = jn.AdEx(slope=np.array([0.0, 0.001, 2.0]), a=0.0)
        trace = jn.simulate(cells, jn.Step(np.array([1000.0, 1000.0, 10_000.0])), 100.0, dt=dt)
    hard = -281 / 30 * np.log(1 - 20.2 * 30 / 1000)
    np.testing.assert_allclose(trace.spikes[:2, 0], hard, atol=0.02)
    assert trace.spike_count[2] > 40 and np.isfinite(trace.voltage).all()


def test_float32_keeps_time_over_a_minute():
    with jax.enable_x64(False):
        for dt in (None, 0.1):
            trace = jn.simulate(
                jn.LIF(), jn.Step(300.0, 59_900.0), 60_000.0, dt=dt, sample_every=100.0
            )
            np.testing.assert_allclose(
                trace.spike_times() - 59_900, 20 * np.log(3) * np.arange(1, 5), atol=0.02
            )


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.25])
@pytest.mark.parametrize(
    ("stimulus", "charge"),
    [
        (jn.Step(1000.0, 900.0, 900.1), 100.0),
        (jn.PulseTrain(100.0, width=0.1, period=70.03, start=3.0, count=9), 90.0),
        (jn.Ramp(2.0, 100.1, 300.1, initial=1.0), 300.0),
        (jn.Sine(1.0, frequency=2.0, stop=250.0), 500 / np.pi),
        (jn.Sampled([1.0, -2.0, 30.0], dt=7.3) + jn.Step(-1.0, 0.0, 10.0), 29 * 7.3 - 10),
    ],
    ids=["brief pulse", "train", "ramp", "sine", "sum"],
)
def test_a_capacitor_gathers_each_stimulus_s_charge(stimulus, charge, dt):
    voltage = jn.simulate(CAPACITOR, stimulus, 1000.0, dt=dt, sample_every=500.0).voltage
    assert 100 * (voltage[-1] - voltage[0]) == approx(charge, rel=1e-5)


def test_noise_has_its_statistics_and_is_frozen():
    noise = np.asarray(jn.OUNoise(50.0, 20.0, tau=5.0, seed=3).sample(40_000.0))
    assert (noise.mean(), noise.std()) == approx((50, 20), rel=0.04)
    assert np.corrcoef(noise[:-50], noise[50:])[0, 1] == approx(np.exp(-1), abs=0.04)
    np.testing.assert_allclose(jn.OUNoise(50.0, 20.0, tau=5.0, seed=3).sample(10.0), noise[:100])


def test_a_map_averages_samples_and_ignores_dt():
    cell = jn.model("rulkov:fs")
    flicker = jn.Sampled(np.tile([0.3, 0.0, 0.0], 200), dt=0.165)
    steady = jn.simulate(cell, jn.Step(0.1), 95.0).spike_times()
    assert len(steady) > 3
    np.testing.assert_allclose(jn.simulate(cell, flicker, 95.0, dt=0.02).spike_times(), steady)


def test_the_interface_rescales_input_time_and_voltage():
    plain = jn.simulate(jn.Izhikevich(), jn.Step(10.0), 100.0)
    cell = jn.Izhikevich(gain=0.1, time_scale=2.0, voltage_scale=0.5, voltage_offset=3.0)
    scaled = jn.simulate(cell, jn.Step(100.0), 200.0, sample_every=0.2)
    np.testing.assert_allclose(scaled.spike_times(), 2 * plain.spike_times(), atol=1e-4)
    np.testing.assert_allclose(scaled.voltage, 0.5 * plain.voltage + 3, atol=0.01)


@pytest.mark.slow
def test_a_holding_current_moves_rest_unless_there_is_none():
    trace = jn.simulate(HH, None, 100.0, holding=np.array([-200.0, 2000.0]))
    assert np.ptp(trace.voltage[0]) < 1e-4 and trace.voltage[0, 0] < -66
    assert trace.voltage[1, 0] == approx(-65, abs=0.01) and trace.spike_count[1] > 5


def test_parameters_broadcast_into_a_batch():
    levels, slopes = np.array([[8.0], [12.0], [15.0]]), np.array([0.02, 0.1])
    batch = jn.simulate(jn.Izhikevich(a=slopes), jn.Step(levels), 50.0)
    assert batch.voltage.shape == (3, 2, 501)
    alone = jn.simulate(jn.Izhikevich(a=0.1), jn.Step(15.0), 50.0)
    np.testing.assert_allclose(batch.spikes[2, 1], alone.spikes, atol=1e-6)


def test_a_new_value_never_recompiles(caplog):
    def run(g, level, scale):
        jn.simulate(HH.with_parameters({"na.g": g}), jn.Step(level), 7.0, dt=0.05)
        jn.simulate(jn.Rulkov(time_scale=scale), jn.Step(level * 1e-4), 7.0)

    with jax.log_compiles():
        run(12_000.0, 500.0, 1.0)
        assert "Compiling" in caplog.text
        caplog.clear()
        run(9000, np.float32(700), 2.5)
    assert "Compiling" not in caplog.text


def test_strict_promotion_rules():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        for options in ({}, {"dt": 0.025}):
            assert jn.simulate(HH, jn.Step(1000.0) + jn.OUNoise(), 5.0, **options).spike_count == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jn.Membrane(capacitance=-1.0), "capacitance must be positive"),
        (lambda: jn.Step(np.nan), "NaN"),
        (lambda: jn.Sampled([0.0, np.nan]), "NaN"),
        (lambda: jn.Step(1.0, 10.0, 5.0), "before its start"),
        (lambda: HH.with_parameters({"na.gg": 1.0}), "Did you mean 'na.g'"),
        (lambda: jn.simulate(HH, jn.Step(1.0), -5.0), "duration must be positive"),
        (lambda: jn.simulate(HH, jn.Step(1.0), 1e15), "Shorten"),
        (lambda: jn.simulate(HH, jn.Step(1.0), 5.0, dt=0.03, sample_every=1.0), "multiple of dt"),
        (lambda: jn.simulate(HH, jn.Step(1.0), 5.0, solver=diffrax.Euler()), "pass dt"),
        (
            lambda: jn.simulate(jn.LIF(v_rest=[-70.0, -60.0]), jn.Step([1.0, 2.0, 3.0]), 5.0),
            "broadcast",
        ),
        (lambda: jn.simulate(HH.with_currents(ahp=jn.channels.NCSKahp()), None, 5.0), "calcium"),
        (lambda: jn.simulate(HH, jn.SpikeTrain([1.0], to="ampa"), 5.0), "synapse 'ampa'"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(jn.InputError, match=message):
        make()


def test_failures_are_never_silent():
    with pytest.raises(jn.SimulationError, match="diverg"), pytest.warns(match="dt = 0.5 ms"):
        jn.simulate(HH, jn.Step(1000.0), 50.0, solver=diffrax.Euler(), dt=0.5)
    for dt in (None, 0.1):
        with pytest.raises(jn.SimulationError, match="runaway"):
            jn.simulate(jn.LIF(v_reset=-40.0), jn.Step(300.0), 50.0, dt=dt)
    with pytest.raises(Exception, match="negative capacitance"):
        jax.jit(lambda c: jn.simulate(jn.LIF(capacitance=c), None, 1.0, dt=0.1).voltage)(
            -1.0
        ).block_until_ready()
    trace = jn.simulate(jn.LIF(v_reset=[-70.0, -40.0]), jn.Step(300.0), 50.0, throw=False)
    assert trace.status.tolist() == [0, 1] and np.isnan(trace.voltage[1]).all()


@pytest.mark.slow
def test_a_channel_defined_outside_the_package(tmp_path):
    cell = jn.model("wang-buzsaki").with_currents(slow=SlowPotassium())

    def third_spike(cell):
        return jn.simulate(cell, jn.Step(200.0), 80.0, dt=0.025).spikes[2]

    assert third_spike(cell) > third_spike(cell.with_currents(slow=None)) + 1
    up, down = (third_spike(cell.with_parameters({"slow.v_half": -35 + h})) for h in (1e-5, -1e-5))
    assert eqx.filter_grad(third_spike)(cell).currents["slow"].v_half == approx(
        (up - down) / 2e-5, rel=1e-4
    )
    jn.save(cell, tmp_path / "own.json")
    assert third_spike(jn.load(tmp_path / "own.json")) == third_spike(cell)


@pytest.mark.parametrize("cells", [3, 1100])
def test_every_spike_is_kept_in_batches_small_and_large(cells):
    """A leaky integrator fires at multiples of an interval that has a closed form."""
    intervals = np.geomspace(0.6, 30.0, cells)
    step = jn.Step(200 / -np.expm1(-intervals / 20))
    spikes = jn.simulate(jn.LIF(), step, 40.0, dt=0.05, sample_every=1.0, max_spikes=70).spikes
    expected = intervals[:, None] * np.arange(1, 71)
    np.testing.assert_allclose(np.minimum(spikes, 39.9), np.minimum(expected, 39.9), atol=0.01)


def test_a_third_spike_in_one_frame_is_an_error():
    with pytest.raises(jn.SimulationError, match="max_spikes"):
        jn.simulate(jn.LIF(), jn.Step(20_000.0, 0.0, 1.0), 50.0, dt=0.05, sample_every=1.0)
