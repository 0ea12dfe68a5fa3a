"""A network's first call, in a process with an empty cache of compiled code and in the next one.

python benchmarks/first_call.py [NAME=NETWORK.npz ...]

The time is for building or loading the network, compiling it and simulating one second. It leaves
out only the imports. Without arguments, it times networks with more and more types and projections.
"""

import json
import os
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np
from networks import REDUCED, dendritic_cell, net, projections
from results import save

import jaxneuron as jn


def types(count):
    """480 dendritic cells of so many types, each with its own tables, which all project to all."""
    rng, cell, populations = np.random.default_rng(0), dendritic_cell(), {}
    for k in range(count):
        tables = {
            n: x * rng.normal(1, 0.01, x.shape) for n, x in cell.parameters().items() if x.ndim
        }
        own = cell.with_parameters({n: x for n, x in tables.items() if "places" not in n})
        drive = net.PoissonInput(100, 10.0, 0.4, to=f"glutamate_{k % 4}")
        populations[f"type {k}"] = net.Population(own, 480 // count, drive)
    sites = [*cell.sites]
    links = {
        f"{a} to {b}": net.Projection(a, b, rng.choice(sites).item(), net.random(0.1), 0.3, 2.0)
        for a in populations
        for b in populations
    }
    return net.Network(populations, links)


def saved(path):
    return jn.load_network(path)[0]


def here(builder, argument):
    jax.devices()
    began, times = time.perf_counter(), []
    network = {"types": types, "saved": saved, "projections": projections}[builder](argument)
    for _ in range(4):
        jax.block_until_ready(network.simulate(1000.0))
        times.append(time.perf_counter() - began)
    sizes = [own.size for own in network.populations.values()]
    figures = {"cells": sum(sizes), "populations": len(sizes), "projections": len(network.wirings)}
    print(json.dumps(figures | {"first": times[0], "run": np.diff(times).min()}))


def measure(title, builder, argument):
    command = [sys.executable, __file__, "--here", json.dumps([builder, argument])]
    plain = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
    with tempfile.TemporaryDirectory() as cache:
        first, second = (
            json.loads(subprocess.check_output(command, env=plain | {"XDG_CACHE_HOME": cache}))
            for _ in range(2)
        )
    save("first_call", title, **first, second=second["first"])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        here(*json.loads(sys.argv[2]))
    elif sys.argv[1:]:
        for title, _, path in (word.partition("=") for word in sys.argv[1:]):
            measure(title, "saved", path)
    else:
        measure("A small copy of our own", "saved", str(REDUCED))
        for count in (2, 6, 12):
            measure(f"Dendritic cells of {count} types", "types", count)
        for count in (1, 6):
            measure(f"LIF cells in {count} population(s)", "projections", count)
