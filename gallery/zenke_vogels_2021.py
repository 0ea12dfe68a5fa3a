# %% [markdown]
# # Zenke and Vogels 2021
# Can a recurrent network that starts silent learn to tell patterns of spike times apart? This is
# the random-manifold task of "The remarkable robustness of surrogate gradient learning for
# instilling complex function in spiking neural networks", Neural Computation 33, 899. Each input
# fires once in every trial, so only the timing tells the classes apart.

# %%
import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxneuron as jn

net = jn.network
INPUTS, HIDDEN, CLASSES, DURATION, DT = 20, 64, 4, 80.0, 1.0
# Spikes come within the first 50 ms. A class is a curve with this many Fourier components.
WINDOW, COMPONENTS = 50.0, 4


def trials(count, rng):
    """Return the spike times and the class of new trials. The classes are always the same."""
    shape = (3, CLASSES, INPUTS, COMPONENTS)
    amplitude, frequency, phase = np.random.default_rng(0).random(shape)
    order = np.arange(1, COMPONENTS + 1)

    def curve(place):
        angle = 2 * np.pi * (order * frequency * place[:, None, None, None] + phase)
        return np.sum(amplitude / order**2 * np.sin(angle), axis=-1)

    whole, labels = curve(np.linspace(0, 1, 200)), rng.integers(CLASSES, size=count)
    times = WINDOW * (curve(rng.random(count)) - whole.min(axis=0)) / np.ptp(whole, axis=0)
    return np.clip(times[np.arange(count), labels], 0, WINDOW), labels


def build():
    """Return the network. Its read-out cells never fire, and are judged by their voltage."""
    synapse, every = jn.synapses.ExponentialCurrent(5.0), net.all_to_all()
    populations = {
        "input": net.SpikeSource(INPUTS, np.arange(INPUTS), np.zeros(INPUTS)),
        "hidden": net.Population(jn.LIF(100.0, 10.0, refractory=2.0), HIDDEN),
        "output": net.Population(jn.LIF(200.0, 10.0, v_threshold=1e6), CLASSES),
    }
    projections = {
        "inward": net.Projection("input", "hidden", synapse, every),
        "recurrent": net.Projection("hidden", "hidden", synapse, np.ones((HIDDEN, HIDDEN))),
        "outward": net.Projection("hidden", "output", synapse, every),
    }
    return net.Network(populations, projections)


def first_weights(rng):
    """Return weights in pA that are too weak for any cell to fire."""
    sizes = {
        "inward": (INPUTS, HIDDEN),
        "recurrent": (HIDDEN, HIDDEN),
        "outward": (HIDDEN, CLASSES),
    }
    return {name: rng.normal(0.0, 20.0, shape) for name, shape in sizes.items()}


def loss(weights, network, times, labels):
    """Return the loss of a minibatch, with its accuracy and its spikes per hidden cell."""

    def trial(times):
        given = network.with_spikes(input=net.SpikeSource(INPUTS, np.arange(INPUTS), times))
        activity = given.with_weights(**weights).simulate(
            DURATION,
            dt=DT,
            record_voltage={"output": slice(None)},
            record_spikes="hidden",
            max_spikes=HIDDEN * round(DURATION / 2),
            surrogate=True,
            throw=False,
        )
        return activity.voltage["output"].max(axis=1), activity.spikes["hidden"].counts

    peaks, counts = jax.vmap(trial)(times)
    mistakes = optax.softmax_cross_entropy_with_integer_labels(peaks / 5, labels).mean()
    # As in the paper, a cell that hardly ever fires is drawn up, and a busy network is held down.
    silence = jnp.mean(jax.nn.relu(0.5 - counts.mean(axis=0)) ** 2)
    excess = jnp.mean(jax.nn.relu(counts.mean(axis=1) - 2.0) ** 2)
    return mistakes + silence + 0.1 * excess, (
        jnp.mean(peaks.argmax(axis=1) == labels),
        counts.mean(),
    )


def train(steps=500, batch=32, seed=0):
    """Return the accuracy and the spikes per cell at each step. Every trial is a new one."""
    rng, network, optimiser = np.random.default_rng(seed), build(), optax.adam(2.0)

    @jax.jit
    def step(weights, state, times, labels):
        gradient, scores = jax.grad(loss, has_aux=True)(weights, network, times, labels)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(weights, updates), state, scores

    weights = jax.tree.map(jnp.asarray, first_weights(rng))
    state, history = optimiser.init(weights), []
    for _ in range(steps):
        weights, state, scores = step(weights, state, *trials(batch, rng))
        history.append(jax.device_get(scores))
    return np.transpose(history)


# %%
if __name__ == "__main__":
    accuracy, spikes = train()
    print(f"Spikes per cell: {spikes[0]:.2f} at first, and {spikes[-1]:.2f} in the end.")
    print(f"On the last {20 * 32} new trials, {accuracy[-20:].mean():.0%} were right.")
    assert spikes[0] == 0 and accuracy[-20:].mean() > 0.9
    figure = Figure(figsize=(5, 3), layout="constrained")
    axes = figure.subplots()
    axes.plot(accuracy)
    axes.set(xlabel="training step", ylabel="fraction of new trials classed rightly")
    figure.savefig("zenke_vogels_2021.png")
