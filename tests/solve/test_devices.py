"""The same results on many devices and processes, and code that compiles for accelerators."""

import contextlib
import json
import os
import re
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pytest
from examples import delayed_network
from helpers import ROOT, TESTS

import jaxneuron as jn
from jaxneuron import network as net
from jaxneuron.calibrate.methods import widened
from jaxneuron.solve import grid
from jaxneuron.stepping.cell import SpikeBin
from jaxneuron.system.workers import Workers


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.1])
def test_a_batch_that_does_not_divide_evenly(dt):
    step = jn.Step(np.linspace(5.0, 20.0, 601))
    one, two = (
        jn.simulate(jn.Izhikevich(), step, 20.0, dt=dt, devices=jax.devices()[:n]) for n in (1, 2)
    )
    assert len(two.voltage.devices()) == 2
    np.testing.assert_allclose(one.spikes, two.spikes, atol=1e-9)


@pytest.mark.slow
def test_two_processes_give_the_one_process_result():
    script = TESTS / "distributed_script.py"
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    runs = [
        subprocess.Popen(
            [sys.executable, script, *arguments], stdout=subprocess.PIPE, env=environment
        )
        for arguments in ([], [address, "0"], [address, "1"])
    ]
    try:
        alone, *together = (
            json.loads(run.communicate(timeout=240)[0].splitlines()[-1]) for run in runs
        )
    finally:
        for run in runs:
            run.kill()
    assert [result["saved"] for result in (alone, *together)] == [3, 3, 0]
    for result in together:
        assert (alone["devices"], result["devices"]) == (1, 2)
        for key in ("batch", "network", "fit"):
            np.testing.assert_allclose(result[key], alone[key], rtol=1e-4)


def fit_step(points):
    from jaxneuron.calibrate.optimisers import levenberg_marquardt
    from jaxneuron.calibrate.search import descent_step
    from jaxneuron.calibrate.space import Space

    sweep = jn.Sweep(0.1, np.full(500, 10.0), spikes=np.array([4.0, 25.0]))
    space = Space.of(jn.Izhikevich(), {"a": jn.Range(0.01, 0.1), "d": jn.Range(1.0, 9.0)})
    optimiser = levenberg_marquardt()
    state = jax.vmap(optimiser.init)(points)
    return descent_step(
        jn.calibrate.Anchored().loss(space, [sweep], 2.0),
        space,
        optimiser,
        points,
        state,
        1.0,
        None,
    )[0]


def network_run(weights):
    network = eqx.tree_at(lambda n: n.weights["links"], delayed_network(), weights.ravel()[:5])
    return network.simulate(1.0, throw=False).spikes["c"].times


def simulation(levels, name="izhikevich", **options):
    return jn.simulate(jn.model(name), jn.Step(levels), 5.0, throw=False, **options).voltage


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """Return a function after which jaxneuron takes an accelerator's branches, on this CPU."""

    def switch():
        jax.clear_caches()
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")

    yield switch
    jax.clear_caches()


def test_an_accelerator_s_own_programs_are_exported_for_gpus_and_tpus(as_on_an_accelerator):
    as_on_an_accelerator()
    fixed, of_map = partial(simulation, dt=0.1), partial(simulation, name="rulkov")
    for function in (simulation, fixed, of_map, fit_step, network_run):
        with jax.enable_x64(False):
            export = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])
            program = export(np.full((4, 2), 0.5, np.float32)).mlir_module()
        # Only a CPU's fixed steps branch, to skip those without a spike.
        assert function is not fixed or "stablehlo.case" not in program
        assert "stablehlo.while" in program and "f64" not in program


@pytest.mark.slow
def test_an_accelerator_s_branches_give_the_usual_spikes(as_on_an_accelerator):
    def spikes():
        options = {"duration": 30.0, "max_spikes": 100}
        cells = jn.simulate(
            jn.Izhikevich(), jn.Step([8.0, 30.0]), dt=0.25, **options, sample_every=7.5
        )
        maps = jn.simulate(jn.Rulkov(), jn.Step([0.1, 0.4]), sample_every=1.0, **options)
        sources = net.Poisson(900, 400.0)
        link = net.Projection("in", "out", jn.synapses.VoltageJump(), net.all_to_all(), 0.01, 0.2)
        network = net.Network({"in": sources, "out": net.Population(jn.LIF(), 5000)}, {"l": link})
        return cells.spikes, maps.spikes, network.simulate(12.0).spikes["out"].times

    usual = spikes()
    as_on_an_accelerator()
    for ours, wanted in zip(spikes(), usual, strict=True):
        assert np.isfinite(wanted).sum() > 4
        np.testing.assert_allclose(ours, wanted, atol=1e-9)


def test_an_accelerator_delivers_all_spikes_of_cells_at_their_highest_rate(as_on_an_accelerator):
    """It makes room for only as many spikes in an epoch as the refractory time allows."""

    def received():
        source = net.Population(jn.LIF(refractory=0.95), 3, jn.Step(1e6))
        link = net.Projection("in", "out", jn.synapses.VoltageJump(), net.all_to_all(), 0.01, 2.0)
        network = net.Network(
            {"in": source, "out": net.Population(jn.Izhikevich(), 2)}, {"l": link}
        )
        return network.simulate(40.0, record_voltage={"out": [0]}, max_spikes=200).voltage["out"]

    usual = received()
    as_on_an_accelerator()
    np.testing.assert_allclose(received(), usual)


@pytest.mark.slow
def test_a_second_process_compiles_nothing_unless_the_user_has_said_otherwise(tmp_path):
    program = (
        "import jax, jaxneuron as jn; seen = []\n"
        "jax.monitoring.register_event_listener(lambda event, **_: seen.append(event))\n"
        "cells = jn.network.Population(jn.LIF(), 3, jn.Step(600.0))\n"
        "jn.network.Network({'all': cells}).simulate(50.0)\n"
        "print(seen.count('/jax/compilation_cache/cache_hits'))"
    )
    plain = {name: value for name, value in os.environ.items() if "_CACHE" not in name}

    def hits(**settings):
        settings = plain | {"XDG_CACHE_HOME": str(tmp_path / "cache")} | settings
        return int(subprocess.check_output([sys.executable, "-c", program], env=settings))

    assert hits(JAX_ENABLE_COMPILATION_CACHE="false") == 0
    assert hits(JAX_COMPILATION_CACHE_DIR=str(tmp_path / "own")) == 0
    assert not (tmp_path / "cache").exists()
    assert hits() == 0 and hits() > 0


def test_every_product_in_a_learned_model_s_gradient_asks_for_full_precision():
    def total(cell):
        return jn.simulate(cell, jn.Step(100.0), 2.0, throw=False).voltage.sum()

    scheme = jn.channels.from_transitions(1.0, 0.0, {("a", "b"): (1, 2), ("b", "c"): (1, 2)}, "c")
    cell = jn.model("gif:learned").with_currents(markov=scheme).without_noise()
    products = re.findall(r"dot_general.*", jax.jit(jax.grad(total)).lower(cell).as_text())
    assert len(products) > 20 and all("HIGHEST" in product for product in products)


@pytest.mark.slow
def test_compiled_for_an_h100_a_run_launches_few_kernels_and_never_waits():
    if not any(Path(os.environ.get("JAXNEURON_CUDA_WHEELS", "absent")).glob("jax_plugins")):
        pytest.skip("needs XLA's GPU compiler; benchmarks/launches.py says how to install it")
    script = ROOT / "benchmarks/launches.py"
    found = json.loads(subprocess.check_output([sys.executable, script]))
    assert not any(case["waits"] for case in found.values())
    for name, most in (("hodgkin-huxley", 35), ("izhikevich", 15), ("rulkov", 15)):
        assert 0 < found[name]["launches"] <= most


def test_a_worker_leaves_any_accelerator_to_its_parent(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "tpu")
    with contextlib.closing(Workers(os.getenv, 1)) as workers:
        assert dict(workers.results(["JAX_PLATFORMS"])) == {0: "cpu"}


def test_a_search_is_as_wide_as_an_accelerator_s_cores_and_memory_allow():
    def device(platform, gigabytes, **known):
        memory = {"bytes_limit": gigabytes * 1e9}
        return SimpleNamespace(platform=platform, memory_stats=lambda: memory, **known)

    def width(*devices):
        effort = widened(jn.Effort(screened=2000, starts=32), devices, 25_000.0)
        return effort.screened, effort.starts

    assert width(*jax.devices()) == width(device("gpu", 1, core_count=128)) == (2000, 32)
    assert width(device("gpu", 60, core_count=128)) == (8000, 128)
    assert width(device("gpu", 7, core_count=128)) == (4000, 64)
    assert width(*[device("tpu", 16)] * 8) == (16_000, 256)


@pytest.mark.parametrize("is_cpu", [True, False])
def test_the_spike_log_keeps_the_same_spikes_on_any_device(is_cpu, monkeypatch):
    monkeypatch.setattr(grid, "on_cpu", lambda: is_cpu)
    log = grid.SpikeLog.empty(after=1.0, until=8.0, room=5)
    for times in [(0.5,), (), (2.0, 2.5), (4.0,), (), (7.0,), (9.0,)]:
        spikes = SpikeBin.empty()
        for time in times:
            spikes = spikes.add(True, time)
        log = log.taking(spikes)
    log = log.completed(SpikeBin.empty())
    assert log.times.tolist() == [2.0, 2.5, 4.0, 7.0, np.inf]
    assert (log.total, float(log.shortest_interval)) == (4, pytest.approx(0.5))
