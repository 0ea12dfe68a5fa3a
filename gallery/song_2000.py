# %% [markdown]
# # Song, Miller and Abbott 2000
# What does spike-timing-dependent plasticity do to a thousand inputs that all look alike? They
# compete, and their weights split in two, as in figure 2 of "Competitive Hebbian learning through
# spike-timing-dependent synaptic plasticity", Nature Neuroscience 3, 919.

# %%
import numpy as np
from matplotlib.figure import Figure

import jaxneuron as jn

net, synapses = jn.network, jn.synapses
# In units of the leak conductance.
STRONGEST, INHIBITION = 0.015, 0.05


def build(rate=10.0, step=0.005, seed=0):
    """Each pair of spikes moves a weight by up to the share `step` of the strongest."""
    cell = jn.LIF(20.0, 1.0, v_rest=-70.0, v_threshold=-54.0, v_reset=-60.0)
    inhibition = net.PoissonInput(
        200, 10.0, INHIBITION, synapses.ExponentialConductance(5.0, -70.0)
    )
    rule = net.PairSTDP(20.0, 20.0, step * STRONGEST, 1.05 * step * STRONGEST, 0.0, STRONGEST)
    excitation = net.Projection(
        "inputs",
        "cell",
        synapses.ExponentialConductance(5.0, 0.0),
        net.all_to_all(),
        STRONGEST,
        plasticity=rule,
    )
    populations = {"inputs": net.Poisson(1000, rate), "cell": net.Population(cell, 1, inhibition)}
    return net.Network(populations, {"excitation": excitation}, seed)


# %% [markdown]
# The paper's step of 0.005 needs a quarter of an hour of the cell's time. A step of 0.02 gives the
# same picture in five minutes, and time steps of 0.5 ms are fine enough for it.

# %%
if __name__ == "__main__":
    activity = build(step=0.02).simulate(300_000.0, dt=0.5, record_spikes=["cell"])
    print(f"{activity.spikes['cell'].mean_rate(250_000.0):.1f} Hz at the end")
    figure = Figure(figsize=(5, 3), layout="constrained")
    axes = figure.subplots()
    axes.hist(np.asarray(activity.weights["excitation"]) / STRONGEST, np.linspace(0, 1.0001, 21))
    axes.set(xlabel="weight, as a share of the strongest", ylabel="synapses")
    figure.savefig("song_2000.png")
