"""COBAHH in Brian2's C++ standalone mode on two threads, with the same wiring and start as ours."""

import json
import sys
import tempfile

import brian2 as b2
import numpy as np
from brian2 import ms, mV, nS

dt, rng = float(sys.argv[1]), np.random.default_rng(int(sys.argv[2]))
# The published rule tests the level of v, and so fires as soon as a refractory time ends above it.
by_crossing = sys.argv[3] == "crossing"
EQUATIONS = """
dv/dt = (10*nS*(-60*mV - v) - ge*v + gi*(-80*mV - v) + 20000*nS*m**3*h*(50*mV - v)
         + 6000*nS*n**4*(-90*mV - v)) / (200*pF) : volt
dge/dt = -ge / (5*ms) : siemens
dgi/dt = -gi / (10*ms) : siemens
dm/dt = (am*(1 - m) - bm*m) / ms : 1
dh/dt = (ah*(1 - h) - bh*h) / ms : 1
dn/dt = (an*(1 - n) - bn*n) / ms : 1
am = 1.28 / exprel((-50 - v/mV) / 4) : 1
bm = 1.4 / exprel((v/mV + 23) / 5) : 1
ah = 0.128 * exp((-46 - v/mV) / 18) : 1
bh = 4 / (1 + exp((-23 - v/mV) / 5)) : 1
an = 0.16 / exprel((-48 - v/mV) / 5) : 1
bn = 0.5 * exp((-53 - v/mV) / 40) : 1
"""

with tempfile.TemporaryDirectory() as build:
    b2.set_device("cpp_standalone", directory=build)
    b2.prefs.devices.cpp_standalone.openmp_threads = 2
    b2.defaultclock.dt = dt * ms
    cells = b2.NeuronGroup(
        4000,
        EQUATIONS + ("before : volt" if by_crossing else ""),
        threshold="v > -20*mV" + (" and before <= -20*mV" if by_crossing else ""),
        refractory=3 * ms,
        method="exponential_euler",
    )
    if by_crossing:
        cells.run_regularly("before = v", when="start")
    cells.v = (-65 + 5 * rng.standard_normal(4000)) * mV
    cells.ge = (40 + 15 * rng.standard_normal(4000)) * nS
    cells.gi = (200 + 120 * rng.standard_normal(4000)) * nS
    cells.m, cells.h, cells.n = "am / (am + bm)", "ah / (ah + bh)", "an / (an + bn)"
    sources, targets = np.nonzero(rng.random((4000, 4000)) < 0.02)
    excitation = b2.Synapses(cells, cells, on_pre="ge += 6*nS")
    excitation.connect(i=sources[sources < 3200], j=targets[sources < 3200])
    inhibition = b2.Synapses(cells, cells, on_pre="gi += 67*nS")
    inhibition.connect(i=sources[sources >= 3200], j=targets[sources >= 3200])
    spikes = b2.SpikeMonitor(cells)
    b2.run(1000 * ms)
    print(json.dumps({"seconds": b2.device._last_run_time, "rate": int(spikes.num_spikes) / 4000}))
