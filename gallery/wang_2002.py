# %% [markdown]
# # Wang 2002
# How does a network turn weak evidence into a choice, and hold it? Two pools of cells excite
# themselves through slow NMDA receptors and compete through shared inhibition, as in
# "Probabilistic decision making by slow reverberation in cortical circuits", Neuron 36, 955.

# %%
import numpy as np
from matplotlib.figure import Figure

import jaxneuron as jn

net, synapses = jn.network, jn.synapses
SIZES = {"A": 240, "B": 240, "other": 1120, "I": 400}
# In nS, onto excitatory and onto inhibitory cells.
OUTSIDE, AMPA, NMDA, GABA = (2.1, 1.62), (0.05, 0.04), (0.165, 0.13), (1.3, 1.0)
STRONG, SELECTIVE, DELAY = 1.7, 0.15, 0.5
WEAK = 1 - SELECTIVE * (STRONG - 1) / (1 - SELECTIVE)
# The evidence is on from 200 to 1,200 ms, and its rates are drawn afresh every 50 ms.
ONSET, OFFSET, REDRAWN = 200.0, 1200.0, 50.0


def evidence(coherence, seed):
    """Return the rate in Hz that each selective pool gets in each 50 ms."""
    times = np.arange(0.0, OFFSET, REDRAWN)
    noise = np.random.default_rng(seed).normal(0.0, 4.0, (2, len(times)))
    rates = 40 + 40 * coherence * np.array([[1], [-1]]) + noise
    return dict(zip("AB", rates * (times >= ONSET), strict=True))


def strength(source, target):
    """Return the factor on the excitation from one pool to another."""
    return 1.0 if target not in ("A", "B") else STRONG if source == target else WEAK


def build(coherence=0.256, scale=1.0, seed=0):
    """A `scale` below 1 gives fewer cells, and recurrent synapses as much stronger."""
    cells = [
        jn.LIF(capacitance, leak, -70.0, -50.0, -55.0, refractory=refractory)
        for capacitance, leak, refractory in ((500.0, 25.0, 2.0), (200.0, 20.0, 1.0))
    ]
    ampa, gaba = synapses.ExponentialConductance(2.0), synapses.ExponentialConductance(5.0, -70.0)
    populations, projections, rates = {}, {}, evidence(coherence, seed)
    for target, size in SIZES.items():
        kind = int(target == "I")
        rate = jn.Step(2400.0) + jn.Sampled(rates.get(target, 0 * rates["A"]), REDRAWN)
        outside = net.PoissonInput(1, rate, OUTSIDE[kind], ampa)
        populations[target] = net.Population(cells[kind], round(scale * size), outside)
        received = {("I", "gaba"): (gaba, GABA[kind])}
        for source in ("A", "B", "other"):
            factor = strength(source, target)
            received[source, "ampa"] = ampa, factor * AMPA[kind]
            received[source, "nmda"] = synapses.SaturatingNMDA(), factor * NMDA[kind]
        for (source, name), (synapse, weight) in received.items():
            projections[f"{name} {source} to {target}"] = net.Projection(
                source, target, synapse, net.all_to_all(), weight / scale, DELAY
            )
    return net.Network(populations, projections, seed)


# %%
if __name__ == "__main__":
    spikes = build().simulate(1800.0, record_spikes=["A", "B"]).spikes
    figure = Figure(figsize=(5, 3), layout="constrained")
    axes = figure.subplots()
    for name, own in spikes.items():
        print(f"Pool {name} holds {own.mean_rate(1400.0):.1f} Hz once the evidence is gone.")
        axes.plot(*own.population_rate(50.0), label=name)
    axes.axvspan(ONSET, OFFSET, color="0.92")
    axes.set(xlabel="time (ms)", ylabel="rate (Hz)")
    axes.legend()
    figure.savefig("wang_2002.png")
