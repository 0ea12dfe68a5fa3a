"""One simulator running somas with an active cable of 50 segments. Prints its times as JSON.

python cable.py SIMULATOR CELLS [gradient]
"""

import json
import sys
import time

import numpy as np

simulator, count, *wants_gradient = sys.argv[1:]
DURATION, DT, SEGMENTS, LENGTH, DIAMETER, RESISTIVITY = 50.0, 0.025, 50, 500.0, 3.0, 120.0
SOMA = 100 / np.sqrt(np.pi)
currents = np.linspace(1500.0, 3000.0, int(count))


def timed_in_jax(voltages):
    """`voltages(conductances, currents)` gives each soma's trace."""
    import jax

    function = jax.grad(lambda g, i: voltages(g, i).mean()) if wants_gradient else voltages
    compiled = jax.jit(function)
    return lambda: jax.block_until_ready(compiled(np.full(len(currents), 0.12), currents))


def jaxneuron():
    import jaxneuron as jn

    def voltages(g, currents):
        squid = jn.model("hodgkin-huxley").with_parameters({"v_start": -65.0, "na.g": 1e5 * g})
        cell = squid.with_currents(cable=jn.Cable(squid, LENGTH, DIAMETER, SEGMENTS, RESISTIVITY))
        return jn.simulate(cell, jn.Step(currents), DURATION, dt=DT, throw=False).voltage

    return timed_in_jax(voltages)


def jaxley():
    import jax
    import jaxley as jx
    from jaxley.channels import HH

    cell = jx.Cell([jx.Branch(jx.Compartment(), n) for n in (1, SEGMENTS)], parents=[-1, 0])
    for branch, length, diameter in ((0, SOMA, SOMA), (1, LENGTH / SEGMENTS, DIAMETER)):
        cell.branch(branch).set("length", length)
        cell.branch(branch).set("radius", diameter / 2)
    cell.insert(HH())
    cell.set("axial_resistivity", RESISTIVITY)
    cell.set("v", -65.0)
    cell.init_states()
    cell.branch(0).record("v", verbose=False)

    def voltage(g, current):
        stimulus = cell.branch(0).data_stimulate(
            current / 1000 * np.ones(round(DURATION / DT)), None
        )
        state = cell.data_set("HH_gNa", g, None)
        return jx.integrate(cell, param_state=state, data_stimuli=stimulus, delta_t=DT)

    return timed_in_jax(jax.vmap(voltage))


def neuron():
    from neuron import h

    kept, context = [], h.ParallelContext()
    for current in currents:
        soma, cable = h.Section(), h.Section()
        soma.L = soma.diam = SOMA
        cable.L, cable.diam, cable.nseg, cable.Ra = LENGTH, DIAMETER, SEGMENTS, RESISTIVITY
        cable.connect(soma(0.5))
        soma.insert("hh"), cable.insert("hh")
        clamp = h.IClamp(soma(0.5))
        clamp.dur, clamp.amp = 1e9, current / 1000
        kept.append((soma, cable, clamp, h.Vector().record(soma(0.5)._ref_v)))
    h.dt, h.secondorder = DT, 2
    context.set_maxstep(10)
    return lambda kept=kept: (h.finitialize(-65), context.psolve(DURATION))


def seconds(run):
    began = time.process_time()
    run()
    return time.process_time() - began


run = globals()[simulator]()
first, fastest = seconds(run), min(seconds(run) for _ in range(2))
print("\n" + json.dumps({"compile": first - fastest, "run": fastest}))
