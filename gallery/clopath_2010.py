# %% [markdown]
# # Clopath, Büsing, Vasilaki and Gerstner 2010
# Why does pairing spikes strengthen a synapse at a high rate, whichever of the two comes first?
# Because the rule reads the voltage, as in figure 2b of "Connectivity reflects coding: a model of
# voltage-based STDP with homeostasis", Nature Neuroscience 13, 344. The rule and its values are the
# paper's. The cell here is Hodgkin and Huxley's, so that the rule reads a real spike.

# %%
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxneuron as jn

net = jn.network
# One cell for each rate in Hz, with the input 10 ms before its spike, and one with it 10 ms after.
RATES, LAGS = np.tile([5.0, 10.0, 20.0, 30.0, 40.0, 50.0], 2), np.repeat([10.0, -10.0], 6)
PAIRS, FIRST, DT = 5, 50.0, 0.025
# The pulse that fires the cell, in pA and ms.
PULSE, WIDTH = 4000.0, 1.0


class VoltageRule(net.AbstractPlasticity):
    """Depression needs a spike and past depolarisation. Potentiation needs a present one too."""

    a_ltd: float = jn.parameter(14e-5, "1/mV")
    a_ltp: float = jn.parameter(8e-5, "1/mV^2")
    theta_minus: float = jn.parameter(-70.6, "mV")
    theta_plus: float = jn.parameter(-45.3, "mV")
    tau_x: float = jn.parameter(15.0, "ms")
    tau_minus: float = jn.parameter(10.0, "ms")
    tau_plus: float = jn.parameter(7.0, "ms")

    def initial_traces(self):
        return {"x": 0.0, "u_minus": -65.0, "u_plus": -65.0}

    def decayed(self, traces, elapsed):
        return traces | {"x": traces["x"] * jnp.exp(-elapsed / self.tau_x)}

    def on_pre(self, weight, traces):
        depression = self.a_ltd * jnp.maximum(traces["u_minus"] - self.theta_minus, 0)
        return weight - depression, traces | {"x": traces["x"] + 1 / self.tau_x}

    def on_post(self, weight, traces):
        return weight, traces

    def on_step(self, weight, traces, dt, target, signal):
        u, u_minus, u_plus = target["voltage"], traces["u_minus"], traces["u_plus"]
        now, before = jnp.maximum(u - self.theta_plus, 0), jnp.maximum(u_plus - self.theta_minus, 0)
        return weight + dt * self.a_ltp * traces["x"] * now * before, traces | {
            "u_minus": u_minus + dt * (u - u_minus) / self.tau_minus,
            "u_plus": u_plus + dt * (u - u_plus) / self.tau_plus,
        }


def input_times():
    """Return the times of each synapse's spikes, a row for each."""
    return FIRST - LAGS[:, None] + np.arange(PAIRS) * 1000 / RATES[:, None]


def weight_changes():
    """Return the change of each synapse after its pairs."""
    cells, pulses = np.arange(len(RATES)), jn.PulseTrain(PULSE, WIDTH, 1000 / RATES, FIRST, PAIRS)
    populations = {
        "input": net.SpikeSource(len(cells), np.repeat(cells, PAIRS), input_times().ravel()),
        "cell": net.Population(jn.model("hodgkin-huxley"), len(cells), pulses),
    }
    synapse, own = jn.synapses.ExponentialCurrent(), net.edges(cells, cells)
    link = net.Projection("input", "cell", synapse, own, 0.5, plasticity=VoltageRule())
    return net.Network(populations, {"link": link}).simulate(900.0, dt=DT).weights["link"] - 0.5


# %%
if __name__ == "__main__":
    changes = np.asarray(weight_changes())
    figure = Figure(figsize=(5, 3), layout="constrained")
    axes = figure.subplots()
    for lag, name in ((10, "input first"), (-10, "spike first")):
        axes.plot(RATES[lag == LAGS], changes[lag == LAGS], "o-", label=name)
    axes.axhline(0, color="0.6", lw=0.7)
    axes.set(xlabel="rate of pairing (Hz)", ylabel="change of weight")
    axes.legend()
    figure.savefig("clopath_2010.png")
