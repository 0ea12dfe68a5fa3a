# %% [markdown]
# # A network in place of a channel
# A regular-spiking cell adapts because of its M current. Here that current is taken out, and a
# small Equinox network is put in its place. Optax trains it on the full cell's voltage, and it is
# then tried under steps that it has never seen.

# %%
import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxneuron as jn

jax.config.update("jax_enable_x64", True)


class Learned(jn.channels.AbstractGatedChannel):
    """One potassium gate, whose steady state and time constant a network gives."""

    mlp: eqx.nn.MLP = None

    def gates(self, v, signals):
        steady, slowness = self.mlp((v + 40) / 30)
        tau = 100 * jax.numpy.exp(slowness)
        return {"x": jn.channels.Gate.from_tau(jax.nn.sigmoid(3 * steady - 3), tau)}

    def open_fraction(self, state, v, signals):
        return state["x"]


full = jn.model("pospischil:rs")
without = full.with_currents(m=None)


def with_network(mlp):
    return without.with_currents(learned=Learned(30.0, full.currents["m"].reversal, mlp))


# %% [markdown]
# The voltage loss pulls the model towards the data, which keeps the two cells' spikes aligned.
# Without that, a spike that is a little late would swamp the gradient. The pull weakens as the
# loss's second argument, `progress`, goes from 0 to 1.

# %%
noise = jn.OUNoise(np.linspace(500.0, 1100.0, 4), 300.0, tau=40.0, seed=np.arange(4))
data = jn.as_recording(jn.simulate(full, noise, 400.0, dt=0.025), noise)
mlp = eqx.nn.MLP("scalar", 2, width_size=8, depth=1, activation=jax.nn.tanh, key=jax.random.key(0))
weights, structure = eqx.partition(mlp, eqx.is_array)
voltage_loss = jn.loss_function("voltage", with_network(mlp), data)


def loss(weights, progress):
    return voltage_loss(with_network(eqx.combine(weights, structure)), progress)


@eqx.filter_jit
def step(optimiser, weights, state, progress):
    value, gradient = jax.value_and_grad(loss)(weights, progress)
    updates, state = optimiser.update(
        gradient, state, weights, value=value, grad=gradient, value_fn=lambda w: loss(w, progress)
    )
    return optax.apply_updates(weights, updates), state, value


# %% [markdown]
# Adam finds the valley. L-BFGS then goes to its bottom, under an ever weaker pull.

# %%
adam = optax.with_extra_args_support(optax.adam(0.05, b2=0.9))
halving = optax.scale_by_backtracking_linesearch(20, decrease_factor=0.5, increase_factor=2.0)
lbfgs = optax.lbfgs(memory_size=30, linesearch=halving)
for optimiser, progress in [(adam, 0.0), (lbfgs, 0.0), (lbfgs, 0.3), (lbfgs, 0.6)]:
    state = optimiser.init(weights)
    for _ in range(70):
        weights, state, value = step(optimiser, weights, state, np.array(progress))
    print(f"progress {progress}: loss {value:.2g}")
mlp = eqx.combine(weights, structure)

# %% [markdown]
# Under new steps, the intervals of the trained cell lengthen as the full cell's do.

# %%
steps = jn.Step(np.array([750.0, 1000.0]), 20.0)
cells = {"full": full, "no M current": without, "learned": with_network(mlp)}
trains = {name: jn.simulate(c, steps, 500.0, dt=0.025).spike_times() for name, c in cells.items()}
figure, panels = plt.subplots(1, 2, figsize=(7, 3), layout="constrained", sharex=True)
for k, axes in enumerate(panels):
    for name, own in trains.items():
        axes.plot(own[k][1:], np.diff(own[k]), "o-", ms=3, label=name)
    axes.set(xlabel="time (ms)", ylabel="interval (ms)", title=f"{steps.amplitude[k]:g} pA")
panels[0].legend()
counts = {name: [len(train) for train in own] for name, own in trains.items()}
print("spikes:", counts)
# Where training ends depends a little on the processor's rounding.
assert np.abs(np.subtract(counts["learned"], counts["full"])).max() <= 2
