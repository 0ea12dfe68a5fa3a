# %% [markdown]
# # I want a large network
# My network works with a thousand detailed cells. Does it still work with their cheap copies, and
# how large can it then be?
#
# ## The network
# Four cells in five excite, and the rest inhibit. Each hears a hundred others, and random spikes
# from outside. Weights are in nS and delays in ms.

# %%
import jax

import jaxneuron as jn

jax.config.update("jax_num_cpu_devices", 2)
net = jn.network
ampa = jn.synapses.ExponentialConductance(tau=3.0, reversal=0.0)
gaba = jn.synapses.ExponentialConductance(tau=8.0, reversal=-80.0)


def balanced(cell, size):
    outside, delays = net.PoissonInput(80, 10.0, 0.8, ampa), net.Uniform(1.0, 3.0)
    excitatory, inhibitory = ("cells", slice(size * 4 // 5)), ("cells", slice(size * 4 // 5, size))
    projections = {
        "E": net.Projection(excitatory, "cells", ampa, net.fixed_indegree(80), 0.3, delays),
        "I": net.Projection(inhibitory, "cells", gaba, net.fixed_indegree(20), 4.0, delays),
    }
    return net.Network({"cells": net.Population(cell, size, outside)}, projections)


# %% [markdown]
# ## Copy the cell
# In a network a cell is driven by synapses, so read the verdict on those.

# %%
detailed = jn.model("wang-buzsaki")
result = jn.fit(jn.model("learned-map"), detailed, reference_name="Wang-Buzsaki")
result

# %% [markdown]
# ## Check it at a size that you can afford
# A good score for one cell does not promise the same network, so compare the two. A CV near 1 means
# firing as irregular as chance.

# %%
for name, cell, dt in (("detailed", detailed, 0.025), ("cheap", result.model, None)):
    spikes = balanced(cell, 1000).simulate(1500.0, dt=dt).spikes["cells"]
    print(f"{name}: {spikes.mean_rate(300.0):.1f} Hz, CV {spikes.irregularity(300.0):.2f}")

# %% [markdown]
# ## Scale it up
# Fifty times as many cells, with five million synapses.

# %%
network = balanced(result.model, 50_000)
activity = network.simulate(300.0)
activity.plot()

# %% [markdown]
# ## Keep it, or take it elsewhere
# Save a long run now and then. It goes on from the file as if it had never stopped. The cell can
# also go to Brian2 or NEST, where you would write the network again.

# %%
jn.save_network(network, "run.npz", activity)
network, activity = jn.load_network("run.npz")
later = network.simulate(300.0, start=activity.end)
print(f"{later.spikes['cells'].mean_rate():.1f} Hz in the next 300 ms")
jn.export(result.model, "brian2", "cell_brian2.py")
