"""One script for one process or, given the coordinator's address and a rank, for two."""

import json
import shutil
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

if sys.argv[1:]:
    address, rank = sys.argv[1:]
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    # To one process everything seems slow and to the other quick, and they must still keep step.
    clock, pace = time.perf_counter, [1e-3, 1e3][int(rank)]
    time.perf_counter = lambda: pace * clock()

import jaxneuron as jn

net = jn.network
noise = jn.OUNoise(250.0, 200.0, seed=np.arange(3))
trace = jn.simulate(jn.LIF(), noise, 300.0, dt=0.1)
cells = net.Population(jn.LIF(), 11, jn.Step(np.linspace(150, 400, 11)))
links = net.Projection("c", "c", jn.synapses.ExponentialCurrent(), net.random(0.3), 100.0, 1.0)
activity = net.Network({"c": cells}, {"links": links}).simulate(60.0)
fitted = jn.fit(
    jn.LIF(),
    jn.as_recording(trace, noise),
    freeze="*",
    free="g_leak",
    effort=jn.Effort(screened=7, starts=3, rounds=1, steps=8, polish=0),
)
folder = Path(tempfile.mkdtemp())
fitted.save(folder)
saved = len(list(folder.iterdir()))
shutil.rmtree(folder)
results = {
    "saved": saved,
    "devices": jax.device_count(),
    "batch": np.concatenate(trace.spike_times()).tolist(),
    "network": activity.spikes["c"].events()[1].tolist(),
    "fit": float(fitted.model.g_leak),
}
print(json.dumps(results))
