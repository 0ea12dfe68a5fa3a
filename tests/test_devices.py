"""The same results on many devices and processes, and code that compiles for accelerators."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pytest
from test_network import delayed_network

import jaxneuron as jn
from jaxneuron.calibrate.effort import widened
from jaxneuron.solve import spike_log
from jaxneuron.stepping.cell import SpikeBin
from jaxneuron.stepping.choose import stepper_for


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
    script = Path(__file__).with_name("distributed_script.py")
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
    for result in together:
        assert (alone["devices"], result["devices"]) == (1, 2)
        for key in ("batch", "network", "fit"):
            np.testing.assert_allclose(result[key], alone[key], rtol=1e-4)


def fit_step(points):
    from jaxneuron.calibrate.evaluation import descent_step
    from jaxneuron.calibrate.objectives.anchored import AnchoredObjective
    from jaxneuron.calibrate.optimisers import levenberg_marquardt
    from jaxneuron.calibrate.space import Space

    sweep = jn.Sweep(0.1, np.full(500, 10.0), spikes=np.array([4.0, 25.0]))
    space = Space.of(jn.Izhikevich(), {"a": jn.Range(0.01, 0.1), "d": jn.Range(1.0, 9.0)})
    optimiser = levenberg_marquardt()
    state = jax.vmap(optimiser.init)(points)
    return descent_step(
        AnchoredObjective.of(stepper_for(jn.Izhikevich(), reversible=False), [sweep], 0.1, 2.0),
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


def simulation(levels, **options):
    return jn.simulate(
        jn.model("hodgkin-huxley"), jn.Step(levels), 5.0, throw=False, **options
    ).voltage


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    "function", [simulation, lambda x: simulation(x, dt=0.025), fit_step, network_run]
)
def test_exports_for_accelerators(function, platform):
    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(function), platforms=[platform])(
            np.full((4, 2), 0.5, np.float32)
        )
    assert exported.platforms == (platform,)
    assert "stablehlo.while" in exported.mlir_module()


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
    monkeypatch.setattr(spike_log, "on_cpu", lambda: is_cpu)
    log = spike_log.SpikeLog.empty(after=1.0, until=8.0, room=5)
    for times in [(0.5,), (), (2.0, 2.5), (4.0,), (), (7.0,), (9.0,)]:
        spikes = SpikeBin.empty()
        for time in times:
            spikes = spikes.add(True, time)
        log = log.taking(spikes)
    log = log.completed(SpikeBin.empty())
    assert log.times.tolist() == [2.0, 2.5, 4.0, 7.0, np.inf]
    assert (log.total, log.shortest_interval) == (4, 0.5)
