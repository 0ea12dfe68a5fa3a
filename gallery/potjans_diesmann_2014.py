# %% [markdown]
# # Potjans and Diesmann 2014
# Does the wiring alone explain why the layers of cortex fire at different rates? This is the
# square millimetre of "The cell-type specific cortical microcircuit", Cerebral Cortex 24, 785.
# Smaller copies keep the mean and variance of each cell's input, as in van Albada et al. (2015).

# %%
import numpy as np

import jaxneuron as jn

net = jn.network
NAMES = ("L23E", "L23I", "L4E", "L4I", "L5E", "L5I", "L6E", "L6I")
SIZES = np.array([20683, 5834, 21915, 5479, 4850, 1065, 14395, 2948])
# A row for each target, and a column for each source.
PROBABILITIES = np.array(
    [
        [0.1009, 0.1689, 0.0437, 0.0818, 0.0323, 0.0, 0.0076, 0.0],
        [0.1346, 0.1371, 0.0316, 0.0515, 0.0755, 0.0, 0.0042, 0.0],
        [0.0077, 0.0059, 0.0497, 0.1350, 0.0067, 0.0003, 0.0453, 0.0],
        [0.0691, 0.0029, 0.0794, 0.1597, 0.0033, 0.0, 0.1057, 0.0],
        [0.1004, 0.0622, 0.0505, 0.0057, 0.0831, 0.3726, 0.0204, 0.0],
        [0.0548, 0.0269, 0.0257, 0.0022, 0.0600, 0.3158, 0.0086, 0.0],
        [0.0156, 0.0066, 0.0211, 0.0166, 0.0572, 0.0197, 0.0396, 0.2252],
        [0.0364, 0.0010, 0.0034, 0.0005, 0.0277, 0.0080, 0.0658, 0.1443],
    ]
)
OUTSIDE_INPUTS, OUTSIDE_RATE = np.array([1600, 1500, 2100, 1900, 2000, 1900, 2900, 2100]), 8.0
# In Hz, as NEST's documentation gives them for the full size.
FULL_SIZE_RATES = np.array([0.903, 2.965, 4.414, 5.876, 7.569, 8.633, 1.105, 7.829])
WEIGHT, TAU_SYNAPSE, DELAYS = 87.8, 0.5, np.tile([1.5, 0.75], 4)


def scaled(cells, inputs):
    """With these shares of the cells, and of each one's inputs."""
    totals = np.log1p(-PROBABILITIES) / np.log1p(-1 / np.outer(SIZES, SIZES))
    weights = WEIGHT * np.tile([1.0, -4.0], (8, 4))
    weights[0, 2] *= 2
    arriving = (totals / SIZES[:, None] * weights) @ FULL_SIZE_RATES
    mean_current = (arriving + OUTSIDE_INPUTS * OUTSIDE_RATE * WEIGHT) * TAU_SYNAPSE / 1000
    return {
        "sizes": np.round(SIZES * cells).astype(int),
        "totals": np.round(totals * cells * inputs).astype(int),
        "weights": weights / np.sqrt(inputs),
        "outside_inputs": OUTSIDE_INPUTS * inputs,
        "outside_weight": WEIGHT / np.sqrt(inputs),
        "currents": mean_current * (1 - np.sqrt(inputs)),
    }


def build(cells=0.1, inputs=0.1, seed=0):
    model, rng = scaled(cells, inputs), np.random.default_rng(seed)
    cell = jn.LIF(250.0, 25.0, v_rest=-65.0, v_threshold=-50.0, v_reset=-65.0, refractory=2.0)
    synapse = jn.synapses.ExponentialCurrent(TAU_SYNAPSE)
    populations, projections = {}, {}
    for k, (name, size) in enumerate(zip(NAMES, model["sizes"], strict=True)):
        outside = net.PoissonInput(
            model["outside_inputs"][k], OUTSIDE_RATE, model["outside_weight"], synapse
        )
        start = {"v": rng.normal(-58.0, 10.0, size)}
        populations[name] = net.Population(
            cell, size, outside + jn.Step(model["currents"][k]), start
        )
    for target, source in np.argwhere(PROBABILITIES):
        weight, delay = model["weights"][target, source], DELAYS[source]
        projections[f"{NAMES[source]} to {NAMES[target]}"] = net.Projection(
            NAMES[source],
            NAMES[target],
            synapse,
            net.fixed_total(model["totals"][target, source], self_connections=True),
            weight=net.Normal(weight, abs(weight) / 10),
            delay=net.Normal(delay, delay / 2, low=0.1),
        )
    return net.Network(populations, projections, seed)


# %%
if __name__ == "__main__":
    activity = build().simulate(1000.0)
    for name, spikes in activity.spikes.items():
        print(f"{name}: {spikes.mean_rate(200.0):.2f} Hz")
    activity.plot().savefig("potjans_diesmann_2014.png")
