"""Populations that are stepped as one, and the engine's other savings, change no result."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from helpers import TESTS, approx

import jaxneuron as jn
from jaxneuron import network as net
from jaxneuron.network.engine import layout

TIMES = np.sort(np.random.default_rng(0).uniform(0, 100, 150))


@functools.cache
def fitted():
    cell = jn.load(TESTS / "samples/model-v2-dendritic.json")
    plain = {
        name: jn.synapses.CompoundSynapse(cell.currents[name].receptors) for name in cell.sites
    }
    return cell.with_currents(**plain)


def of_type(number, sites):
    """The stored cell with tables of its own, and only these synapses."""
    rng, cell = np.random.default_rng(number), fitted()
    cell = cell.with_currents(**dict.fromkeys(cell.sites.keys() - set(sites)))
    names = "linear", "hinge_outputs", "dendrites.gate_outputs"
    tables = {name: cell.parameters()[name] for name in names}
    return cell.with_parameters({n: x * rng.normal(1, 0.05, x.shape) for n, x in tables.items()})


def without_nodes(cell):
    places = dataclasses.replace(cell.places, nodes=0 * cell.places.nodes)
    return dataclasses.replace(cell, nodes=0, dendrites=None, places=places)


def mixed():
    """Cells that differ in nodes, synapses and inputs, each with its sites and its current."""
    point = without_nodes(of_type(2, ["glutamate_0"]))
    return {
        "a": (of_type(0, ["glutamate_1", "glutamate_3"]), ["glutamate_1", "glutamate_3"], None),
        "b": (of_type(1, ["glutamate_0", "gaba_2"]), ["gaba_2", "glutamate_0"], jn.Step(500.0, 20)),
        # It has no rest, and so starts differently from a cell with nodes.
        "c": (point.with_parameters(offset=3.0), ["glutamate_0"], jn.Sine(200.0, 30.0)),
    }


def network_of(types, sizes):
    groups = {"in": net.SpikeSource(1, np.zeros(len(TIMES), int), TIMES)}
    links = {}
    for (name, (cell, sites, current)), size in zip(types.items(), sizes, strict=True):
        groups[name] = net.Population(cell, size, current)
        rule = net.edges(np.zeros(size * len(sites), int), np.repeat(range(size), len(sites)))
        links[name] = net.Projection("in", name, sites * size, rule, 6.0, 3.0)
    return net.Network(groups, links)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [(1, 2, 1), (90, 31, 64)], ids=["no tiles", "tiles"])
def test_merged_types_fire_as_each_does_alone_and_go_on_from_a_file(sizes, tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "_BLOCK", 32)
    network, last = network_of(mixed(), sizes), {"a": [-1 % sizes[0]], "b": [0], "c": [0]}
    options = {"record_voltage": last, "record": {"b": {"gaba_2.conductance": [0]}}}
    first = network.simulate(50.0, **options)
    jn.save_network(network, tmp_path / "half.npz", first)
    network, stored = jn.load_network(tmp_path / "half.npz")
    second = network.simulate(50.0, start=stored.end, **options)
    assert {"b to gaba_2", "a to glutamate_3"} < stored.end.in_flight.keys()
    for (name, (cell, sites, current)), size in zip(mixed().items(), sizes, strict=True):
        trains = sum(jn.SpikeTrain(TIMES + 3.0, 6.0, to=site) for site in sites)
        record = ["gaba_2.conductance"] if name == "b" else []
        alone = jn.simulate(
            cell, trains + (current or jn.Step(0.0)), 100.0, sample_every=1.0, record=record
        )
        (wanted,) = [np.asarray(alone.spikes)[np.isfinite(alone.spikes)]]
        halves = zip(first.spikes[name].trains(), second.spikes[name].trains(), strict=True)
        assert len(wanted) > 1 and np.array([np.r_[own] for own in halves]) == approx(
            [wanted] * size
        )
        assert first.end.cells[name].state.keys() == cell.initial_state().keys()
        if record:
            assert second.recorded[name][record[0]][0] == approx(alone.recorded[record[0]][50:])


def test_the_program_does_not_grow_with_types_or_projections():
    def operations(count):
        sites = [f"{kind}_{node}" for node in range(4) for kind in ("glutamate", "gaba")]
        groups = {
            f"type {k}": net.Population(
                of_type(k, sites[k % 2 :: 2]), 16, net.PoissonInput(9, 5.0, 1.0, to=sites[k % 2])
            )
            for k in range(count)
        }
        links = {
            f"{a} {b}": net.Projection(a, b, sites[k % 2], net.random(0.5), 1.0, 2.0)
            for a in groups
            for k, b in enumerate(groups)
        }
        network = net.Network(groups, links)
        program = str(jax.make_jaxpr(lambda: network.simulate(4.0, throw=False).status)())
        return program.count(" = mul "), program.count(" = scatter-add")

    assert operations(2) == operations(5)


def test_a_user_s_synapse_is_never_lent_to_another_population():
    class Tonic(jn.synapses.ExponentialCurrent):
        def current(self, state, v, signals):
            return state["current"] + 100.0

    groups = {
        "a": net.Population(jn.LIF(currents={"tonic": Tonic()}), 1),
        "b": net.Population(jn.LIF(), 1),
    }
    voltage = net.Network(groups).simulate(5.0, record_voltage={"a": [0], "b": [0]}).voltage
    assert np.ptp(voltage["a"]) > 1 and np.ptp(voltage["b"]) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0.2475, 0.1])
def test_maps_that_share_a_clock_run_as_maps_with_their_own_do(dt):
    def halves(time_scale, devices):
        cells = jn.Rulkov(sigma=np.linspace(0.1, 0.4, 6), time_scale=time_scale)
        link = net.Projection(
            "all", "all", jn.synapses.ExponentialCurrent(), net.chain(2), 0.02, 0.3
        )
        network = net.Network({"all": net.Population(cells, 6)}, {"link": link})
        options = {"dt": dt, "record_voltage": {"all": slice(5)}, "devices": devices}
        first = network.simulate(401 * dt, **options)
        second = network.simulate(401 * dt, start=first.end, **options)
        return second.voltage["all"], second.spikes["all"].times[:8]

    # Periods that differ by less than any rounding matters still give each cell a clock.
    apart = functools.partial(halves, 1 + 1e-14 * np.arange(6), jax.devices()[:1])
    for ours, wanted in zip(halves(1.0, jax.devices()), apart(), strict=True):
        assert np.isfinite(wanted).all() and ours == approx(wanted, abs=1e-6)


def test_a_gradient_passes_maps_that_share_a_clock():
    @jax.jit
    def last(level):
        network = net.Network({"all": net.Population(jn.Rulkov(), 2, jn.Step(level))})
        return network.simulate(9.0, dt=0.1, record_voltage={"all": [0]}).voltage["all"][0, -1]

    slope = (last(0.01 + 1e-6) - last(0.01 - 1e-6)) / 2e-6
    assert abs(slope) > 0.01 and jax.grad(last)(0.01) == approx(slope, rel=1e-5)
