"""One simulator's step of surrogate-gradient training. Prints its time and memory as JSON.

python training.py SIMULATOR

A minibatch of 32 trials of 200 ms, in steps of 1 ms: 100 inputs, 128 recurrent leaky cells with
exponential synapses, and a loss on each cell's number of spikes.
"""

import json
import resource
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

INPUTS, CELLS, TRIALS, STEPS = 100, 128, 32, 200
rng = np.random.default_rng(0)
times = rng.integers(0, STEPS, (TRIALS, INPUTS)).astype(float)
weights = rng.normal(60, 100, (INPUTS, CELLS)), rng.normal(0, 10, (CELLS, CELLS))


def jaxneuron():
    import jaxneuron as jn
    from jaxneuron import network as net

    synapse, cells = jn.synapses.ExponentialCurrent(5.0), np.arange(INPUTS)
    network = net.Network(
        {
            "given": net.SpikeSource(INPUTS, cells, times[0]),
            "cells": net.Population(jn.LIF(), CELLS),
        },
        {
            "inward": net.Projection("given", "cells", synapse, net.all_to_all()),
            "recurrent": net.Projection("cells", "cells", synapse, np.ones((CELLS, CELLS))),
        },
    )

    def counts(weights, times):
        trial = network.with_spikes(given=net.SpikeSource(INPUTS, cells, times))
        trial = trial.with_weights(inward=weights[0], recurrent=weights[1])
        options = {"dt": 1.0, "surrogate": True, "record_spikes": "cells", "throw": False}
        return trial.simulate(STEPS, **options).spikes["cells"].counts

    step = jax.jit(jax.grad(lambda w: jnp.mean((jax.vmap(counts, (None, 0))(w, times) - 1) ** 2)))
    return lambda: step(weights)


def brainpy():
    import brainpy as bp
    import brainpy.math as bm

    bm.set(mode=bm.training_mode, dt=1.0)

    class Recurrent(bp.DynamicalSystem):
        def __init__(self):
            super().__init__()
            layers = (bp.dnn.Linear(*w.shape, bm.asarray(w), None) for w in weights)
            self.inward, self.recurrent = layers
            self.synapse = bp.dyn.Expon(CELLS, tau=5.0)
            self.cells = bp.dyn.Lif(CELLS, V_rest=0.0, V_reset=0.0, V_th=20.0, R=0.1, tau=20.0)

        def update(self, inputs):
            return self.cells(self.synapse(self.inward(inputs) + self.recurrent(self.cells.spike)))

    network, raster = Recurrent(), 1.0 * (np.arange(STEPS)[:, None, None] == times)

    def loss():
        bp.reset_state(network, TRIALS)
        spikes = bm.for_loop(network.step_run, (np.arange(STEPS), bm.asarray(raster)))
        return bm.mean((spikes.sum(axis=0) - 1) ** 2)

    bp.reset_state(network, TRIALS)
    return bm.jit(bm.grad(loss, grad_vars=network.train_vars().unique()))


def seconds(step):
    began = time.perf_counter()
    jax.block_until_ready(step())
    return time.perf_counter() - began


step = globals()[sys.argv[1]]()
first, fastest = seconds(step), min(seconds(step) for _ in range(10))
memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
print("\n" + json.dumps({"compile": first - fastest, "run": fastest, "peak_gb": memory}))
