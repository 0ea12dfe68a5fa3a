"""`jaxneuron reduce` on a network, judged by a plain run of NEURON; and the cost of reading links.

python benchmarks/reduce.py NAME SCRIPT.py FOLDER [--duration MS] [--untried]
python benchmarks/reduce.py --links

SCRIPT.py has `build()`, which returns the somata by population and keeps the network alive. The
command is timed from empty caches with seed 3, and writes to FOLDER. NEURON then runs the script by
its own means and with its own seed, which the command has not used, beside the saved copy.
`--untried` is for a network that had no part in choosing the defaults.
"""

import argparse
import contextlib
import json
import os
import resource
import runpy
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import results

THRESHOLD, TOLERANCE, FORGIVEN_SPIKES, COPY_SEEDS = -15.0, 0.15, 3, range(100, 108)


def plain_run(script, duration, file):
    """Write each population's number of spikes, and the CPU seconds for a simulated second."""
    os.chdir(script.parent)
    sys.path.insert(0, "")
    populations = (names := runpy.run_path(script.name))["build"]()
    from neuron import h

    spikes, counters = {name: [] for name in populations}, []
    for name, cells in populations.items():
        for cell in cells:
            if hasattr(cell, "nseg"):
                counters.append(h.APCount(cell(0.5)))
                counters[-1].thresh = THRESHOLD
            else:
                # A source has one record, which BMTK takes. So a cell that repeats it is heard.
                counters += [relay := h.IntFire1(), h.NetCon(cell, relay, 0.0, 1.0, 2.0)]
                relay.refrac = 0.0
                counters.append(h.NetCon(relay, None))
            spikes[name].append(h.Vector())
            counters[-1].record(spikes[name][-1])
    began = time.process_time()
    if (netpyne := sys.modules.get("netpyne.sim")) is not None:
        netpyne.cfg.duration = duration
        netpyne.runSim()
    elif hasattr(h, "pysim"):
        h.tstop = duration
        h.pysim.run()
    else:
        h.stdinit()
        h(f"while (t < {duration} - dt / 2) {{ advance() }}")
    seconds = (time.process_time() - began) * 1000 / duration
    counts = {name: sum(map(len, own)) for name, own in spikes.items()}
    file.write_text(json.dumps([counts, seconds]))
    del names
    os._exit(0)


def timed_command(arguments):
    """Return the finished command, its seconds, and the most GB that its processes held."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryFile("w+") as errors:
        settings = os.environ | {"XDG_CACHE_HOME": cache}
        settings.pop("JAX_COMPILATION_CACHE_DIR", None)
        command, most = [sys.executable, "-m", "jaxneuron", "reduce", *arguments], 0
        began, process = time.time(), psutil.Popen(command, env=settings, stderr=errors)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                every = process, *process.children(recursive=True)
                # Forks share most of their pages, which this counts once.
                most = max(most, sum(own.memory_full_info().pss for own in every))
            time.sleep(1)
        errors.seek(0)
        return process.returncode, errors.read().strip(), time.time() - began, most / 1e9


def judged(script, folder, scores):
    """Return the populations that a plain run shows to be off, and NEURON's seconds in that run."""
    import jaxneuron as jn

    duration, file = scores["duration_ms"], folder / "plain.json"
    subprocess.run([sys.executable, __file__, "--plain", script, str(duration), file], check=True)
    counts, seconds = json.loads(file.read_text())
    network, _ = jn.load_network(folder / "network.npz")
    runs, off = [network.simulate(duration, seed=seed).spikes for seed in COPY_SEEDS], []
    for name, theirs in counts.items():
        own, ours = scores["populations"][name], np.mean([int(run[name].count) for run in runs])
        spread = own["measures"]["rate"]["spread"] * own["cells"] * duration / 1000
        print(f"{name}: {ours:.0f} spikes for {theirs}, which vary by {spread:.0f}")
        if abs(ours - theirs) > max(TOLERANCE * theirs, 2 * spread, FORGIVEN_SPIKES):
            off.append(f"{name} has {ours:.0f} spikes for {theirs}")
    return off, seconds


def measure(name, script, folder, duration, is_untried):
    options = ["--seed", "3", "--out", folder, *(["--duration", duration] if duration else [])]
    status, errors, seconds, memory = timed_command([f"{script}:build", *options])
    if status:
        cause = errors.splitlines()[-1].partition(":build: ")[2]
        results.save("reduced_untried", name, outcome="refused", verdict=cause)
        return
    scores = json.loads((folder / "scores.json").read_text())
    off, neuron = judged(script, folder, scores)
    outcome, trust = f"wrong: {'; '.join(off)}" if off else "right", scores["trust"]
    doubts = [f"{measure}: {answer}" for measure, answer in trust.items() if answer != "yes"]
    verdict = f"{'; '.join(doubts)}; yes to the rest" if doubts else "yes to everything"
    if is_untried:
        cells = scores["cells"]
        results.save("reduced_untried", name, cells=cells, outcome=outcome, verdict=verdict)
        return
    for population, own in scores["populations"].items():
        rows = own["measures"]
        figures = {
            f"{key}_{side}": rows[measure][side]
            for key, measure in {
                "rate": "rate",
                "weaker": "rate under weaker drive",
                "stronger": "rate under stronger drive",
                "slow": "slow rhythm",
                "fast": "fast rhythm",
            }.items()
            for side in ("original", "copy")
        }
        before, spread = rows["rate"]["before_tuning"], rows["rate"]["spread"]
        results.save("reduced", f"{name}: {population}", **figures, before=before, spread=spread)
    ours = scores["speed"]["copy_s_per_s"]
    results.save("reduced_verdicts", name, outcome=outcome, verdict=verdict)
    results.save(
        "reduced_speed",
        name,
        **{key: scores[key] for key in ("cells", "links", "dt_ms")},
        neuron=neuron,
        copy=ours,
        speed_up=neuron / ours,
        minutes=seconds / 60,
        memory=memory,
        pays=seconds / (neuron - ours),
    )


def read_links(count):
    """Read a network with a synapse for each link, and a thousand links onto each cell."""
    from neuron import h

    from jaxneuron.reduction.runs import Model

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3

    cells, kept, rng = [h.Section() for _ in range(count // 1000)], [], np.random.default_rng(0)
    before, began = peak(), time.time()
    for cell in cells:
        cell.insert("hh")
        for source in (cells[k] for k in rng.integers(len(cells), size=1000)):
            kept.append(synapse := h.ExpSyn(cell(0.5)))
            kept.append(h.NetCon(source(0.5)._ref_v, synapse, -10.0, 2.0, 1e-5, sec=source))
    h.finitialize(-65.0)
    built, building, began = peak(), time.time() - began, time.time()
    assert len(Model(h, None).network.links.weights) == count
    figures = {"seconds": time.time() - began, "memory": peak() - built}
    results.save("reduced_links", f"{count:,}", **figures, building=building, held=built - before)
    os._exit(0)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--plain"]:
        plain_run(Path(sys.argv[2]), float(sys.argv[3]), Path(sys.argv[4]))
    elif sys.argv[1:] == ["--links"]:
        for links in (50_000, 500_000, 5_000_000):
            subprocess.run([sys.executable, __file__, "--links", str(links)], check=True)
    elif sys.argv[1:2] == ["--links"]:
        read_links(int(sys.argv[2]))
    else:
        parser = argparse.ArgumentParser(usage=__doc__)
        parser.add_argument("name")
        parser.add_argument("script", type=lambda text: Path(text).resolve())
        parser.add_argument("folder", type=lambda text: Path(text).resolve())
        parser.add_argument("--duration")
        parser.add_argument("--untried", action="store_true", dest="is_untried")
        measure(**vars(parser.parse_args()))
