"""A fitted dendritic map is an ordinary cell."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import TESTS, approx
from inputs_on_tree import random_rows, stored_cell, trains

import jaxneuron as jn
from jaxneuron.analysis.dynamics import FlatSystem

net, CELL, DURATION = jn.network, stored_cell(), 300.0
ROWS = random_rows(0, DURATION)


@pytest.fixture(scope="module")
def alone():
    trace = jn.simulate(CELL, trains(CELL, ROWS), DURATION, sample_every=1.0)
    assert trace.spike_count >= 3
    return trace


def test_places():
    assert CELL.place("gaba", "soma", 0.5)[0] == "gaba_0"
    to, gains = CELL.place("glutamate", "apic[0]", [0.0, 1 / 9 - 1e-9, 1 / 9 + 1e-9, 1.0])
    assert gains[0] == gains[1] != gains[2] and to[0] != to[3]
    assert (to[3], gains[3]) == CELL.place("glutamate", "Pyramid[7].apic[0]", 0.95)
    for place, cause in (
        (("ampa", "soma", 0.5), "glutamate"),
        (("gaba", "dend[4]", 0.5), "section"),
        (("gaba", "soma", 1.5), "from 0 to 1"),
        (("gaba", "soma", np.nan), "from 0 to 1"),
    ):
        with pytest.raises(jn.InputError, match=cause):
            CELL.place(*place)
    with pytest.raises(jn.InputError, match="lacks the synapse 'gaba_0'"):
        CELL.with_currents(gaba_0=None).place("gaba", "soma")
    with pytest.raises(jn.InputError, match="'gaba_1' must be a CompoundSynapse"):
        CELL.with_currents(gaba_1=jn.synapses.ExponentialCurrent())


def test_it_rests_saves_and_goes_on(alone, tmp_path):
    jn.save(CELL, tmp_path / "cell.json")
    assert eqx.tree_equal(jn.load(tmp_path / "cell.json"), CELL)
    assert alone.voltage[0] == approx(-70, abs=2)
    first = jn.simulate(CELL, trains(CELL, ROWS), 130.0, sample_every=1.0)
    second = jn.simulate(CELL, trains(CELL, ROWS), 170.0, sample_every=1.0, start=first.end)
    assert second.voltage == approx(alone.voltage[130:], abs=1e-8)


@pytest.mark.slow
def test_an_analysis_keeps_the_synapses_that_it_needs():
    extra = CELL.with_currents(extra=jn.synapses.ExponentialConductance())
    assert FlatSystem(extra).model.currents.keys() == CELL.currents.keys()


@pytest.mark.slow
def test_no_strength_of_input_makes_it_unstable_and_a_synapse_feels_its_own_node():
    to, _ = CELL.place("gaba", "apic[3]", 0.9)
    weights, names = np.array([0.0, 1.0, 1e3, 1e6]), [f"{to}.current", f"{to}.conductance"]
    spikes = jn.SpikeTrain(np.arange(5.0, 60.0), weights, to=to) + jn.SpikeTrain([], to="gaba_0")
    trace = jn.simulate(CELL, spikes, 100.0, sample_every=1.0, record=[*names, f"node{to[-1]}.v"])
    current, conductance, voltage = (trace.recorded[name] for name in [*names, f"node{to[-1]}.v"])
    assert np.ptp(trace.voltage[0]) < 0.05 and trace.spike_count.sum() == 0
    assert voltage[-1, 30:60] == approx(np.full(30, -75), abs=1)
    assert current[1] == approx(conductance[1] * (-75 - voltage[1]), abs=0.05)


@pytest.mark.slow
def test_gradients_reach_the_nodes_and_the_weights():
    to, _ = CELL.place("glutamate", "dend[2]", 0.7)

    def response(x):
        cell = CELL.with_parameters({"dendrites.coupling": x[0] * CELL.dendrites.coupling})
        return jn.simulate(
            cell, jn.SpikeTrain([3.0, 9.0], x[1], to=to), 30.0, sample_every=1.0
        ).voltage.mean()

    point, steps = np.array([1.0, 2.0]), 1e-6 * np.eye(2)
    above, below = (jax.vmap(response)(point + sign * steps) for sign in (1, -1))
    assert jax.grad(response)(point) == approx((above - below) / 2e-6, rel=1e-4)


def network_of(rows, cells=2):
    """Cell 0 gets every row, from a source of its own. The others get none."""
    spikes = [(k, time) for k, row in enumerate(rows) for time in row[4]]
    groups = {"in": net.SpikeSource(len(rows), *map(np.array, zip(*spikes, strict=True)))}
    projections = {}
    for kind in ("glutamate", "gaba"):
        own = [k for k, row in enumerate(rows) if row[0] == kind]
        _, sections, x, weights, _ = zip(*(rows[k] for k in own), strict=True)
        to, gains = CELL.place(kind, sections, x)
        pairs = net.edges(own, np.zeros(len(own), int))
        projections[kind] = net.Projection("in", "cells", to, pairs, gains * weights, delay=3.0)
    return net.Network(groups | {"cells": net.Population(CELL, cells)}, projections)


def test_one_projection_gives_each_synapse_its_place(alone, tmp_path):
    network, watched = network_of(ROWS), {"cells": [0, 1]}
    first = network.simulate(150.0, record_voltage=watched)
    jn.save_network(network, tmp_path / "network.npz", first)
    network, first = jn.load_network(tmp_path / "network.npz")
    second = network.simulate(150.0, record_voltage=watched, start=first.end)
    cells, times = map(
        np.concatenate, zip(*(x.spikes["cells"].events() for x in (first, second)), strict=True)
    )
    wanted = alone.spike_times() + 3
    assert not cells.any() and times[times < 295] == approx(wanted[wanted < 295], abs=0.01)


@pytest.mark.slow
def test_a_stored_network_goes_on_with_its_places():
    network, run = jn.load_network(TESTS / "samples/network-v2-places.npz")
    later = network.simulate(13.0, start=run.end, record_voltage={"cells": [0, 1]})
    assert later.voltage["cells"][:, -1] == approx([-59.626, -70.318], abs=1e-3)


def test_a_projection_refuses_places_that_do_not_fit():
    groups = {"in": net.Poisson(2), "cells": net.Population(CELL, 1)}
    for to, cause in (
        (["gaba_0", "gaba_1", "gaba_1"], "but it has 2 synapses"),
        (["gaba_0", "glutamate_1"], "Give each kind a projection"),
        (["gaba_0", "gaba_9"], "gaba_9"),
        ([0, 1], "Expected a synapse's name"),
    ):
        with pytest.raises(jn.InputError, match=cause):
            net.Network(groups, {"p": net.Projection("in", "cells", to, net.all_to_all())})


@pytest.mark.slow
def test_brian2_runs_its_export(alone, tmp_path):
    import runpy

    b2 = pytest.importorskip("brian2")
    b2.prefs.codegen.target = "numpy"
    kinds = ('gaba"""\\\n', "glutamate")
    currents = {name.replace("gaba", kinds[0]): part for name, part in CELL.currents.items()}
    places = dataclasses.replace(CELL.places, kinds=kinds[::-1])
    jn.export(
        dataclasses.replace(CELL, currents=currents, places=places), "brian2", tmp_path / "c.py"
    )
    exported = runpy.run_path(tmp_path / "c.py")
    numbers, times = np.array([(k, time) for k, row in enumerate(ROWS) for time in row[4]]).T
    source = b2.SpikeGeneratorGroup(len(ROWS), numbers.astype(int), times * b2.ms, dt=0.5 * b2.ms)
    group = exported["make_group"]()
    network = b2.Network(source, group, monitor := b2.SpikeMonitor(group, "spike_due"))
    for kind in kinds:
        own = [k for k, row in enumerate(ROWS) if kind.startswith(row[0])]
        _, sections, x, weights, _ = zip(*(ROWS[k] for k in own), strict=True)
        network.add(exported["connect"](source, group, kind, own, 0, sections, x, weights))
    network.run((DURATION + 3) * b2.ms, namespace={})
    wanted = alone.spike_times()
    assert np.asarray(monitor.spike_due / b2.ms)[: len(wanted)] == approx(wanted, abs=0.01)
    with pytest.raises(jn.InputError, match="only brian2 and nmodl"):
        jn.export(CELL, "nestml", tmp_path / "cell.nestml")
