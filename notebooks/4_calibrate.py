# %% [markdown]
# # Calibrate
# Two cheap models against Wang-Buzsaki, ranked on validation data. The search is cut short to
# keep this quick; leave out `effort` for better fits.

# %%
import jax
import numpy as np

import jaxneuron as jn

jax.config.update("jax_num_cpu_devices", 2)
reference = jn.model("wang-buzsaki")
quick = jn.Effort(screened=512, starts=32, rounds=2, steps=8, polish=0)


def recorded(stimulus):
    return jn.as_recording(jn.simulate(reference, stimulus, 1000.0), stimulus)


training, test = (recorded(jn.OUNoise(20.0, 160.0, seed=np.arange(4) + first)) for first in (0, 4))
models = {name: jn.model(name) for name in ("izhikevich", "rulkov")}
result = jn.fit(models, to=training, test=test, effort=quick)
result

# %%
result.scores["ranking"]

# %%
result.plot()

# %% [markdown]
# ## One step is not enough
# Tune the gain so that the rate under one step is right, as is often done by eye. That model
# knows little about new input.

# %%
step, gains = jn.Step(100.0), np.geomspace(0.02, 0.5, 256)
wanted = jn.simulate(reference, step, 1000.0).spike_count
counts = jn.simulate(
    jn.model("izhikevich:fs").with_parameters(gain=gains), step, 1000.0, dt=0.1
).spike_count
best = np.argmin(abs(counts - wanted))
by_eye = jn.model("izhikevich:fs").with_parameters(gain=gains[best])
print(f"{counts[best]} spikes against {wanted} under the step")
print(
    f"on new noise: {jn.score(by_eye, test)['coincidence']:.2f}",
    f"calibrated: {result.scores['coincidence']:.2f}",
)
