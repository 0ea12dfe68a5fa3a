# %% [markdown]
# # Fit your own recording
# Point `path` at your file. So that this runs anywhere, it first makes one from a cortical model.

# %%
import numpy as np

import jaxneuron as jn

path = "cell.npz"
steps = jn.Step(np.linspace(500.0, 1300.0, 8), start=50.0, stop=550.0)
jn.write(jn.as_recording(jn.simulate(jn.model("pospischil:rs"), steps, 600.0), steps), path)

# %% [markdown]
# Always look at what was read: the notes say which channels were chosen, and why.

# %%
recording = jn.read(path)
print(recording, *recording.notes, sep="\n")
recording.plot()

# %% [markdown]
# With no `test`, some sweeps are held out.

# %%
result = jn.fit(jn.model("adex"), to=recording, effort=jn.Effort(screened=512, rounds=3, polish=10))
result

# %%
result.plot()

# %%
result.save("out")
jn.export(result.model, "brian2", "out/cell.py")
jn.export(result.model, "neuroml", "out/cell.nml")
