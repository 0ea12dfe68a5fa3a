# %% [markdown]
# # Your own Optax loop
# `simulate` is a pure function, so any loss will do. Here sixteen starts, spread over the devices,
# tune a leak and a capacitance until the first two spikes fall at 12 and 30 ms.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import optax

import jaxneuron as jn

jax.config.update("jax_num_cpu_devices", 2)


def losses(logs):
    cells = jn.LIF(capacitance=jnp.exp(logs[:, 0]), g_leak=jnp.exp(logs[:, 1]), v_reset=-85.0)
    trace = jn.simulate(cells, jn.Step(600.0), 100.0, dt=0.1, devices=jax.devices())
    each = jnp.sum(jnp.log(trace.spikes[:, :2] / jnp.array([12.0, 30.0])) ** 2, axis=1)
    return each.sum(), each


optimiser = optax.adam(0.03)


@jax.jit
def step(logs, state):
    gradient, each = jax.grad(losses, has_aux=True)(logs)
    updates, state = optimiser.update(gradient, state)
    return optax.apply_updates(logs, updates), state, each


logs = jnp.log(jnp.array([200.0, 10.0])) + 0.2 * jax.random.normal(jax.random.key(0), (16, 2))
state, history = optimiser.init(logs), []
for _ in range(200):
    logs, state, each = step(logs, state)
    history.append(jax.device_get(each))
print("pF and nS:", jnp.exp(logs[jnp.argmin(each)]))

# %% [markdown]
# A gradient moves the spikes that exist, but cannot create one. `jn.fit` is built around that.

# %%
figure, axes = plt.subplots(figsize=(5, 3), layout="constrained")
axes.semilogy(history, color="#0072B2", lw=0.6)
axes.set(xlabel="step", ylabel="loss of each start")
