# %% [markdown]
# # Waves
# ## A netlet
# A wave's speed depends on a cell's latency to a fraction of a millisecond, which a fit of one cell
# does not hold. A netlet is a chain of cells, on which the synapse is tuned to make up for that.
# Here a leaky integrator with roughly the right passive values stands in for AdEx.

# %%
import numpy as np

import jaxneuron as jn

net, synapses = jn.network, jn.synapses
cheap = jn.LIF(capacitance=281.0, g_leak=30.0, v_rest=-70.6, v_threshold=-47.0, refractory=2.0)
result = jn.netlet(cheap, to=jn.model("adex"), cells=48)
print(result)
result.plot()

# %% [markdown]
# ## 65,536 maps
# A few cells fire on their own and start waves; fast-spiking cells inhibit.

# %%
side, rng = 256, np.random.default_rng(0)
sigma = np.where(rng.random(side**2) < 0.001, 0.095, 0.06 + 0.02 * rng.random(side**2))
excite, inhibit = synapses.RulkovSynapse(), synapses.RulkovSynapse(gamma=0.96, x_rp=-1.1)
lattice = net.Network(
    {
        "rs": net.Population(jn.Rulkov(sigma=sigma), side**2, initial_state={"v": -0.92}),
        "fs": net.Population(jn.model("rulkov:fs"), (side // 2) ** 2),
    },
    {
        "rs-rs": net.Projection("rs", "rs", excite, net.lattice(2), 0.12),
        "rs-fs": net.Projection("rs", "fs", excite, net.lattice(2), 0.15),
        "fs-rs": net.Projection("fs", "rs", inhibit, net.lattice(1.5), 0.05),
    },
)
waves = lattice.simulate(1000.0).spikes["rs"]
waves.animate("waves.gif", every=20.0)
waves.plot_snapshots([300, 500, 700, 950])
