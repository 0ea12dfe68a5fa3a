# %% [markdown]
# # I have recordings
# I patched a cell and injected current. Can I get a model that fires as it does, and run that in
# my simulator?
#
# ## What to record
# Noisy current tells far more than steps do. Record half a minute or more of noise that makes the
# cell fire at about 10 Hz. Then play a different, shorter noise several times: those repeats test
# the model, and show how well the cell agrees with itself.
#
# So that this runs anywhere, a simulated cortical cell stands in for yours. If you have files, skip
# this step and name them in the next.

# %%
import numpy as np

import jaxneuron as jn


def experiment(path, seeds, duration):
    played = jn.OUNoise(450.0, 350.0, seed=np.array(seeds))
    unseen = jn.OUNoise(0.0, 30.0, seed=100 + np.arange(len(seeds)))
    trace = jn.simulate(jn.model("pospischil:rs"), played + unseen, duration, dt=0.05)
    jn.write(jn.as_recording(trace, played), path)


experiment("training.npz", seeds=[1, 2, 3, 4], duration=5000.0)
experiment("test.npz", seeds=[5, 5, 5, 5], duration=5000.0)

# %% [markdown]
# ## Look at what was read
# `jn.read` takes ABF, NWB, Igor, MATLAB and text files too. Its notes say which channels it chose,
# and it warns if the current does not explain the voltage. Check that the ticks sit on spikes.

# %%
training, test = jn.read("training.npz"), jn.read("test.npz")
print(training, *training.notes, *training.warnings, sep="\n")
training.plot()

# %% [markdown]
# ## Fit
# The classic GIF is quick to fit, and NEST has it built in. For the best prediction, pass `"auto"`
# in its place. A spike counts as predicted if it falls within `window` ms of the cell's.

# %%
result = jn.fit(jn.model("gif:classic"), to=training, test=test, window=4.0)
result

# %% [markdown]
# All of that comes from the test file, which the fit never saw. Compare the coincidence with the
# column beside it: no model can do much better than the cell does against itself.

# %%
result.plot()

# %% [markdown]
# ## Take it to your simulator
# `out/report.html` has all the figures. The script for NEST holds the parameters of its
# `gif_psc_exp`, and a function `make_population`; the one for Brian2 has `make_group`.

# %%
result.save("out")
jn.export(result.model, "nest", "out/cell_nest.py")
jn.export(result.model, "brian2", "out/cell_brian2.py")
with open("out/cell_nest.py") as script:
    print(script.read().partition("def simulate")[0])

# %% [markdown]
# The same from a terminal:
#
# ```sh
# jaxneuron inspect training.npz
# jaxneuron fit gif:classic --to training.npz --test test.npz --window 4 --out out
# jaxneuron export out/model.json --format nest --out cell_nest.py
# ```
