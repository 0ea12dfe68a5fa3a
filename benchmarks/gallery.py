"""The gallery's networks beside Brian2 and NEST: their activity, and their time and memory.

python benchmarks/gallery.py NETWORK MS [SIMULATOR ...] [NAME=VALUE ...]

NETWORK is izhikevich, brunel, microcircuit, song or wang, and the names are those of its `build`.
For jaxneuron alone, it may be a function of `networks.py`.
Each simulator runs in a process of its own.
"""

import ast
import importlib
import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
from scipy.signal import welch

import jaxneuron as jn

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "gallery"))
SCRIPTS = {
    "izhikevich": "izhikevich_2003",
    "brunel": "brunel_2000",
    "microcircuit": "potjans_diesmann_2014",
    "song": "song_2000",
    "wang": "wang_2002",
}
# The first part of a run is left out of its measures.
SETTLING = 0.2
# In Hz. Izhikevich's network has a rhythm on either side, and which is the stronger is chance.
BETWEEN_RHYTHMS = 20.0


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


class CompilerClock:
    """The time that JAX spends tracing and compiling. A nested trace counts once."""

    def __init__(self):
        self.spans = []
        jax.monitoring.register_event_time_span_listener(self.note)

    def note(self, event, start, stop, **_):
        if "/compile/" in event:
            self.spans.append((start, stop))

    @property
    def seconds(self):
        total, reached = 0.0, 0.0
        for start, stop in sorted(self.spans):
            total, reached = total + max(stop - max(start, reached), 0.0), max(stop, reached)
        return total


def ours(name, duration, is_timed, **options):
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_compilation_cache", False)
    script, function = (SCRIPTS[name], "build") if name in SCRIPTS else ("networks", name)
    build, clock = getattr(importlib.import_module(script), function), CompilerClock()
    jax.devices()
    began = time.perf_counter()
    network = build(**options)
    settings = {"record_spikes": ["cell"], "dt": 0.1} if name == "song" else {}
    if is_timed:
        network.simulate(duration, **settings)
    again, compiling = time.perf_counter(), clock.seconds
    activity = network.simulate(duration, **settings)
    running = time.perf_counter() - again
    tables = [table for _, wiring in network.wirings for table in wiring.laid_out.values()]
    held, peak = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(tables)), peak_bytes()
    return {
        "spikes": {name: (*own.events(), own.size) for name, own in activity.spikes.items()},
        "seconds": {
            # A difference of timings, which for a small network is within their noise of zero.
            "build": max(again - began - compiling - running, 0.0),
            "compile": compiling,
            "run": running,
        },
        "weights": activity.weights.get("excitation"),
        "synapses": (synapses := sum(wiring.count for _, wiring in network.wirings)),
        "bytes_per_synapse": held / synapses,
        "peak": peak,
    }


def measures(cells, times, size, duration):
    spikes = jn.network.Spikes(cells, times, np.asarray(len(times)), size, duration)
    start = SETTLING * duration
    centres, rate = spikes.population_rate(0.5)
    frequencies, power = welch(
        rate[centres > start], 2000, nperseg=min(1000, np.sum(centres > start))
    )
    try:
        irregularity = spikes.irregularity(start)
    except jn.InputError:
        irregularity = None
    return {
        "rate": spikes.mean_rate(start),
        "cv": irregularity,
        "rhythm": frequencies[np.argmax(power)],
        "alpha": frequencies[np.argmax(power * (frequencies < BETWEEN_RHYTHMS))],
        "gamma": frequencies[np.argmax(power * (frequencies > BETWEEN_RHYTHMS))],
    }


def measure_here(simulator, name, duration, is_timed, options):
    if simulator == "jaxneuron":
        result = ours(name, duration, is_timed, **options)
    else:
        result = getattr(importlib.import_module(f"peers.gallery_{simulator}"), name)(
            duration, **options
        )
    result["spikes"] = {name: measures(*own, duration) for name, own in result["spikes"].items()}
    if (weights := result.pop("weights", None)) is not None:
        shares = np.asarray(weights) / importlib.import_module("song_2000").STRONGEST
        result["weights_by_fifth"] = (
            np.histogram(shares, 5, (0, 1.0001))[0] / len(shares)
        ).tolist()
    return {"peak": peak_bytes()} | result


def measure(simulator, name, duration, is_timed=True, **options):
    """To be timed without its compilation, jaxneuron's run is made twice."""
    job = json.dumps([simulator, name, duration, is_timed, options])
    command = [sys.executable, __file__, "--here", job]
    return json.loads(subprocess.check_output(command).splitlines()[-1])


def main(name, duration, *rest):
    options = {
        key: ast.literal_eval(value) for key, _, value in (x.partition("=") for x in rest) if value
    }
    usual = ["jaxneuron", "brian2", *(["nest"] if name in ("brunel", "microcircuit") else [])]
    for simulator in [x for x in rest if "=" not in x] or usual:
        result = measure(simulator, name, float(duration), **options)
        times = ", ".join(
            f"{stage} {seconds:.2f} s" for stage, seconds in result.pop("seconds").items()
        )
        print(f"{simulator}: {times}; {result.pop('peak') / 1e9:.2f} GB")
        for population, own in result.pop("spikes").items():
            rate, cv = own["rate"], own["cv"] or np.nan
            peaks = ("alpha", "gamma") if name == "izhikevich" else ("rhythm",)
            rhythms = ", ".join(f"{peak} {own[peak]:.0f} Hz" for peak in peaks)
            print(f"  {population}: {rate:.2f} Hz, CV {cv:.2f}, {rhythms}")
        print(*(f"  {key}: {value}\n" for key, value in result.items()), sep="", end="", flush=True)


if __name__ == "__main__":
    if sys.argv[1] == "--here":
        print(json.dumps(measure_here(*json.loads(sys.argv[2]))))
    else:
        main(*sys.argv[1:])
