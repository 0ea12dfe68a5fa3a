"""Compile our programs for an H100, with no GPU, and count what their loops would launch.

    pip install --no-deps --target DIR "jax-cuda12-pjrt<=JAXLIB_VERSION" nvidia-cuda-nvcc-cu12
    JAXNEURON_CUDA_WHEELS=DIR python benchmarks/launches.py [CASE ...] [--save]

It prints JSON: for each case, the kernels launched and the times that the host waits for the
device, per simulated ms. What happens once in a run is left out, and a loop of unknown length
counts as one pass. Nothing is run. This uses private parts of jaxlib.
"""

import collections
import json
import os
import re
import sys
from pathlib import Path

import jax
import networks
import numpy as np
from jaxlib import xla_client
from results import save

import jaxneuron as jn

ROOT, CELLS, DURATION = Path(__file__).resolve().parents[1], 4096, 120.0
sys.path.insert(0, str(ROOT / "gallery"))
# NVIDIA's figures for an H100 SXM, under the names that XLA gives them.
LIMITS = {
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 79 * 2**30,
    "memory_bandwidth": 3_352 * 10**9,
    **{f"thread_dim_limit_{a}": n for a, n in zip("xyz", (1024, 1024, 64), strict=True)},
    **{f"block_dim_limit_{a}": n for a, n in zip("xyz", (2**31 - 1, 65535, 65535), strict=True)},
}
KERNELS = ("fusion", "custom-call", "copy", "copy-start", "async-start", "sort")


def absent_h100():
    """Return a device that can be compiled for, and make jaxneuron take it for the default."""
    wheels = Path(os.environ["JAXNEURON_CUDA_WHEELS"])
    os.environ["XLA_FLAGS"] = (
        f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={wheels / 'nvidia/cuda_nvcc'}"
    )
    (library,) = wheels.glob("jax_plugins/*/xla_cuda_plugin.so")
    plugin = xla_client.load_pjrt_plugin_dynamically("cuda", str(library))
    xla_client.initialize_pjrt_plugin("cuda")
    limits = " ".join(f"{name}: {value}" for name, value in LIMITS.items())
    description = (
        f"gpu_device_info {{ {limits} cuda_compute_capability {{ major: 9 }} }} "
        'platform_name: "CUDA" runtime_version { major: 12 minor: 9 }'
    )
    topology = xla_client.make_c_api_device_topology(
        plugin, "absent", target_config=description, topology="1x1x1"
    )
    jax.config.update("jax_enable_compilation_cache", False)
    jax.default_backend = lambda: "gpu"
    return topology._make_compile_only_devices()[0]


def counted(program):
    """Return the launches and waits within the loops of known length of an HLO program."""
    computations, lines = {}, []
    for line in program.splitlines():
        if heading := re.match(r"(ENTRY )?%?([\w.-]+) \(", line):
            lines = computations["entry" if heading[1] else heading[2]] = []
        else:
            lines.append(line)

    def within(name, passes):
        total = collections.Counter()
        for line in computations[name]:
            kind = re.search(r"[)\]}] ([a-z-]+)\(", line)
            inner = re.search(r"(?:body|to_apply)=%?([\w.-]+)", line)
            trips = re.search(r"known_trip_count\W+n\W+(\d+)", line)
            weight = passes if passes > 1 else 0
            match kind and kind[1]:
                case "while" if trips:
                    total += within(inner[1], passes * int(trips[1]))
                case "while":
                    total += within(inner[1], passes) + collections.Counter(waits=weight)
                case "call":
                    total += within(inner[1], passes)
                case "conditional":
                    total["waits"] += weight
                case operation if operation in KERNELS:
                    total["launches"] += weight
        return total

    return within("entry", 1)


def batch(cell, dt=None):
    def run(levels):
        trace = jn.simulate(cell, jn.Step(levels), DURATION, dt=dt, sample_every=1.0, throw=False)
        return trace.voltage, trace.spikes

    return run


def gradient(levels):
    return jax.grad(lambda x: batch(jn.model("izhikevich"), 0.1)(x)[0].sum())(levels)


def fit_step(levels):
    sweep = jn.Sweep(0.1, np.full(1200, 10.0), spikes=np.arange(4.0, DURATION, 9.0))
    loss = jn.loss_function("anchored", jn.Izhikevich(), jn.Recording([sweep]))
    return jax.vmap(jax.jacfwd(lambda d: loss(jn.Izhikevich(d=d))))(levels)


def brunel(levels):
    from brunel_2000 import build

    network = build().with_weights(EE=levels[0])
    return network.simulate(DURATION, throw=False).spikes["E"].times


def dendritic(levels):
    cell = networks.dendritic_cell()
    spikes = [jn.SpikeTrain(np.arange(1.0, DURATION, 3.0), 2.0, to=site) for site in cell.sites]
    return jn.simulate(
        cell, jn.Step(levels) + sum(spikes), DURATION, sample_every=1.0, throw=False
    ).spikes


def reduced(levels):
    network = networks.reduced()
    name, weights = next(iter(network.weights.items()))
    network = network.with_weights(**{name: levels[0] * weights})
    return network.simulate(DURATION, throw=False).spikes["E"].times


CASES = {
    "hodgkin-huxley": batch(jn.model("hodgkin-huxley"), 0.025),
    "izhikevich": batch(jn.model("izhikevich"), 0.1),
    "rulkov": batch(jn.model("rulkov")),
    "learned-map": batch(jn.load(ROOT / "fits/auto-to-wang-buzsaki/model.json")),
    "dendritic": dendritic,
    "gif": batch(jn.model("gif")),
    "gradient": gradient,
    "fit": fit_step,
    "brunel": brunel,
    "reduced": reduced,
}

if __name__ == "__main__":
    place, found = (
        jax.sharding.NamedSharding(jax.sharding.Mesh([absent_h100()], "one"), jax.P()),
        {},
    )
    for name in [word for word in sys.argv[1:] if word != "--save"] or CASES:
        levels = jax.ShapeDtypeStruct((CELLS,), np.float32, sharding=place)
        counts = counted(jax.jit(CASES[name]).lower(levels).compile().as_text())
        found[name] = {key: round(counts[key] / DURATION, 2) for key in ("launches", "waits")}
        if "--save" in sys.argv:
            save("launches", name, **found[name])
    print(json.dumps(found))
