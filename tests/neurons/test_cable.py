"""Compartments and cables, against cable theory and NEURON."""

import diffrax
import jax
import numpy as np
import pytest
from helpers import approx

import jaxneuron as jn

SQUID = jn.model("hodgkin-huxley")
# 0.1 mS/cm^2, so 10 ms. With 2 um and 100 ohm cm, the length constant is 707 um.
PASSIVE = jn.Membrane(currents={"leak": jn.channels.Leak(10.0, -65.0)})


def chain(count, length=100.0, diameter=4.0):
    """Return the cable that `jn.Cable` makes of `PASSIVE`, built from compartments."""
    area, held = np.pi * diameter * length / count, {}
    between = 1e5 * np.pi * diameter**2 / 4 / (100.0 * length / count)
    for number in range(count, 0, -1):
        own = jn.Membrane(
            area / 100, currents={"leak": jn.channels.Leak(area / 1e3, -65.0), **held}
        )
        held = {"dendrite": jn.Compartment(own, between * (2 if number == 1 else 1))}
    return held["dendrite"]


def test_rest_and_its_gradient_are_those_of_cable_theory():
    def voltages(length):
        cell = PASSIVE.with_currents(cable=jn.Cable(PASSIVE, length, 2.0, segments=101))
        rest = cell.initial_state(holding=100.0)
        return rest["v"], rest["cable"]["v"]

    def theory(length, reach=500 * np.sqrt(2)):
        soma = 100.0 / (10.0 + 1e-3 * np.pi * 2 * reach * np.tanh(length / reach))
        middles = (np.arange(101) + 0.5) / 101 * length
        return soma - 65, soma * np.cosh((length - middles) / reach) / np.cosh(length / reach) - 65

    (soma, along), (wanted, wanted_along) = jax.jit(voltages)(900.0), theory(900.0)
    assert soma == approx(wanted, abs=1e-3) and along == approx(wanted_along, abs=1e-3)
    slope = jax.jit(jax.grad(lambda length: voltages(length)[0]))(900.0)
    assert slope == approx((theory(901.0)[0] - theory(899.0)[0]) / 2, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("soma", [SQUID, jn.AdEx(gain=0.8, voltage_scale=1.1)], ids=["hh", "adex"])
def test_strong_coupling_is_stable_and_of_second_order(soma):
    cell, step = soma.with_currents(dendrite=chain(4)), jn.Step(1500.0, 1.0)
    exact = jn.simulate(cell, step, 40.0, solver=diffrax.Dopri5()).spike_times()
    coarse, fine = (jn.simulate(cell, step, 40.0, dt=dt).spike_times() for dt in (0.025, 0.0125))
    assert len(exact) >= 2 and coarse == approx(exact, abs=0.05)
    assert np.abs(fine - exact).max() < np.abs(coarse - exact).max() / 2.5
    as_cable = soma.with_currents(dendrite=jn.Cable(PASSIVE, 100.0, 4.0, segments=4))
    assert jn.simulate(as_cable, step, 40.0).spike_times() == approx(coarse, abs=1e-6)


@pytest.mark.slow
def test_a_cable_is_batched_differentiated_and_saved(tmp_path):
    cell = PASSIVE.with_currents(cable=jn.Cable(SQUID, 200.0, 2.0, segments=9))
    jn.save(cell, tmp_path / "cell.json")

    def final(diameter):
        changed = jn.load(tmp_path / "cell.json").with_parameters({"cable.diameter": diameter})
        return jn.simulate(changed, jn.Step(200.0), 3.0, dt=0.05).voltage[..., -1]

    below, above = final(np.array([1.999, 2.001]))
    assert jax.grad(final)(2.0) == approx((above - below) / 0.002, rel=1e-4)


def test_what_a_cable_cannot_hold_is_refused():
    with pytest.raises(jn.InputError, match="takes no synapse"):
        jn.Cable(PASSIVE.with_currents(ampa=jn.synapses.ExponentialConductance()))
    with pytest.raises(jn.InputError, match="too long for a Cable"):
        jn.Rulkov(currents={"cable": jn.Cable(PASSIVE)})


@pytest.mark.slow
@pytest.mark.parametrize("is_active", [False, True])
def test_a_soma_with_fifty_segments_fires_when_neuron_says(is_active):
    h = pytest.importorskip("neuron").h
    soma, dendrite = h.Section(), h.Section()
    soma.L = soma.diam = 100 / np.sqrt(np.pi)
    dendrite.L, dendrite.diam, dendrite.nseg, dendrite.Ra = 500, 3, 50, 120
    dendrite.connect(soma(0.5))
    for section in (soma, dendrite)[: 1 + is_active]:
        section.insert("hh").el_hh = -54.387
    if not is_active:
        dendrite.insert("pas")
        dendrite.g_pas, dendrite.e_pas = 1e-4, -65
    clamp, spikes = h.IClamp(soma(0.5)), h.Vector()
    clamp.delay, clamp.dur, clamp.amp = 5, 1e9, 1.5
    listener = h.NetCon(soma(0.5)._ref_v, None, -20, 0, 0, sec=soma)
    listener.record(spikes)
    h.usetable_hh, h.celsius, h.dt, h.secondorder = 0, 6.3, 0.002, 2
    h.finitialize(-65)
    while h.t < 100:
        h.fadvance()
    h.secondorder = 0

    membrane = (SQUID if is_active else PASSIVE).with_parameters(v_start=-65.0)
    cable = jn.Cable(membrane, length=500.0, diameter=3.0, segments=50, resistivity=120.0)
    cell = SQUID.with_parameters(v_start=-65.0, spike_threshold=-20.0).with_currents(cable=cable)
    ours = jn.simulate(cell, jn.Step(1500.0, 5.0), 100.0, dt=0.025).spike_times()
    assert len(spikes) >= 5 and ours == approx(np.array(spikes), abs=0.1)
