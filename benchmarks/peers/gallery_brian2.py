"""Networks of the gallery in Brian2's C++ mode. Each gives its spikes and times."""

import functools
import tempfile
import time

import brian2 as b2
import numpy as np
import potjans_diesmann_2014 as circuit
import wang_2002
from brian2 import Hz, ms
from brunel_2000 import DELAY, JUMP, REFRACTORY, RESET, TAU, THRESHOLD
from izhikevich_2003 import cells_and_weights
from song_2000 import INHIBITION, STRONGEST


def _standalone(threads):
    """Runs what the function defines: the cells, the populations' sizes and all other objects."""

    def decorate(define):
        @functools.wraps(define)
        def run(duration, seed=0, **options):
            with tempfile.TemporaryDirectory() as folder:
                b2.set_device("cpp_standalone", build_on_run=False)
                b2.device.reinit()
                b2.device.activate(build_on_run=False)
                b2.prefs.devices.cpp_standalone.openmp_threads = threads
                b2.defaultclock.dt = 0.1 * ms
                b2.seed(seed)
                began = time.perf_counter()
                cells, sizes, others = define(seed, **options)
                defined, monitor = time.perf_counter(), b2.SpikeMonitor(cells)
                b2.Network(cells, monitor, *others).run(duration * ms, namespace={})
                b2.device.build(directory=folder, run=False)
                compiled = time.perf_counter()
                b2.device.run(with_output=False)
                stepping = b2.device._last_run_time
                building = defined - began + time.perf_counter() - compiled - stepping
                indices, times, spikes, first = monitor.i[:], monitor.t[:] / ms, {}, 0
                for name, size in sizes.items():
                    own = (indices >= first) & (indices < first + size)
                    spikes[name], first = (indices[own] - first, times[own], size), first + size
                seconds = {"build": building, "compile": compiled - defined, "run": stepping}
                weights = np.array(others[0].w[:]) if "before" in others[0].variables else None
                return {"spikes": spikes, "seconds": seconds, "weights": weights}

        return run

    return decorate


@_standalone(threads=0)
def izhikevich(seed):
    parameters, noise, weights = cells_and_weights(seed=seed)
    equations = """
    dv/dt = (0.04*v**2 + 5*v + 140 - u + thalamus) / ms : 1
    du/dt = a*(b*v - u) / ms : 1
    """ + "\n".join(f"{name} : 1" for name in (*parameters, "noise", "thalamus"))
    cells = b2.NeuronGroup(len(noise), equations, "rk2", threshold="v >= 30", reset="v = c; u += d")
    cells.set_states(parameters | {"noise": noise, "v": -65.0, "u": -65.0 * parameters["b"]})
    cells.run_regularly("thalamus = noise*randn()", dt=1 * ms)
    everyone = b2.Synapses(cells, cells, "w : 1", on_pre="v += w", delay=1 * ms)
    everyone.connect()
    everyone.w = weights.ravel()
    return cells, {"cortex": len(noise)}, [everyone]


@_standalone(threads=2)
def brunel(seed, g=5.0, eta=2.0, excitatory=10_000, inputs=1000):
    sizes = {"E": excitatory, "I": excitatory // 4}
    cells = b2.NeuronGroup(
        sum(sizes.values()),
        f"dv/dt = -v / ({TAU}*ms) : 1 (unless refractory)",
        "exact",
        threshold=f"v >= {THRESHOLD}",
        reset=f"v = {RESET}",
        refractory=REFRACTORY * ms,
    )
    others = []
    for sources, count, weight in (
        (cells[:excitatory], inputs, JUMP),
        (cells[excitatory:], inputs // 4, -g * JUMP),
    ):
        others.append(b2.Synapses(sources, cells, on_pre=f"v += {weight}", delay=DELAY * ms))
        others[-1].connect(i=f"k for k in sample(N_pre, size={count})")
    rate = 1000 * eta * THRESHOLD / (JUMP * inputs * TAU)
    return cells, sizes, [*others, b2.PoissonInput(cells, "v", inputs, rate * Hz, JUMP)]


@_standalone(threads=2)
def microcircuit(seed, cells=0.1, inputs=0.1):
    """Its 55 projections are merged into one, which is Brian2's fastest form."""
    model, rng = circuit.scaled(cells, inputs), np.random.default_rng(seed)
    sizes, edges = model["sizes"], np.r_[0, np.cumsum(model["sizes"])]
    equations = f"""
    dv/dt = (25*(-65 - v) + synaptic + steady) / (250*ms) : 1 (unless refractory)
    dsynaptic/dt = -synaptic / ({circuit.TAU_SYNAPSE}*ms) : 1
    steady : 1 (constant)
    outside : 1 (constant)
    """
    group = b2.NeuronGroup(
        edges[-1], equations, "exact", threshold="v >= -50", reset="v = -65", refractory=2 * ms
    )
    group.v, group.steady = rng.normal(-58.0, 10.0, edges[-1]), np.repeat(model["currents"], sizes)
    group.outside = np.repeat(model["outside_inputs"] * circuit.OUTSIDE_RATE * 1e-4, sizes)
    group.run_regularly(f"synaptic += {model['outside_weight']}*poisson(outside)")
    totals = model["totals"].T.ravel()
    source, target = (np.repeat(index.ravel(), totals) for index in np.indices((8, 8)))
    delays = rng.normal(1.0, 0.5, len(source)) * circuit.DELAYS[source]
    while (short := delays < 0.1).any():
        delays[short] = rng.normal(1.0, 0.5, short.sum()) * circuit.DELAYS[source[short]]
    synapses = b2.Synapses(group, group, "w : 1 (constant)", on_pre="synaptic += w")
    # Sorted by source, since it then reads a spike's synapses in one sweep.
    pre, post = (rng.integers(edges[own], edges[own + 1]) for own in (source, target))
    order = np.argsort(pre)
    synapses.connect(i=pre[order], j=post[order])
    synapses.w = (model["weights"][target, source] * rng.normal(1.0, 0.1, len(source)))[order]
    synapses.delay = delays[order] * ms
    return group, dict(zip(circuit.NAMES, sizes.tolist(), strict=True)), [synapses]


@_standalone(threads=0)
def song(seed, rate=10.0, step=0.005):
    equations = """
    dv/dt = (-70 - v - excitation*v + inhibition*(-70 - v)) / (20*ms) : 1
    dexcitation/dt = -excitation / (5*ms) : 1
    dinhibition/dt = -inhibition / (5*ms) : 1
    """
    cell = b2.NeuronGroup(1, equations, "rk2", threshold="v >= -54", reset="v = -60")
    cell.v, sources = -70, b2.PoissonGroup(1000, rate * Hz)
    fall = 1.05 * step * STRONGEST
    plastic = b2.Synapses(
        sources,
        cell,
        """
        w : 1
        dbefore/dt = -before / (20*ms) : 1 (event-driven)
        dafter/dt = -after / (20*ms) : 1 (event-driven)
        """,
        on_pre=f"excitation += w; before += 1; w = clip(w - {fall}*after, 0, {STRONGEST})",
        on_post=f"after += 1; w = clip(w + {step * STRONGEST}*before, 0, {STRONGEST})",
    )
    plastic.connect()
    plastic.w = STRONGEST
    inhibition = b2.PoissonInput(cell, "inhibition", 200, 10 * Hz, INHIBITION)
    return cell, {"cell": 1}, [plastic, sources, inhibition]


@_standalone(threads=0)
def wang(seed, coherence=0.256, scale=1.0):
    """The paper's own equations for NMDA. Each pool's gating is summed once for its targets."""
    sizes = {name: round(scale * size) for name, size in wang_2002.SIZES.items()}
    pool = np.repeat(np.arange(4), list(sizes.values()))
    kind, rates = (pool == 3).astype(int), wang_2002.evidence(coherence, seed)
    table = np.zeros((1000, 4))
    table[: len(rates["A"]), :2] = np.column_stack([rates["A"], rates["B"]])
    equations = """
    block = 1 / (1 + exp(-0.062*v) / 3.57) : 1
    dv/dt = (-leak*(v + 70) - (outside + ampa + nmda*block)*v - gaba*(v + 70)) / capacitance / ms
        : 1 (unless refractory)
    doutside/dt = -outside / (2*ms) : 1
    dfast/dt = -fast / (decay*ms) : 1
    dx/dt = -x / (2*ms) : 1
    dslow/dt = (-slow/100 + 0.5*x*(1 - slow)) / ms : 1
    """
    for name in ("ampa", "nmda", "gaba", "leak", "capacitance", "decay", "pause", "jump", "pool"):
        equations += f"{name} : 1\n"
    firing = {"threshold": "v >= -50", "reset": "v = -55", "refractory": "pause*ms"}
    evidence = {"evidence": b2.TimedArray(table, wang_2002.REDRAWN * ms)}
    cells = b2.NeuronGroup(len(pool), equations, "rk2", namespace=evidence, **firing)
    by_kind = {"leak": (25, 20), "capacitance": (500, 200), "decay": (2, 5), "pause": (2, 1)}
    by_kind["jump"] = wang_2002.OUTSIDE
    cells.set_states({"v": -70, "pool": pool} | {k: np.take(x, kind) for k, x in by_kind.items()})
    cells.run_regularly("outside += jump * poisson((2400 + evidence(t, pool)) * Hz * dt)")
    own = b2.Synapses(cells, cells, on_pre="fast += 1; x += 1", delay=wang_2002.DELAY * ms)
    own.connect(j="i")
    pools = b2.NeuronGroup(4, "all_fast : 1\nall_slow : 1")
    sums = "all_fast_post = fast_pre : 1 (summed)\nall_slow_post = slow_pre : 1 (summed)"
    gather = b2.Synapses(cells, pools, sums)
    gather.connect(i=np.arange(len(pool)), j=pool)
    carried = {"ampa": "fast", "nmda": "slow", "gaba": "fast"}
    spread = b2.Synapses(
        pools,
        cells,
        "\n".join(
            f"w_{name} : 1\n{name}_post = w_{name} * all_{gating}_pre : 1 (summed)"
            for name, gating in carried.items()
        ),
    )
    sources, targets = np.divmod(np.arange(4 * len(pool)), len(pool))
    spread.connect(i=sources, j=targets)
    factors = np.array([[wang_2002.strength(a, b) for b in sizes] for a in sizes])
    excitation = factors[sources, pool[targets]] * (sources < 3) / scale
    spread.w_ampa = excitation * np.take(wang_2002.AMPA, kind[targets])
    spread.w_nmda = excitation * np.take(wang_2002.NMDA, kind[targets])
    spread.w_gaba = (sources == 3) / scale * np.take(wang_2002.GABA, kind[targets])
    return cells, sizes, [own, pools, gather, spread]
