"""One simulator running one batch of cells. Prints its times, memory and spikes as JSON.

    python cells.py SIMULATOR MODEL CELLS DURATION DT PRECISION

Cells start at rest and get constant currents. Each keeps its spikes and, where the simulator can
thin it, a voltage every millisecond. Each function returns `run`, which gives the spike times of
every 256th cell; a first call compiles.
"""

import json
import resource
import sys
import tempfile
import time

import numpy as np

simulator, model, count, duration, dt, precision = sys.argv[1:]
count, duration, dt = int(count), float(duration), float(dt)
LOW, HIGH, REST = {
    "hodgkin-huxley": (700, 2000, -64.9964),
    "wang-buzsaki": (50, 300, -64.0176),
    "izhikevich": (5, 20, -70.0),
}[model]
GATES = {
    "hodgkin-huxley": {"m": 0.05296, "h": 0.59599, "n": 0.31773},
    "wang-buzsaki": {"h": 0.7808, "n": 0.0891},
}
currents, watched = np.linspace(LOW, HIGH, count), range(0, count, 256)


def start_jax():
    import jax

    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_enable_x64", precision == "64")
    return jax


def by_device(jax):
    """A share of the currents for each core, to be started together and then awaited."""
    parts = np.array_split(currents, min(count, jax.device_count()))
    return zip(jax.devices(), parts, strict=False)


def crossings(voltage):
    before = np.flatnonzero((voltage[:-1] < -20) & (voltage[1:] >= -20))
    return (before + (-20 - voltage[before]) / (voltage[before + 1] - voltage[before])) * dt


def jaxneuron():
    start_jax()
    import jaxneuron as jn

    cell, step = jn.model(model), jn.Step(currents if count > 1 else currents[0])

    def run():
        trace = jn.simulate(cell, step, duration, dt=dt or None, sample_every=1.0)
        spikes = np.asarray(trace.spikes).reshape(count, -1)
        return [row[np.isfinite(row)] for row in spikes[::256]]

    return run


def gradient(simulate, jax):
    compiled = jax.jit(jax.grad(lambda g: simulate(g).mean()))

    def run():
        jax.block_until_ready(compiled(np.full(count, 0.12)))
        return []

    return run


def jaxneuron_gradient():
    jax = start_jax()
    import jaxneuron as jn

    def simulate(g):
        cells = jn.model(model).with_parameters({"na.g": 1e5 * g})
        return jn.simulate(cells, jn.Step(currents), duration, dt=dt, devices=jax.devices()).voltage

    return gradient(simulate, jax)


def jaxley_cell():
    import jaxley as jx
    from jaxley.channels import HH

    cell = jx.Cell()
    cell.insert(HH())
    for name, value in {
        "radius": 50 / np.pi,
        "length": 100.0,
        "HH_eLeak": -54.387,
        "v": REST,
    }.items():
        cell.set(name, value)
    cell.init_states()
    cell.record("v", verbose=False)

    def simulate(current, g):
        stimulus = cell.data_stimulate(current / 1000 * np.ones(round(duration / dt)), None)
        return jx.integrate(
            cell, param_state=cell.data_set("HH_gNa", g, None), data_stimuli=stimulus, delta_t=dt
        )[0]

    return simulate


def jaxley():
    jax = start_jax()
    compiled = jax.jit(jax.vmap(jaxley_cell(), (0, None)))
    shares = [jax.device_put(share, device) for device, share in by_device(jax)]

    def run():
        started = [compiled(share, 0.12) for share in shares]
        return [crossings(row) for voltages in started for row in np.asarray(voltages)[::256]]

    return run


def jaxley_gradient():
    jax = start_jax()
    mesh, split = jax.sharding.Mesh(jax.devices(), "cells"), jax.sharding.PartitionSpec("cells")
    simulate = jax.shard_map(
        jax.vmap(jaxley_cell()), mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )
    return gradient(lambda g: simulate(currents, g), jax)


def brainpy_share(currents):
    count = len(currents)
    import brainpy as bp
    import brainpy.math as bm

    if precision == "64":
        bm.enable_x64()
    bm.set_dt(dt)
    start = {"V_initializer": bp.init.Constant(REST)}
    if model == "izhikevich":
        cells, drive = bp.dyn.Izhikevich(count, **start), currents
    else:

        class WangBuzsaki(bp.dyn.WangBuzsakiHH):
            # In BrainPy 2.9 the opening rate of n is ten times the paper's, and the cell is silent.
            def dn(self, n, t, V):
                return 5 * (
                    0.1 / bm.exprel(-0.1 * (V + 34)) * (1 - n) - 0.125 * bm.exp(-(V + 44) / 80) * n
                )

        kind = bp.dyn.HH if model == "hodgkin-huxley" else WangBuzsaki
        cells, drive = kind(count, V_th=-20.0, **start), currents / 100
        if model == "hodgkin-huxley":
            cells.gL = 0.3
        for gate, value in GATES[model].items():
            getattr(cells, gate).value = bm.full(count, value)
    first = {name: variable.value for name, variable in cells.vars().unique().items()}
    drive, steps = bm.asarray(drive), np.arange(round(duration / dt))
    loop = bm.jit(lambda: bm.for_loop(lambda k: cells.step_run(k, drive), steps))

    def run():
        for name, variable in cells.vars().unique().items():
            variable.value = first[name]
        return bm.as_jax(loop())

    return run


def brainpy():
    jax, shares = start_jax(), {}
    for device, share in by_device(jax):
        with jax.default_device(device):
            shares[device] = brainpy_share(share)

    def run():
        started = []
        for device, start in shares.items():
            with jax.default_device(device):
                started.append(start())
        fired = [cell for part in started for cell in np.asarray(part).T[::256]]
        return [(np.flatnonzero(cell) + 0.5) * dt for cell in fired]

    return run


BRIAN = {
    "hodgkin-huxley": """
dv/dt = (120*m**3*h*(50-v) + 36*n**4*(-77-v) + 0.3*(-54.387-v) + I/100) / ms : 1
dm/dt = ((1-m)/exprel(-(v+40)/10) - 4*exp(-(v+65)/18)*m) / ms : 1
dh/dt = (0.07*exp(-(v+65)/20)*(1-h) - h/(1+exp(-(v+35)/10))) / ms : 1
dn/dt = (0.1*(1-n)/exprel(-(v+55)/10) - 0.125*exp(-(v+65)/80)*n) / ms : 1""",
    "wang-buzsaki": """
dv/dt = (35*m**3*h*(55-v) + 9*n**4*(-90-v) + 0.1*(-65-v) + I/100) / ms : 1
m = 1/(1 + 4*exp(-(v+60)/18)*exprel(-(v+35)/10)) : 1
dh/dt = 5*(0.07*exp(-(v+58)/20)*(1-h) - h/(1+exp(-(v+28)/10))) / ms : 1
dn/dt = 5*(0.1*(1-n)/exprel(-(v+34)/10) - 0.125*exp(-(v+44)/80)*n) / ms : 1""",
    "izhikevich": """
dv/dt = (0.04*v*v + 5*v + 140 - u + I) / ms : 1
du/dt = 0.02*(0.2*v - u) / ms : 1""",
}


def brian2():
    import brian2 as b2

    b2.set_device("cpp_standalone", directory=tempfile.mkdtemp(dir="."))
    b2.prefs.devices.cpp_standalone.openmp_threads = 2 if count > 1 else 0
    b2.defaultclock.dt = dt * b2.ms
    crossing = {"threshold": "v > -20", "refractory": "v > -20"}
    options, start = {
        "hodgkin-huxley": (crossing | {"method": "exponential_euler"}, GATES.get(model)),
        "wang-buzsaki": (crossing | {"method": "rk2"}, GATES.get(model)),
        "izhikevich": (
            {"threshold": "v >= 30", "reset": "v = -65; u += 8", "method": "euler"},
            {"u": -14},
        ),
    }[model]
    cells = b2.NeuronGroup(count, BRIAN[model] + "\nI : 1 (constant)", **options)
    cells.set_states({"v": REST, "I": currents, **start})
    spikes = b2.SpikeMonitor(cells)
    b2.Network(cells, spikes, b2.StateMonitor(cells, "v", True, dt=b2.ms)).run(duration * b2.ms)
    trains = spikes.spike_trains()
    own_times.append(b2.device._last_run_time)
    return lambda: [trains[k] / b2.ms + dt / 2 for k in watched]


def neuron():
    from neuron import h

    h.load_file("stdrun.hoc")
    h.usetable_hh, h.secondorder, h.dt = 1, 2, dt
    kept, trains = [], []
    for current in currents:
        soma = h.Section()
        soma.L, soma.diam = 100, 100 / np.pi
        soma.insert("hh")
        soma.el_hh = -54.387
        clamp, detector = h.IClamp(soma(0.5)), h.NetCon(soma(0.5)._ref_v, None, sec=soma)
        clamp.dur, clamp.amp, detector.threshold = 1e9, current / 1000, -20
        trains.append(h.Vector())
        detector.record(trains[-1])
        kept.append((soma, clamp, detector))
    context = h.ParallelContext()
    context.nthread(2 if count > 1 else 1)
    context.set_maxstep(10)

    def run(kept=kept):
        h.finitialize(REST)
        context.psolve(duration)
        return [np.array(trains[k]) - dt / 2 for k in watched]

    return run


def nest():
    import nest

    def run():
        nest.ResetKernel()
        nest.set(resolution=dt, local_num_threads=2 if count > 1 else 1)
        kind, values = {
            "hodgkin-huxley": ("hh_psc_alpha", {"E_L": -54.387}),
            "izhikevich": ("izhikevich", {"U_m": -14.0}),
        }[model]
        cells, recorder = (
            nest.Create(kind, count, {"V_m": REST, **values}),
            nest.Create("spike_recorder"),
        )
        cells.I_e = list(currents) if count > 1 else currents[0]
        nest.Connect(cells, recorder)
        began = time.perf_counter()
        nest.Simulate(duration)
        own_times.append(time.perf_counter() - began)
        events = recorder.events
        return [events["times"][events["senders"] == k + 1] - dt / 2 for k in watched]

    return run


own_times, times = [], []
began = time.perf_counter()
run = globals()[simulator]()
spikes = run()
first = time.perf_counter() - began
# A short run is repeated for long enough to find a lull on a shared machine.
while len(times) < 3 or sum(times) < 2.0:
    began = time.perf_counter()
    run()
    times.append(time.perf_counter() - began)
seconds = min(own_times or times)
memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
trains = [list(map(float, train)) for train in spikes]
print(
    "\n"
    + json.dumps({"setup": first - seconds, "run": seconds, "memory": memory, "spikes": trains})
)
