"""A balanced network of detailed cells, and the same network of their stored fits, untuned.

python benchmarks/copies.py [MODEL ...]
"""

import sys
import time
from pathlib import Path

import numpy as np

import jaxneuron as jn

net, synapses = jn.network, jn.synapses
FITS = Path(__file__).resolve().parents[1] / "fits"
DURATION, SETTLING, SEEDS = 3000.0, 500.0, 3


def balanced(cell, seed):
    """800 excitatory and 200 inhibitory cells. Each hears a tenth of them, and 80 others."""
    ampa, gaba = (
        synapses.ExponentialConductance(3.0, 0.0),
        synapses.ExponentialConductance(8.0, -80.0),
    )
    cells = net.Population(cell, 1000, net.PoissonInput(80, 10.0, 0.8, ampa))
    delays = net.Uniform(1.0, 3.0)
    projections = {
        "E": net.Projection(("c", slice(800)), "c", ampa, net.fixed_indegree(80), 0.3, delays),
        "I": net.Projection(
            ("c", slice(800, 1000)), "c", gaba, net.fixed_indegree(20), 4.0, delays
        ),
    }
    return net.Network({"c": cells}, projections, seed)


def measure(cell, dt):
    """Rate, irregularity, synchrony and the least time, over the seeds."""
    rows, seconds = [], []
    for seed in range(SEEDS):
        network = balanced(cell, seed)
        network.simulate(DURATION, dt=dt)
        began = time.perf_counter()
        spikes = network.simulate(DURATION, dt=dt).spikes["c"]
        seconds.append(time.perf_counter() - began)
        centres, rate = spikes.population_rate(5.0)
        counts = rate[centres > SETTLING] * spikes.size * 5e-3
        # The Fano factor of all cells' counts together is 1 if they fire independently.
        rows.append(
            [
                spikes.mean_rate(SETTLING),
                spikes.irregularity(SETTLING),
                counts.var() / counts.mean(),
            ]
        )
    return *np.mean(rows, axis=0), min(seconds)


def main(names):
    print("| cells | Hz | CV | Fano factor | speed-up |\n|---|---|---|---|---|")
    rate, cv, fano, detailed = measure(jn.model("wang-buzsaki"), 0.025)
    print(f"| wang-buzsaki | {rate:.1f} | {cv:.2f} | {fano:.1f} | {detailed:.2f} s |", flush=True)
    for name in names:
        rate, cv, fano, seconds = measure(
            jn.load(FITS / f"{name}-to-wang-buzsaki/model.json"), None
        )
        print(
            f"| {name} | {rate:.1f} | {cv:.2f} | {fano:.1f} | {detailed / seconds:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:] or ["auto", "izhikevich", "rulkov"])
