"""Each synapse against its closed form."""

import diffrax
import jax
import numpy as np
import pytest
from helpers import approx

import jaxneuron as jn

syn = jn.synapses
# So large that its voltage hardly moves, which makes it a meter of the synaptic current.
CAPACITANCE = 1e8
METER = jn.Membrane(CAPACITANCE, currents={"leak": jn.channels.Leak(1e-6, -65.0)})


def measured(synapse, stimulus, dt=None):
    # The meter's voltage moves by less than any tolerance, so adaptive steps need a limit.
    options = (
        {"dt": dt} if dt else {"stepsize_controller": diffrax.PIDController(1e-8, 1e-9, dtmax=0.02)}
    )
    trace = jn.simulate(
        METER.with_currents(s=synapse), stimulus, 30.0, sample_every=0.05, **options
    )
    return np.asarray(trace.time[:-1]) + 0.025, np.diff(trace.voltage) / 0.05 * CAPACITANCE


def two_exponentials(t, rise, decay):
    peak = rise * decay / (decay - rise) * np.log(decay / rise)
    return (np.exp(-t / decay) - np.exp(-t / rise)) / (np.exp(-peak / decay) - np.exp(-peak / rise))


WAVEFORM = np.array([0.0, 1.0, 0.5, 0.2, 0.0])
SHAPES = {
    "conductance": (syn.ExponentialConductance(4.0, -80.0), lambda t: -15 * np.exp(-t / 4)),
    "current": (syn.ExponentialCurrent(4.0), lambda t: np.exp(-t / 4)),
    "alpha": (syn.AlphaConductance(2.0), lambda t: 65 * t / 2 * np.exp(1 - t / 2)),
    "double": (
        syn.DoubleExponentialConductance(1.0, 5.0),
        lambda t: 65 * two_exponentials(t, 1, 5),
    ),
    "nmda": (
        syn.NMDA(),
        lambda t: 65 * two_exponentials(t, 2, 100) / (1 + np.exp(0.062 * 65) / 3.57),
    ),
    "waveform": (
        syn.WaveformSynapse(WAVEFORM, 1.0),
        lambda t: 65 * np.interp(t, np.arange(5), WAVEFORM),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.025])
@pytest.mark.parametrize("name", SHAPES)
def test_arrivals_add_their_shapes(name, dt):
    synapse, shape = SHAPES[name]
    time, current = measured(synapse, jn.SpikeTrain([4.0, 2.0, 4.0], 3.0, to="s"), dt)
    expected = sum(3 * (time > t) * shape(np.maximum(time - t, 0)) for t in (2, 4, 4))
    np.testing.assert_allclose(current, expected, atol=2e-3 * np.abs(expected).max())


def test_facilitation_and_depression():
    synapse = syn.WaveformSynapse(
        WAVEFORM, 1.0, use=0.25, tau_facilitation=21.0, tau_depression=706.0
    )
    time, current = measured(synapse, jn.SpikeTrain([0.0, 10.0], to="s"))
    u = 0.25 + 0.75 * 0.25 * np.exp(-10 / 21)
    resources = 1 + ((1 - u) - 1) * np.exp(-10 / 706)
    assert current[time > 10].max() / current[time < 10].max() == approx(
        u * resources / 0.25, rel=1e-3
    )


@pytest.mark.parametrize(
    ("synapse", "shape"),
    [
        (syn.WilsonSynapse(2.0), lambda t: 130 * (1 - (1 + t / 2) * np.exp(-t / 2))),
        (syn.WangBuzsakiSynapse(), lambda t: -100 * 12 / 12.1 * (1 - np.exp(-12.1 * t))),
        (syn.GapJunction(2.0), lambda t: 2 * (40 + 65) + 0 * t),
    ],
)
def test_graded_synapses_follow_the_presynaptic_voltage(synapse, shape):
    time, current = measured(synapse, jn.Presynaptic(jn.Step(40.0), to="s"))
    np.testing.assert_allclose(current[6:], shape(time[6:]), rtol=5e-3)


def test_dynamic_clamp():
    trace = jn.simulate(jn.LIF(), jn.Conductance(jn.Step(30.0), reversal=-80.0), 100.0)
    assert trace.voltage[-1] == approx((10 * -70 + 30 * -80) / 40)


@pytest.mark.slow
def test_a_synapse_on_the_dendrite_acts_later_than_on_the_soma():
    cell, ampa = jn.model("mainen-sejnowski"), syn.ExponentialConductance()
    dendrite = jn.Compartment(cell.currents["dendrite"].membrane.with_currents(ampa=ampa))
    cell = cell.with_currents(dendrite=dendrite, ampa=ampa)
    near, far = (
        jn.simulate(cell, jn.SpikeTrain([1.0], to=to), 1.2).voltage
        for to in ("ampa", "dendrite.ampa")
    )
    assert near[-1] > far[-1] > far[0] + 0.05


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.01])
def test_gradient_with_respect_to_arrival_time(dt):
    cell = METER.with_currents(s=syn.ExponentialCurrent(4.0))

    def charge(time):
        return (
            CAPACITANCE
            * jn.simulate(cell, jn.SpikeTrain(time[None], to="s"), 5.0, dt=dt).voltage[-1]
        )

    assert jax.jit(jax.grad(charge))(1.003) == approx(-np.exp(-3.997 / 4), rel=2e-3)


def test_depression_follows_its_recurrence_to_the_steady_state():
    synapse, times = syn.DepressingConductance(0.1, use=0.3, tau_recovery=20.0), np.arange(60) * 5.0
    cell, train = METER.with_currents(s=synapse), jn.SpikeTrain(times + 1, 2.0, to="s")
    voltage = jn.simulate(cell, train, 300.0, sample_every=5.0, dt=0.01).voltage
    released = np.diff(voltage) * CAPACITANCE / (2.0 * 0.1 * 65)
    kept = np.exp(-5 / 20)
    expected = [1, 1 - 0.3 * kept, (1 - kept) / (1 - 0.7 * kept)]
    np.testing.assert_allclose(released[[0, 1, -1]], expected, rtol=2e-3)


def test_plasticity_cannot_differ_between_a_projection_s_targets():
    def build(synapse):
        link = jn.network.Projection("a", "a", synapse, jn.network.all_to_all())
        return jn.network.Network({"a": jn.network.Population(jn.LIF(), 2)}, {"link": link})

    assert build(syn.DepressingConductance(tau=[2.0, 3.0])).sizes == {"a": 2}
    with pytest.raises(jn.InputError, match="single values"):
        build(syn.DepressingConductance(use=[0.2, 0.3]))
