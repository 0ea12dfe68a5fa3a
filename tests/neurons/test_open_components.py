"""Cells in other people's hands: a plain Diffrax solve, Equinox modules, a loop of their own."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from examples import Learned
from helpers import approx

import jaxneuron as jn
from jaxneuron import network as net

ch, SQUID = jn.channels, jn.model("hodgkin-huxley")
TIGHT = diffrax.PIDController(rtol=1e-8, atol=1e-9, dtmax=0.5)


@eqx.filter_jit
def solved(field, t0, t1, y0, until_spike):
    event = diffrax.Event(field.spike_condition, optimistix.Bisection(1e-9, 1e-9), direction=True)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        t0,
        t1,
        0.001,
        y0,
        stepsize_controller=TIGHT,
        event=event if until_spike else None,
        max_steps=200_000,
    )
    return solution.ts[0], jax.tree.map(lambda y: y[0], solution.ys)


def spikes_by_diffrax(cell, current, duration):
    field, t, y, spikes = cell.vector_field(current), jnp.zeros(()), cell.initial_state(), []
    while True:
        t, y = solved(field, t, jnp.asarray(duration, float), y, True)
        if t >= duration:
            return np.array(spikes)
        spikes.append(t + cell.latency)
        # A cell with no reset must get clear of its threshold before it is watched again.
        pause = max(float(cell.refractory), 0.0 if cell.resets else 1e-3)
        y = field.reset(y)
        if pause:
            t, y = solved(field.while_refractory(), t, jnp.minimum(t + pause, duration), y, False)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in ("hodgkin-huxley", "mat") else [pytest.mark.slow])
        for name in jn.models()
        if isinstance(jn.model(name), jn.AbstractODENeuron)
    ],
)
def test_a_plain_solve_gives_the_spikes_of_simulate(name):
    cell, levels = jn.model(name), np.r_[np.geomspace(0.01, 3000.0, 24), 6000.0, 12_000.0]
    counts = jn.simulate(cell, jn.Step(levels), 60.0, dt=0.025, throw=False).spike_count
    current = float(levels[np.argmax(counts >= min(3, counts.max()))])
    wanted = jn.simulate(cell, jn.Step(current), 60.0).spike_times()
    assert len(wanted) and spikes_by_diffrax(cell, current, 60.0) == approx(wanted, abs=2e-3)


@pytest.mark.slow
def test_any_kind_of_input_and_our_own_solver_serve_a_plain_solve():
    def final(stimulus, solver=jn.StaggeredExponential(), **options):
        term = diffrax.ODETerm(SQUID.vector_field(stimulus, **options))
        return diffrax.diffeqsolve(term, solver, 0.0, 5.0, 0.025, SQUID.initial_state()).ys["v"][0]

    noise = jn.OUNoise(1000.0, 300.0, seed=2)
    for given, same in ((lambda t: 200.0 * t, jn.Ramp(1000.0, 0.0, 5.0)), (noise, noise)):
        wanted = jn.simulate(SQUID, same, 5.0, dt=0.025).voltage[-1]
        assert final(given, duration=5.0) == approx(wanted, abs=1e-4)
    with pytest.raises(jn.InputError, match="give vector_field the duration"):
        final(noise)
    with pytest.raises(jn.InputError, match="needs a neuron's own term"):
        diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, _: -y), jn.DampedMidpoint(), 0, 1, 0.1, 1.0
        )
    with pytest.warns(match="checkpoints is not used"):
        adjoint = diffrax.RecursiveCheckpointAdjoint(checkpoints=3)
        jn.simulate(SQUID, noise, 5.0, dt=0.025, adjoint=adjoint)


def with_network(activation=jax.nn.tanh):
    mlp = eqx.nn.MLP("scalar", "scalar", 2, 1, activation, key=jax.random.key(0))
    return jn.Membrane(
        currents={"leak": ch.Leak(), "own": Learned(20.0, -20.0, mlp)}, v_start=-65.0
    )


def last_voltage(cell):
    return jn.simulate(cell, jn.Step(100.0), 200.0, dt=0.5 / 4, sample_every=200.0).voltage[..., -1]


@pytest.mark.slow
def test_a_network_within_a_channel_is_batched_differentiated_and_saved(tmp_path):
    cell = with_network()
    mlp, v = cell.currents["own"].mlp, last_voltage(cell)
    assert 10 * (-65 - v) + 20 * jax.nn.sigmoid(mlp(v / 50)) * (-20 - v) + 100 == approx(
        0, abs=1e-4
    )

    bias = "own.mlp.layers.1.bias"
    moved = (cell.with_parameters({bias: cell.parameters()[bias] + h}) for h in (1e-4, -1e-4))
    slope = np.subtract(*map(last_voltage, moved)) / 2e-4
    assert jax.grad(last_voltage)(cell).parameters()[bias] == approx([slope], rel=1e-5)
    assert last_voltage(cell.with_parameters({"own.g": [20.0, 0.0]})) == approx([v, -55.0])

    jn.save(cell, tmp_path / "cell.json")
    assert last_voltage(jn.load(tmp_path / "cell.json")) == v
    jn.save_network(net.Network({"a": net.Population(cell, 2, jn.Step(100.0))}), tmp_path / "a.npz")
    run = jn.load_network(tmp_path / "a.npz")[0].simulate(200.0, record_voltage={"a": [1]})
    assert run.voltage["a"][0, -1] == approx(v)
    with pytest.raises(jn.InputError, match="a file holds no code"):
        jn.save(with_network(lambda x: x**3), tmp_path / "cell.json")


def recording_of(cell):
    noise = jn.OUNoise(0.0, 300.0, tau=10.0)
    return jn.as_recording(jn.simulate(cell, noise, 200.0, dt=0.1), noise)


def opening(v, v_half):
    return 0.2 * jnp.exp((v - v_half) / 15)


def with_rates(v_half):
    own = ch.from_rates(30.0, -90.0, {"n": (1, opening, 0.2)}, parameters={"v_half": v_half})
    return jn.Membrane(currents={"leak": ch.Leak(), "own": own}, v_start=-65.0)


def test_the_public_loss_descends_to_a_named_parameter_of_a_rate():
    loss = jn.loss_function("voltage", with_rates(-40.0), recording_of(with_rates(-50.0)))
    value_and_slope = jax.jit(jax.value_and_grad(lambda v_half: loss(with_rates(v_half))))
    (_, below), (least, _), (value, above) = map(value_and_slope, (-55.0, -50.0, -45.0))
    assert below < 0 < above and least < value / 100
    with pytest.raises(jn.InputError, match=r"Give that in parameters"):
        jax.grad(lambda x: ch.from_rates(1.0, 0.0, {"n": (1, lambda v: v * x, 0.2)}).g)(1.0)
    with pytest.raises(jn.InputError, match="No rate takes the parameter 'typo'"):
        ch.from_transitions(1.0, 0.0, {("a", "b"): (1.0, 2.0)}, "a", parameters={"typo": 1.0})


@pytest.mark.slow
def test_fit_frees_a_network_s_weights():
    truth, bias = with_network().with_parameters(spike_threshold=-45.0), "own.mlp.layers.1.bias"
    wrong = truth.with_parameters({bias: truth.parameters()[bias] + 0.3})
    options = {"freeze": "*", "free": [bias], "effort": jn.Effort(screened=8, starts=2, rounds=2)}
    fitted = jn.fit(wrong, recording_of(truth), **options).model
    assert fitted.parameters()[bias] == approx(truth.parameters()[bias], abs=0.02)


def test_a_repr_shows_values_and_units():
    assert repr(jn.Step(100.0)) == "Step(amplitude=100 pA, start=0 ms, stop=inf ms)"
    assert "gain=2" in repr(jn.LIF(gain=2.0)) and "gain" not in repr(jn.LIF())
    assert "g=[1, 2] nS" in repr(net.Population(SQUID.with_parameters({"k.g": [1, 2]}), 2))


@pytest.mark.parametrize("is_markov", [False, True])
def test_channel_noise_is_binomial_under_clamp(is_markov):
    if is_markov:
        scheme = {("shut", "half"): (0.6, 0.2), ("half", "open"): (0.3, 0.4)}
        channel = ch.from_transitions(1.0, 0.0, scheme, "open")
    else:
        channel = ch.from_rates(1.0, 0.0, {"n": (2, 0.3, 0.2)})
    # Either is open with the chance 0.6 squared, and an open one shuts at 0.4 per ms.
    clamped = jn.Membrane(1e12, v_start=-60.0, currents={"k": ch.Noisy(channel, count=500)})
    trace = jn.simulate(clamped, None, 200.0, dt=0.1, seed=np.arange(200), record=["k.conductance"])
    opened = 500 * np.asarray(trace.recorded["k.conductance"][:, 100:])
    assert opened.mean() == approx(180, rel=0.002)
    assert opened.var() == approx(500 * 0.36 * 0.64, rel=0.04)
    assert np.diff(opened).var() == approx(2 * 180 * 0.4 * 0.1, rel=0.05)
    assert not clamped.without_noise().is_stochastic


def test_the_phase_response_of_a_leaky_cell_has_its_closed_form():
    curve = jn.analysis.phase_response(jn.LIF(), 300.0, amplitude=20.0, width=0.1, phases=10)
    jump, period = 20.0 * 0.1 / 200, 20 * np.log(3)
    advance = -20 * np.log(1 - jump / 30 * np.exp(curve.phase * period / 20)) / period
    assert curve.period == approx(period) and curve.advance == approx(advance, rel=1e-3)
    assert curve.plot().axes
    with pytest.raises(jn.InputError, match="does not fire regularly"):
        jn.analysis.phase_response(jn.LIF(), 10.0)
