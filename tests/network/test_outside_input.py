"""Generators, Poisson input onto a cell's own synapses, and saved networks on the command line."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers import approx

import jaxneuron as jn
from jaxneuron.cli import main

net, synapses = jn.network, jn.synapses
COUNTER = jn.LIF(g_leak=1e-9, v_rest=0.0, v_threshold=1e9, v_reset=0.0)


def test_a_generator_fires_as_a_netstim_does():
    noise, number = np.repeat([0.0, 0.4, 1.0, 1.0], 50), np.repeat([np.inf] * 3 + [7], 50)
    generator = net.SpikeGenerator(200, 20.0, 30.0, number, noise)
    drawn = generator.drawn(10_000.0, 1)
    trains = [drawn.times[(drawn.cells == k) & np.isfinite(drawn.times)] for k in range(200)]
    assert trains[0] == approx(np.arange(30.0, 10_000.0, 20.0))
    for first, share in ((50, 0.4), (100, 1.0)):
        intervals = np.concatenate([np.diff(own) for own in trains[first : first + 50]])
        assert [intervals.mean(), intervals.std()] == approx([20.0, 20 * share], rel=0.03)
        assert intervals.min() >= 20 * (1 - share) - 1e-9
    assert {len(own) for own in trains[150:]} == {7}
    shorter = generator.drawn(1500.0, 1).times
    assert np.sort(shorter[np.isfinite(shorter)]) == approx(
        np.sort(drawn.times[drawn.times < 1500])
    )
    assert not np.array_equal(generator.drawn(1500.0, 2).times, shorter)
    with pytest.raises(jn.InputError, match="noise from 0 to 1"):
        net.SpikeGenerator(1, 5.0, noise=2.0)
    with pytest.raises(jn.InputError, match="cannot be traced"):
        jax.vmap(lambda seed: net.Network({"in": generator}).simulate(5.0, seed=seed))(np.arange(2))


def test_spikes_in_one_step_all_arrive_and_all_have_a_gradient():
    source = net.SpikeSource(2, [0] * 90 + [1], [*np.linspace(2.1, 2.9, 90), 2.5])
    link = net.Projection("in", "cell", synapses.VoltageJump(), net.all_to_all(), [1.0, 100.0])
    network = net.Network({"in": source, "cell": net.Population(COUNTER, 1)}, {"p": link})

    def last(weights):
        run = network.with_weights(p=weights).simulate(7.0, dt=1.0, record_voltage={"cell": [0]})
        return run.voltage["cell"][0, -1]

    assert last(np.array([1.0, 100.0])) == approx(190.0)
    assert jax.grad(last)(np.array([1.0, 100.0])) == approx([90.0, 1.0])


def test_a_depressing_synapse_takes_two_spikes_of_one_step_in_turn():
    def charge(times):
        synapse = synapses.TsodyksMarkramCurrent(use=0.5, tau_recovery=1e9)
        link = net.Projection("in", "cell", synapse, net.all_to_all(), 100.0)
        groups = {
            "in": net.SpikeSource(1, [0] * len(times), times),
            "cell": net.Population(COUNTER, 1),
        }
        run = net.Network(groups, {"p": link}).simulate(100.0, dt=1.0, record_voltage={"cell": [0]})
        return run.voltage["cell"][0, -1]

    assert charge([2.2, 2.6]) == approx(1.5 * charge([2.2, np.inf]), rel=1e-3)
    with pytest.raises(jn.InputError, match="too fast for plastic synapses"):
        charge(np.linspace(2.1, 2.9, 9))


def test_poisson_inputs_of_one_train_bring_the_same_spikes_to_a_cell_s_own_synapses():
    cell = COUNTER.with_currents(**dict.fromkeys("abc", synapses.ExponentialCurrent()))
    a, b, c = (
        net.PoissonInput(2, 300.0, 1.0, to=x, train=k)
        for x, k in zip("abc", (0, 0, 1), strict=True)
    )
    record = {"cells": {f"{name}.current": slice(None) for name in "abc"}}
    network = net.Network({"cells": net.Population(cell, 20, a + b + c)})
    a, b, c = network.simulate(500.0, dt=0.5, record=record).recorded["cells"].values()
    assert (
        np.array_equal(a, b)
        and abs(np.corrcoef(a[:, 100:].ravel(), c[:, 100:].ravel())[0, 1]) < 0.1
    )
    assert np.mean(a) == approx(0.6 * cell.currents["a"].tau, rel=0.1)
    with pytest.raises(jn.InputError, match="'d'"):
        net.Population(cell, 1, net.PoissonInput(1, 1.0, 1.0, to="d"))


def test_a_saved_network_runs_from_the_command_line_and_writes_sonata(tmp_path, capsys):
    h5py = pytest.importorskip("h5py")
    sample = Path(__file__).parents[1] / "samples/network-v2-generators.npz"
    command, out = ["simulate", str(sample), "--json"], tmp_path / "spikes.h5"
    assert main([*command, "--duration", "200", "--seed", "3", "--out", str(out)]) == 0
    told = json.loads(capsys.readouterr().out)["populations"]
    cells, times = jn.load_network(sample)[0].simulate(200.0, seed=3).spikes["cells"].events()
    with h5py.File(out) as file:
        assert file.attrs["magic"] == 0x0A7A and file["spikes/cells"].attrs["sorting"] == 2
        assert file["spikes/clock/timestamps"][:] == approx([5.0, 55.0, 105.0, 155.0])
        written = file["spikes/cells/node_ids"][:], file["spikes/cells/timestamps"][:]
    assert told["cells"]["spikes"] == len(times) > 10 and np.all(np.diff(written[1]) >= 0)
    assert sorted(zip(*written, strict=True)) == sorted(zip(cells, times, strict=True))

    (tmp_path / "config.json").write_text('{"networks": {"nodes": []}}')
    (tmp_path / "net.nml").write_text("<neuroml><network><projection/></network></neuroml>")
    for arguments, cause in (
        ([*command, "--duration", "301"], "known only up to 300 ms"),
        ([*command, "--step", "100"], "carries its own input"),
        ([*command, "--out", str(tmp_path / "spikes.csv")], "as .h5"),
        *(
            ([verb, str(tmp_path / name)], "BioSimulator.from_config")
            for verb in ("reduce", "simulate")
            for name in ("config.json", "net.nml", "spikes.h5")
        ),
    ):
        assert main(arguments) == 2 and cause in capsys.readouterr().err, arguments
