"""Network speed: COBAHH beside Brian2, and lattices of Rulkov maps. Other scripts use its networks.

python benchmarks/networks.py cobahh [--rates]
python benchmarks/networks.py lattice SIDE [--picture FILE]
"""

import argparse
import json
import resource
import subprocess
import time
from pathlib import Path

import jax
import numpy as np
from environments import python_with
from peers import PACKAGES
from results import save

import jaxneuron as jn

jax.config.update("jax_num_cpu_devices", 2)
net = jn.network
# What `jaxneuron reduce tests/reduction/networks.py:balanced` makes.
REDUCED = Path(__file__).resolve().with_name("reduced.npz")
DENDRITIC = Path(__file__).resolve().parents[1] / "tests/samples/model-v2-dendritic.json"


def cobahh(seed=0):
    """Brette et al. (2007). Excitatory and inhibitory cells are one population of 4,000."""
    rng = np.random.default_rng(seed)
    cell = jn.model("traub").with_currents(
        excitation=jn.synapses.ExponentialConductance(5.0, 0.0),
        inhibition=jn.synapses.ExponentialConductance(10.0, -80.0),
    )
    start = {
        "v": -65 + 5 * rng.standard_normal(4000),
        "excitation": {"g": 40 + 15 * rng.standard_normal(4000)},
        "inhibition": {"g": 200 + 120 * rng.standard_normal(4000)},
    }
    sources, targets = np.nonzero(rng.random((4000, 4000)) < 0.02)
    projections = {
        name: net.Projection("all", "all", name, net.edges(sources[own], targets[own]), weight)
        for name, own, weight in (
            ("excitation", sources < 3200, 6.0),
            ("inhibition", sources >= 3200, 67.0),
        )
    }
    cells = net.Population(cell.with_parameters(refractory=3.0), 4000, initial_state=start)
    return net.Network({"all": cells}, projections)


def lattice(side):
    """Regular-spiking maps, a few of which fire on their own, under fast-spiking inhibition."""
    rng = np.random.default_rng(0)
    sigma = np.where(rng.random(side**2) < 0.001, 0.095, 0.06 + 0.02 * rng.random(side**2))
    cells = net.Population(
        jn.model("rulkov:rs").with_parameters(sigma=sigma), side**2, initial_state={"v": -0.92}
    )
    excite, inhibit = jn.synapses.RulkovSynapse(), jn.synapses.RulkovSynapse(0.96, -1.1)
    return net.Network(
        {"rs": cells, "fs": net.Population(jn.model("rulkov:fs"), (side // 2) ** 2)},
        {
            "rs-rs": net.Projection("rs", "rs", excite, net.lattice(2), 0.12),
            "rs-fs": net.Projection("rs", "fs", excite, net.lattice(2), 0.15),
            "fs-rs": net.Projection("fs", "rs", inhibit, net.lattice(1.5), 0.05),
        },
    )


def projections(count):
    """6,000 cells with 600 inputs each, as `count` populations that each project to all."""
    size, synapse = 6000 // count, jn.synapses.ExponentialCurrent()
    populations = {
        f"p{k}": net.Population(jn.LIF(), size, jn.OUNoise(200.0 + k, 100.0)) for k in range(count)
    }
    links = {
        f"{a} to {b}": net.Projection(a, b, synapse, net.random(0.1), net.Normal(-1.0, 5.0), 1.5)
        for a in populations
        for b in populations
    }
    return net.Network(populations, links)


def dendritic_cell():
    """A fit to a small tree: three nodes, with AMPA, NMDA and GABA, here without depression."""
    cell, plain = jn.load(DENDRITIC), jn.synapses.CompoundSynapse
    return cell.with_currents(**{n: plain(cell.currents[n].receptors) for n in cell.sites})


def dendritic(cells, inputs=100):
    """Fitted dendritic cells, each with a Poisson drive and `inputs` synapses over its nodes."""
    cell, projections = dendritic_cell(), {}
    for name in cell.sites:
        source = (
            "cells",
            slice(None, 4 * cells // 5) if "glutamate" in name else slice(4 * cells // 5, None),
        )
        rule = net.fixed_indegree(round(inputs / len(cell.sites)))
        projections[name] = net.Projection(source, "cells", name, rule, 0.3, 2.0)
    drive = net.PoissonInput(100, 10.0, 0.4, to="glutamate_1")
    return net.Network({"cells": net.Population(cell, cells, drive)}, projections)


def reduced():
    return jn.load_network(REDUCED)[0]


def timed(network, duration, **options):
    for _ in range(2):
        began = time.perf_counter()
        activity = jax.block_until_ready(network.simulate(duration, **options))
    return activity, time.perf_counter() - began


def brian2(dt, seed, spike_rule="level"):
    script = Path(__file__).resolve().with_name("peers") / "cobahh_brian2.py"
    command = [python_with("peers", PACKAGES), script, str(dt), str(seed), spike_rule]
    output = subprocess.check_output(command)
    return json.loads(output.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("which", choices=["cobahh", "lattice"])
    parser.add_argument("side", type=int, nargs="?", default=256)
    parser.add_argument("--rates", action="store_true", help="compare rates at 0.01 ms, 3 networks")
    parser.add_argument("--picture")
    options = parser.parse_args()
    if options.which == "lattice":
        network = lattice(options.side)
        activity, seconds = timed(network, 1000.0)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        row = f"A lattice of {options.side**2:,} Rulkov cells"
        save("other_networks", row, run=seconds, memory=memory)
        _, seconds = timed(network, 1000.0, dt=activity.end.dt / 2)
        save("other_networks", f"{row}, in steps of half their period", run=seconds)
        if options.picture:
            activity.spikes["rs"].plot_snapshots([300, 500, 700, 950]).savefig(options.picture)
    elif options.rates:
        for seed in range(3):
            rate = cobahh(seed).simulate(1000.0, dt=0.01).spikes["all"].mean_rate()
            theirs = ", ".join(
                f"{brian2(0.01, seed, rule)['rate']:.1f} Hz by {rule}"
                for rule in ("level", "crossing")
            )
            print(f"network {seed}: {rate:.1f} Hz; Brian2 {theirs}", flush=True)
    else:
        save("other_networks", "COBAHH in Brian2", run=brian2(0.1, 0)["seconds"])
        for precision in (32, 64):
            with jax.enable_x64(precision == 64):
                _, seconds = timed(cobahh(), 1000.0, dt=0.1)
            save("other_networks", f"COBAHH in float{precision}", run=seconds)


if __name__ == "__main__":
    main()
