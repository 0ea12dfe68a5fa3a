# %% [markdown]
# # Brunel 2000
# When does a sparse network of excitatory and inhibitory cells fire irregularly, and when does it
# oscillate? These are the four regimes in figure 8 of "Dynamics of sparsely connected networks of
# excitatory and inhibitory spiking neurons", Journal of Computational Neuroscience 8, 183.

# %%
import jaxneuron as jn

net = jn.network
TAU, THRESHOLD, RESET, REFRACTORY, JUMP, DELAY = 20.0, 20.0, 10.0, 2.0, 0.1, 1.5
# The strength of inhibition, g, and the outside drive over that which reaches threshold, eta.
REGIMES = {
    "synchronous regular": (3.0, 2.0),
    "fast oscillation": (6.0, 4.0),
    "asynchronous irregular": (5.0, 2.0),
    "slow oscillation": (4.5, 0.9),
}


def build(g=5.0, eta=2.0, excitatory=10_000, inputs=1000, seed=0):
    """A cell has `inputs` excitatory synapses, as many from outside, and a quarter inhibitory."""
    cell = jn.LIF(TAU, 1.0, 0.0, THRESHOLD, RESET, refractory=REFRACTORY)
    jump = jn.synapses.VoltageJump()
    threshold_rate = 1000 * THRESHOLD / (JUMP * inputs * TAU)
    drive = net.PoissonInput(inputs, eta * threshold_rate, JUMP, jump)
    sizes = {"E": excitatory, "I": excitatory // 4}
    synapses = {"E": (inputs, JUMP), "I": (inputs // 4, -g * JUMP)}
    projections = {
        source + target: net.Projection(
            source, target, jump, net.fixed_indegree(count), weight, DELAY
        )
        for source, (count, weight) in synapses.items()
        for target in sizes
    }
    populations = {name: net.Population(cell, size, drive) for name, size in sizes.items()}
    return net.Network(populations, projections, seed)


# %%
if __name__ == "__main__":
    for regime, (g, eta) in REGIMES.items():
        spikes = build(g, eta).simulate(300.0, record_spikes=["E"]).spikes["E"]
        print(f"{regime}: {spikes.mean_rate(100.0):.1f} Hz, CV {spikes.irregularity(100.0):.2f}")
        figure = spikes.plot()
        figure.suptitle(regime)
        figure.axes[0].set_xlim(100, 300)
        figure.savefig(f"brunel_2000_{regime.replace(' ', '_')}.png")
