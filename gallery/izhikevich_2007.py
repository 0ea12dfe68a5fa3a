# %% [markdown]
# # Izhikevich 2007
# How can a reward that comes a second late strengthen the right synapse? A pair of spikes leaves a
# trace, and only dopamine turns that into a change of weight, as in figure 1 of "Solving the distal
# reward problem through linkage of STDP and dopamine signaling", Cerebral Cortex 17, 2443.

# %%
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import jaxneuron as jn

net = jn.network
# In ms: of pairing, of the eligibility trace, and of dopamine.
TAU_STDP, TAU_ELIGIBLE, TAU_DOPAMINE = 20.0, 1000.0, 200.0
ARRIVAL, DURATION, DT = 10.0, 5000.0, 0.5


class RewardedSTDP(net.AbstractPlasticity):
    """Pairs of spikes add to an eligibility trace, and the weight follows that times dopamine."""

    def initial_traces(self):
        return {"pre": 0.0, "post": 0.0, "eligible": 0.0, "dopamine": 0.0}

    def decayed(self, traces, elapsed):
        taus = {
            "pre": TAU_STDP,
            "post": TAU_STDP,
            "eligible": TAU_ELIGIBLE,
            "dopamine": TAU_DOPAMINE,
        }
        return {name: traces[name] * jnp.exp(-elapsed / tau) for name, tau in taus.items()}

    def on_pre(self, weight, traces):
        eligible = traces["eligible"] - 1.5 * traces["post"]
        return weight, traces | {"pre": traces["pre"] + 1, "eligible": eligible}

    def on_post(self, weight, traces):
        eligible = traces["eligible"] + traces["pre"]
        return weight, traces | {"post": traces["post"] + 1, "eligible": eligible}

    def on_step(self, weight, traces, dt, target, signal):
        dopamine = traces["dopamine"] + dt * signal
        return weight + dt / 1000 * traces["eligible"] * dopamine, traces | {"dopamine": dopamine}


def rewarded_at(time):
    """Return the change of weight, and the time of the spike, for a reward of 1 at `time` ms."""
    populations = {
        "input": net.SpikeSource(1, [0], [ARRIVAL]),
        "cell": net.Population(jn.LIF(), 1, jn.Step(1000.0, 15.0, 20.0)),
    }
    rule = RewardedSTDP(signal=jn.Step(1.0, time - 0.5, time + 0.5))
    synapse = jn.synapses.ExponentialCurrent()
    link = net.Projection("input", "cell", synapse, net.all_to_all(), 0.0, plasticity=rule)
    activity = net.Network(populations, {"link": link}).simulate(DURATION, dt=DT)
    return activity.weights["link"][0], activity.spikes["cell"].times[0]


def closed_form(time, spike):
    """Return the integral of the two decaying exponentials, whose product the weight follows."""
    eligible = np.exp(-(spike - ARRIVAL) / TAU_STDP - (time - spike) / TAU_ELIGIBLE)
    return eligible / (1 / TAU_ELIGIBLE + 1 / TAU_DOPAMINE) / 1000


# %%
if __name__ == "__main__":
    times = np.linspace(100.0, 3000.0, 12)
    changes, spikes = jax.vmap(rewarded_at)(times)
    expected = closed_form(times, np.asarray(spikes))
    np.testing.assert_allclose(changes, expected, rtol=0.01)
    figure = Figure(figsize=(5, 3), layout="constrained")
    axes = figure.subplots()
    axes.plot(times, expected, color="0.6", label="closed form")
    axes.plot(times, changes, "o", label="simulated")
    axes.set(xlabel="time of the reward (ms)", ylabel="change of weight")
    axes.legend()
    figure.savefig("izhikevich_2007.png")
