# %% [markdown]
# # Build a neuron
# A membrane sums the currents of its channels. Units are mV, ms, pA, nS and pF.

# %%
import jax

import jaxneuron as jn

cell = jn.Membrane(
    capacitance=100.0,
    currents={
        "na": jn.channels.WBSodium(),
        "k": jn.channels.WBPotassium(),
        "leak": jn.channels.Leak(10.0, -65.0),
    },
)
cell

# %%
step = jn.Step(150.0, start=20.0, stop=280.0)
jn.simulate(cell, step, duration=300.0).plot()

# %% [markdown]
# ## Write a channel
# Declare the gates and the open fraction. A slow potassium current makes the firing adapt.


# %%
class SlowPotassium(jn.channels.AbstractGatedChannel):
    g: float = 80.0
    reversal: float = -90.0
    v_half: float = -35.0

    def gates(self, v, signals):
        return {"p": jn.channels.Gate.from_tau(jax.nn.sigmoid((v - self.v_half) / 6), 150.0)}

    def open_fraction(self, state, v, signals):
        return state["p"]


adapting = cell.with_currents(slow=SlowPotassium())
jn.simulate(adapting, step, duration=300.0).plot()

# %% [markdown]
# ## Clamp it

# %%
jn.analysis.voltage_clamp(adapting).plot()

# %%
jn.analysis.gate_curves(adapting).plot()
