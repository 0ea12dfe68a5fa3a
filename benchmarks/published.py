"""The manual's comparisons of the gallery's networks with Brian2 and NEST.

python benchmarks/published.py [brunel] [izhikevich] [microcircuit] [song]
"""

import sys

import numpy as np
from results import save

from gallery import measure

NAMES = {"jaxneuron": "jaxneuron", "brian2": "Brian2", "nest": "NEST"}


def save_cost(title, simulator, result, duration):
    seconds = result["seconds"] | {"run": result["seconds"]["run"] * 1000 / duration}
    own = {"bytes": result["bytes_per_synapse"]} if simulator == "jaxneuron" else {}
    name = NAMES[simulator]
    save("network_speed", f"{title}, {name}", network=title, simulator=name, **seconds, **own)


def save_activity(title, duration, peer, runs, population, peak="rhythm"):
    ours, theirs = (runs[name]["spikes"][population] for name in ("jaxneuron", peer))
    figures = {"seconds": duration / 1000, "peer": NAMES[peer]}
    for name, key in (("rate", "rate"), ("cv", "cv"), ("rhythm", peak)):
        figures |= {name: ours[key], f"peer_{name}": theirs[key]}
    save("published_networks", title, **figures)


def brunel():
    from brunel_2000 import REGIMES

    for (regime, (g, eta)), duration in zip(REGIMES.items(), (400, 600, 1000, 1000), strict=True):
        is_timed = regime == "asynchronous irregular"
        runs = {
            name: measure(name, "brunel", duration, is_timed, g=g, eta=eta)
            for name in (NAMES if is_timed else ("jaxneuron", "nest"))
        }
        save_activity(f"Brunel, {regime}", duration, "nest", runs, "E")
        for name in runs if is_timed else ():
            save_cost("Brunel, 12,500 cells", name, runs[name], duration)


def izhikevich():
    runs = {name: measure(name, "izhikevich", 10_000) for name in ("jaxneuron", "brian2")}
    save_activity("Izhikevich 2003", 10_000, "brian2", runs, "cortex", "alpha")
    for name, result in runs.items():
        save_cost("Izhikevich, 1,000 cells", name, result, 10_000)


def microcircuit():
    for name in NAMES:
        seeds = range(1 if name == "brian2" else 3)
        runs = [measure(name, "microcircuit", 2000, seed == 0, seed=seed) for seed in seeds]
        save_cost("Microcircuit, a tenth", name, runs[0], 2000)
        if name != "brian2":
            layers = runs[0]["spikes"]
            rates = {k: np.mean([run["spikes"][k]["rate"] for run in runs]) for k in layers}
            save("microcircuit", NAMES[name], **rates)


def song():
    for name in ("jaxneuron", "brian2"):
        save_cost("Song, one plastic cell", name, measure(name, "song", 20_000), 20_000)


if __name__ == "__main__":
    for name in sys.argv[1:] or ("brunel", "microcircuit", "izhikevich", "song"):
        globals()[name]()
