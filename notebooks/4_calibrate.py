# %% [markdown]
# # I have a detailed model
# My cell has ion channels, and is too slow for the network that I want. Can a cheap model stand in
# for it, and how would I know?
#
# ## Your cell
# Here it is Wang and Buzsaki's interneuron. For your own, use one of these:
#
# ```py
# reference = jn.read_neuroml("cell.nml", temperature=34.0)
# reference = jn.ScriptReference("cell.py", "build")  # any NEURON cell; build() returns its soma
# ```

# %%
import jax
import numpy as np

import jaxneuron as jn

jax.config.update("jax_num_cpu_devices", 2)
reference = jn.model("wang-buzsaki")

# %% [markdown]
# ## Fit
# `fit` plays currents to your cell, tunes the cheap model to its answers, and tests it on other
# currents. To be quick, this plays only noise and cuts the search short. Leave out `protocol` and
# `effort` for a model that also serves under steps and synapses.

# %%
quick = jn.Effort(screened=512, rounds=3, polish=0)
result = jn.fit(
    jn.model("izhikevich"),
    reference,
    protocol=jn.Protocol(["noise"]),
    effort=quick,
    reference_name="my cell",
)
result

# %%
result.plot()

# %% [markdown]
# The first lines above say what the cheap model buys: its speed beside your cell at the longest
# step at which that is as accurate. `jn.fit("auto", reference)` gives a far more accurate cell for
# about the same cost.
#
# ## Would tuning by eye have done?
# Take the textbook's fast-spiking Izhikevich cell, and scale its input until its rate under one
# step is right. Then score it on the same noise.

# %%
step, gains = jn.Step(100.0), np.geomspace(0.02, 0.5, 256)
textbook = jn.model("izhikevich:fs")
wanted = jn.simulate(reference, step, 1000.0).spike_count
counts = jn.simulate(textbook.with_parameters(gain=gains), step, 1000.0, dt=0.1).spike_count
by_eye = textbook.with_parameters(gain=gains[np.argmin(abs(counts - wanted))])
scores = jn.score(by_eye, jn.Recording(result.held_out))
print(f"by eye: {scores['coincidence']:.2f}, calibrated: {result.scores['coincidence']:.2f}")

# %% [markdown]
# ## Take it back to NEURON
# Compile `out/cheap.mod` with `nrnivmodl`. Its first lines say how to use it. The other formats
# are `"brian2"`, `"nest"`, `"nestml"` and `"neuroml"`.

# %%
result.save("out")
jn.export(result.model, "nmodl", "out/cheap.mod")
with open("out/cheap.mod") as mechanism:
    print(mechanism.read().partition("PARAMETER")[0])
