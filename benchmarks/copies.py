"""Networks of detailed cells, and the same networks of their stored fits, untuned.

python benchmarks/copies.py [MODEL ...]
python benchmarks/copies.py --wilson SEED ...     new fits of Wilson's model, in the first network
"""

import sys
import time
from pathlib import Path

import numpy as np
from results import save

import jaxneuron as jn

net, synapses = jn.network, jn.synapses
FITS = Path(__file__).resolve().parents[1] / "fits"
DURATION, SETTLING, SEEDS = 3000.0, 500.0, 3
# In pA: the spread of the cells' drive around 100 pA in Wang and Buzsaki's network.
SPREADS = (0.0, 1.0, 2.0, 3.0, 5.0)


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


def interneurons(cell, spread):
    """100 interneurons with graded synapses onto each other."""
    rng = np.random.default_rng(0)
    drive, start = jn.Step(100 + spread * rng.standard_normal(100)), rng.uniform(-70, -55, 100)
    cells = net.Population(cell, 100, drive, {"voltage": start})
    gaba = net.Projection("i", "i", synapses.WangBuzsakiSynapse(), net.all_to_all(), 1 / 99)
    return net.Network({"i": cells}, {"gaba": gaba})


def gamma(cell, dt, spread):
    """The interneurons' rate and coherence."""
    spikes = interneurons(cell, spread).simulate(1500.0, dt=dt).spikes["i"]
    return spikes.mean_rate(SETTLING), spikes.coherence(start=SETTLING)


def ipsp(cell):
    """The mV by which one spike of the cell moves a Wang-Buzsaki cell at rest."""
    groups = {
        "pre": net.Population(cell, 1, jn.Step(1200.0, 10.0, 12.0)),
        "post": net.Population(jn.model("wang-buzsaki"), 1),
    }
    gaba = net.Projection("pre", "post", synapses.WangBuzsakiSynapse(), net.all_to_all())
    run = net.Network(groups, {"gaba": gaba}).simulate(60.0, dt=0.05, record_voltage={"post": [0]})
    assert run.spikes["pre"].count == 1
    return run.voltage["post"].min() - run.voltage["post"][0, 0]


def step_of(network):
    return round(float(network.simulate(1.0).end.dt), 4)


def main(names):
    cells = [("wang-buzsaki", jn.model("wang-buzsaki"), dt) for dt in (0.025, 0.15)]
    cells += [(name, jn.load(FITS / f"{name}-to-wang-buzsaki/model.json"), None) for name in names]
    for name, cell, dt in cells:
        row = f"{name} at {dt}" if dt else name
        rates, coherences = zip(*(gamma(cell, dt, spread) for spread in SPREADS), strict=True)
        each = {f"at_{x:g}": value for x, value in zip(SPREADS, coherences, strict=True)}
        step = dt or step_of(interneurons(cell, 0.0))
        save("gamma", row, cells=name, step=step, ipsp=-ipsp(cell), rate=rates[0], **each)
        figures = dict(zip(("rate", "cv", "fano", "seconds"), measure(cell, dt), strict=True))
        save("balanced", row, cells=name, step=dt or step_of(balanced(cell, 0)), **figures)


def wilson(seeds):
    for seed in seeds:
        result = jn.fit(jn.model("wilson"), jn.model("wang-buzsaki"), seed=seed)
        kinds = {kind: row["coincidence"] for kind, row in result.scores["kinds"].items()}
        rate, coherence = gamma(result.model, None, 0.0)
        figures = {"noise": kinds["noise"], "strong": kinds["strong synapses"]}
        save("wilson_seeds", str(seed), **figures, rate=rate, coherence=coherence)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--wilson"]:
        wilson(map(int, sys.argv[2:]))
    else:
        main(sys.argv[1:] or ["auto", "izhikevich", "rulkov", "wilson"])
