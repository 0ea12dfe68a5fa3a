# %% [markdown]
# # Izhikevich 2003
# Can a thousand randomly coupled cells, driven by nothing but noise, make a rhythm? This is the
# network of "Simple model of spiking neurons", IEEE Transactions on Neural Networks 14, 1569.

# %%
import numpy as np

import jaxneuron as jn

net = jn.network


def cells_and_weights(excitatory=800, inhibitory=200, seed=0):
    """Cells range from regular spiking to chattering, and from low-threshold to fast spiking."""
    rng = np.random.default_rng(seed)
    e, i = rng.random(excitatory), rng.random(inhibitory)
    parameters = {
        "a": np.r_[np.full(excitatory, 0.02), 0.02 + 0.08 * i],
        "b": np.r_[np.full(excitatory, 0.2), 0.25 - 0.05 * i],
        "c": np.r_[-65 + 15 * e**2, np.full(inhibitory, -65.0)],
        "d": np.r_[8 - 6 * e**2, np.full(inhibitory, 2.0)],
    }
    noise = np.repeat([5.0, 2.0], [excitatory, inhibitory])
    strongest = np.repeat([0.5, -1.0], [excitatory, inhibitory])
    return parameters, noise, strongest[:, None] * rng.random((len(noise), len(noise)))


def build(seed=0):
    parameters, noise, weights = cells_and_weights(seed=seed)
    # The paper draws a new current in each millisecond.
    thalamus = jn.OUNoise(0.0, noise, tau=1e-3, dt=1.0)
    start = {"v": -65.0, "u": -65.0 * parameters["b"]}
    cells = net.Population(jn.Izhikevich(**parameters), len(noise), thalamus, start)
    everyone = net.Projection("cortex", "cortex", jn.synapses.VoltageJump(), weights, delay=1.0)
    return net.Network({"cortex": cells}, {"recurrent": everyone}, seed)


# %%
if __name__ == "__main__":
    activity = build().simulate(1000.0)
    print(f"{activity.spikes['cortex'].mean_rate():.1f} Hz")
    activity.plot().savefig("izhikevich_2003.png")
