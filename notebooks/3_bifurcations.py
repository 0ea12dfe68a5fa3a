# %% [markdown]
# # Hodgkin-Huxley's bifurcations
# Rest loses its stability at a Hopf point, but firing exists from a lower current on.

# %%
import numpy as np

import jaxneuron as jn

cell = jn.model("hodgkin-huxley")
diagram = jn.analysis.bifurcations(cell)
print("Hopf points:", diagram.hopfs, "fold of cycles:", diagram.cycle_folds)
diagram.plot()

# %% [markdown]
# Between the two the cell is bistable: its rate depends on where it came from.

# %%
jn.analysis.fi_curve(cell, np.linspace(400, 1400, 32)).plot()

# %% [markdown]
# ## Two variables
# With instantaneous sodium activation and one recovery variable, the cycle fits in a plane.

# %%
jn.analysis.phase_plane(jn.model("hodgkin-huxley:reduced"), 1000.0).plot()

# %% [markdown]
# FitzHugh-Nagumo keeps only that geometry: a cubic nullcline and a straight one.

# %%
jn.analysis.phase_plane(jn.model("fitzhugh-nagumo"), 0.5).plot()
