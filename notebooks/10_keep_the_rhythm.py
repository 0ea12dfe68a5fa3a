# %% [markdown]
# # Do my cheap cells keep the rhythm?
# A hundred of Wang and Buzsaki's interneurons, inhibiting each other, lock into a gamma rhythm. It
# is a delicate thing: let the cells' drive differ by a few percent, and it falls apart. A cheap
# cell is of use here only if its network has the same frequency, and falls apart in the same way.
#
# ## The network
# The synapse is graded: it follows the presynaptic voltage. Each cell gets about 100 pA, give or
# take `spread`. Starting the cells by `"voltage"` works for any model, whatever its own variables.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxneuron as jn

jax.config.update("jax_num_cpu_devices", 2)
net = jn.network
rng = np.random.default_rng(0)
differences, start = rng.standard_normal(100), rng.uniform(-70, -55, 100)


def interneurons(cell, dt, spread):
    cells = net.Population(cell, 100, jn.Step(100 + spread * differences), {"voltage": start})
    gaba = net.Projection("i", "i", jn.synapses.WangBuzsakiSynapse(), net.all_to_all(), 1 / 99)
    return net.Network({"i": cells}, {"gaba": gaba}).simulate(1000.0, dt=dt).spikes["i"]


detailed = jn.model("wang-buzsaki")
interneurons(detailed, 0.05, spread=0.0).plot()

# %% [markdown]
# ## Copy the cell
# The fit sees one cell alone, and nothing of the network. It keeps the cell's mean spike, which the
# graded synapse is shown whenever the copy fires.

# %%
result = jn.fit(jn.model("learned-map"), detailed)
result

# %% [markdown]
# ## Compare the networks
# Put the copy in the detailed cell's place, and tune nothing. By itself the network takes 0.5 ms,
# even if the copy's own are longer: the synapse is updated once a step, and steps of 1 ms pull the
# cells into line. Coherence is 1 if all cells fire within the same millisecond, and near 0 if they
# fire independently. The first half of each run, in which the rhythm forms, is left out.

# %%
copy, spreads = result.model, [0.0, 1.0, 2.0, 3.0, 5.0]
figure, (left, right) = plt.subplots(1, 2, figsize=(7, 3), layout="constrained")
rates, coherences = {}, {}
for name, cell, dt in (("detailed", detailed, 0.05), ("copy", copy, None)):
    runs = [interneurons(cell, dt, spread) for spread in spreads]
    rates[name] = np.array([spikes.mean_rate(500.0) for spikes in runs])
    coherences[name] = np.array([spikes.coherence(start=500.0) for spikes in runs])
    left.plot(spreads, rates[name], "o-", label=name)
    right.plot(spreads, coherences[name], "o-")
left.set(xlabel="spread of the drive (pA)", ylabel="mean rate (Hz)", ylim=(0, 45))
right.set(xlabel="spread of the drive (pA)", ylabel="coherence", ylim=(0, 1.05))
left.legend(frameon=False)
np.testing.assert_allclose(rates["copy"], rates["detailed"], rtol=0.1)
np.testing.assert_allclose(coherences["copy"], coherences["detailed"], atol=0.2)

# %% [markdown]
# Test the measure that your own study rests on, and test it where it changes. Any cheap cell locks
# when all are driven alike, but not every one loses the rhythm when it should: see
# [Accuracy](../accuracy.md#a-network-of-calibrated-copies).
