"""A cell that keeps its dendrites, beside NEURON and Neuron_Reduce, on input that no fit saw.

python benchmarks/dendrites.py NAME SCRIPT.py FOLDER

The fit, which is timed from empty caches, and NEURON's runs go to FOLDER. What is there already is
not done again. SCRIPT.py has:

    cell()                   builds the cell without synapses, and returns its soma
    synapse(kind, segment)   returns a new point process there
    build()                  returns the soma and its NetCons by kind, for the fit
    inputs()                 returns {name: (duration in ms, trials)}, where a trial is a list of
                             (kind, section, x, weight in uS, spike times); the first is timed

Neuron_Reduce is run if it can be imported. Under NEURON 9, its create_segments_to_mech_vals must be
changed to skip the attributes of a mechanism that are callable.
"""

import collections
import contextlib
import importlib.util
import os
import pickle
import runpy
import subprocess
import sys
import tempfile
import time
import types
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import results

DT, FINE_DT, CELLS, SOURCES_PER_SYNAPSE = 0.1, 0.025, 1024, 8


class Somata(list):
    """Neuron_Reduce expects the array of somata that a hoc template has."""

    def hname(self):
        return "soma[0]"


def by_neuron(script, method, file):
    """Write each trial's voltage, and the CPU seconds for a simulated second of the first input."""
    os.chdir(script.parent)
    sys.path.insert(0, "")
    names = runpy.run_path(script.name)
    from neuron import h

    soma, inputs = names["cell"](), names["inputs"]()
    sections = {own.name().rpartition(".")[2]: own for own in soma.wholetree()}
    places = sorted({row[:4] for _, trials in inputs.values() for rows in trials for row in rows})
    synapses = [names["synapse"](kind, sections[name](x)) for kind, name, x, _ in places]
    netcons = [h.NetCon(None, synapse) for synapse in synapses]
    for netcon, place in zip(netcons, places, strict=True):
        netcon.weight[0] = place[3]
    if method == "Neuron_Reduce":
        import neuron_reduce

        apic, dend = (
            [sections[f"{stem}[{k}]"] for k in range(sum(stem in name for name in sections))]
            for stem in ("apic", "dend")
        )
        whole = types.SimpleNamespace(soma=Somata([soma]), apic=apic, dend=dend)
        whole.apical, whole.basal = apic, dend
        reduced = neuron_reduce.subtree_reductor(whole, synapses, netcons, reduction_frequency=0)
        assert reduced
    h.dt, by_place = FINE_DT if method == "fine" else DT, dict(zip(places, netcons, strict=True))
    h(f"proc run_until() {{ while (t < $1 - {h.dt / 2}) {{ fadvance() }} }}")
    recorded, voltages, costs = h.Vector().record(soma(0.5)._ref_v, DT), {}, []
    for name, (duration, trials) in inputs.items():
        for rows in trials:
            h.finitialize(h.v_init)
            for *place, times in rows:
                for moment in times:
                    by_place[tuple(place)].event(moment)
            began = time.process_time()
            h.run_until(duration)
            costs.append((time.process_time() - began) * 1000 / duration)
            voltages.setdefault(name, []).append(np.array(recorded)[: round(duration / DT) - 1])
    segments = sum(own.nseg for own in soma.wholetree())
    cost = min(costs[: len(next(iter(voltages.values())))])
    Path(file).write_bytes(pickle.dumps((inputs, voltages, cost, segments)))


def in_own_process(script, method, folder):
    if not (file := folder / f"{method}.pickle").exists():
        command = [sys.executable, __file__, "--neuron", script, method, file]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return pickle.loads(file.read_bytes())


def timed_fit(script, folder):
    """Return the seconds of the whole command, and the most GB that its processes held together."""
    with tempfile.TemporaryDirectory() as cache:
        command = ["-m", "jaxneuron", "fit", "auto", "--to", f"{script}:build", "--out", folder]
        empty = {"XDG_CACHE_HOME": cache, "JAX_COMPILATION_CACHE_DIR": cache}
        began, peak = time.perf_counter(), 0
        fit = psutil.Popen([sys.executable, *command], env=os.environ | empty)
        while fit.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, sum(p.memory_info().rss for p in [fit, *fit.children(True)]))
            time.sleep(0.5)
    assert fit.returncode == 0
    return time.perf_counter() - began, peak / 1e9


def trains(cell, rows, batch=None):
    found = []
    for kind, section, x, weight, times in rows:
        to, gain = cell.place(kind, section, x)
        times = times if batch is None else np.tile(times, (batch, 1))
        found.append(jn.SpikeTrain(times, 1000 * weight * gain, to=to))
    return sum(found)


def cpu_seconds(run):
    run()
    seconds = []
    for _ in range(3):
        began = time.process_time()
        jax.block_until_ready(run())
        seconds.append(time.process_time() - began)
    return min(seconds)


def cost_in_network(cell, rows, duration):
    """Return the CPU seconds for a cell and second, each with all of these synapses of its own."""
    net, rng, projections = jn.network, np.random.default_rng(0), {}
    kinds, sections, x, weights, times = map(
        np.array, zip(*((*r[:4], len(r[4])) for r in rows), strict=True)
    )
    for kind in np.unique(kinds).tolist():
        own = np.repeat(np.flatnonzero(kinds == kind), CELLS)
        to, gains = cell.place(kind, sections[own], x[own])
        sources = own * SOURCES_PER_SYNAPSE + rng.integers(SOURCES_PER_SYNAPSE, size=len(own))
        pairs = net.edges(sources, np.arange(len(own)) % CELLS)
        projections[kind] = net.Projection(
            "in", "cells", to, pairs, 1000 * weights[own] * gains, 2.0
        )
    rates = np.repeat(times * 1000 / duration, SOURCES_PER_SYNAPSE)
    groups = {"in": net.Poisson(len(rates), rates), "cells": net.Population(cell, CELLS)}
    network = net.Network(groups, projections)
    return cpu_seconds(lambda: network.simulate(2000.0, record_spikes="cells").spikes) / 2 / CELLS


def cost_in_batch(cell, rows, duration):
    played = trains(cell, rows, batch=CELLS)
    seconds = cpu_seconds(lambda: jn.simulate(cell, played, duration, sample_every=10.0).spikes)
    return seconds / CELLS * 1000 / duration


def overhead(cell):
    """Return the cost of `simulate` over that of bare iterations, in which no spike arrives."""
    from jaxneuron.solve.batching import CPU_BLOCK, simulation_jit
    from jaxneuron.stimuli.base import Drive

    @simulation_jit
    def bare(cell, start, currents):
        def one(current):
            def step(state, _):
                return cell.iterate(state, Drive(current))[0], None

            return jax.lax.scan(step, start, length=4000)[0]

        return jax.lax.map(jax.vmap(one), currents.reshape(-1, CPU_BLOCK))

    currents, start = np.linspace(0.0, 500.0, CELLS), cell.initial_state()
    step, duration = jn.Step(currents), 4000 * float(cell.period)
    whole = cpu_seconds(lambda: jn.simulate(cell, step, duration, sample_every=10.0).spikes)
    return whole / cpu_seconds(lambda: bare(cell, start, currents))


def scores(wanted, found, duration):
    """Score pairs of a voltage and its spikes."""
    joined = [
        np.concatenate([spikes + k * duration for k, (_, spikes) in enumerate(side)])
        for side in (wanted, found)
    ]
    errors = [
        np.abs(a[:-1] - b[: len(a) - 1]) for (a, _), (b, _) in zip(wanted, found, strict=True)
    ]
    return {
        "counts": ", ".join(str(len(spikes)) for _, spikes in found),
        "error": np.median(errors),
        **{
            f"at_{ms}": jn.coincidence_factor(*joined, duration * len(wanted), ms)
            for ms in (2, 4)
            if len(joined[0])
        },
    }


def main(name, script, folder):
    if not (folder / "model.json").exists():
        seconds, memory = timed_fit(script, folder)
        results.save("dendrites_cost", name, minutes=seconds / 60, memory=memory)
    cell = jn.load(folder / "model.json")
    methods = {"fine": f"NEURON at {FINE_DT} ms", "usual": f"NEURON at {DT} ms"}
    if importlib.util.find_spec("neuron_reduce"):
        methods["Neuron_Reduce"] = "Neuron_Reduce"
    with ThreadPoolExecutor(2) as threads:
        found = threads.map(lambda method: in_own_process(script, method, folder), methods)
        runs = dict(zip(methods, found, strict=True))
    inputs, answers = runs["usual"][0], collections.defaultdict(dict)
    for method in sorted(methods, key=lambda method: method != "usual"):
        for kind, voltages in runs[method][1].items():
            answers[kind][methods[method]] = [(v, jn.detect_spikes(v, DT)) for v in voltages]
    for kind, (duration, trials) in inputs.items():
        traces = (jn.simulate(cell, trains(cell, rows), duration) for rows in trials)
        answers[kind]["jaxneuron"] = [(np.asarray(t.voltage), t.spike_times()) for t in traces]
        for method, found in answers[kind].items():
            figures = scores(answers[kind][methods["usual"]], found, duration)
            figures = {"counts": figures["counts"]} if method == methods["usual"] else figures
            row = f"{name}; {kind}; {method}"
            results.save("dendrites", row, cell=name, input=kind, method=method, **figures)
    duration, (rows, *_) = next(iter(inputs.values()))
    # NEURON has one core, so every thread of ours is kept to one too.
    for thread in psutil.Process().threads():
        os.sched_setaffinity(thread.id, {min(os.sched_getaffinity(0))})
    ours = {
        "network": cost_in_network(cell, rows, duration),
        "batch": cost_in_batch(cell, rows, duration),
    }
    figures = {"nodes": cell.nodes, "segments": runs["usual"][3], "neuron": runs["usual"][2]}
    figures |= {key: 1e6 * cost for key, cost in ours.items()}
    figures["overhead"] = overhead(cell)
    if "Neuron_Reduce" in runs:
        figures["reduced"] = runs["Neuron_Reduce"][2]
    for peer in {"neuron", "reduced"} & figures.keys():
        figures |= {f"{key}_over_{peer}": figures[peer] / cost for key, cost in ours.items()}
    results.save("dendrites_cost", name, **figures)


if __name__ == "__main__":
    if sys.argv[1] == "--neuron":
        by_neuron(Path(sys.argv[2]), *sys.argv[3:])
    else:
        import jax

        import jaxneuron as jn

        main(sys.argv[1], Path(sys.argv[2]).resolve(), Path(sys.argv[3]).resolve())
