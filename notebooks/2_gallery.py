# %% [markdown]
# # Published cells
# Published presets take their paper's input as it is.

# %%
import matplotlib.pyplot as plt
import numpy as np

import jaxneuron as jn


def gallery(traces, columns):
    rows = -(-len(traces) // columns)
    figure, axes = plt.subplots(
        rows, columns, figsize=(2.4 * columns, 1.7 * rows), layout="constrained"
    )
    for panel, (title, trace) in zip(axes.flat, traces.items(), strict=True):
        panel.plot(trace.time, trace.voltage, lw=0.7, color="#0072B2")
        # A reset falls between samples, so draw each spike up to a common peak.
        panel.vlines(trace.spike_times(), -30, 30, lw=0.7, color="#0072B2")
        panel.set_title(title, fontsize=9)
        panel.tick_params(labelsize=7)
        panel.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("time (ms)", fontsize=9)
    figure.supylabel("voltage (mV)", fontsize=9)
    return figure


def stepped(family, levels, duration):
    return {
        f"{family}:{name}": jn.simulate(
            jn.model(f"{family}:{name}"), jn.Step(level, 10.0, duration - 10), duration
        )
        for name, level in levels.items()
    }


wilson = gallery(
    stepped("wilson", dict.fromkeys(["rs", "fs", "cb", "ib1", "ib2"], 800.0), 200.0), 5
)

# %%
six = gallery(
    stepped("izhikevich", dict.fromkeys(["rs", "fs", "ib", "ch", "lts", "tc"], 10.0), 200.0), 3
)

# %%
names = [name.partition(":")[2] for name, line in jn.models().items() if "2004, at" in line]
twenty = gallery({name: jn.simulate(*jn.pattern(name)) for name in names}, 4)

# %%
rulkov = gallery(stepped("rulkov", {"rs": 0.03, "ib": 0.015, "fs": 0.016}, 450.0), 3)

# %% [markdown]
# ## What a coarse step does
# The paper's scheme snaps resets to the grid and is first order. Locating them does far better.

# %%
cell, step, steps = jn.model("izhikevich:rs"), jn.Step(10.0), [0.5, 0.25, 0.1, 0.05]
exact = jn.simulate(cell, step, 200.0).spikes[3]
euler = jn.pattern("tonic-spiking").model.with_parameters({"equations.d": 8.0}, dt=np.array(steps))
figure, axes = plt.subplots(figsize=(5, 3), layout="constrained")
axes.loglog(
    steps,
    abs(jn.simulate(euler, step, 200.0).spikes[:, 3] - exact),
    "o-",
    label="Euler, reset on the grid",
)
axes.loglog(
    steps,
    [abs(jn.simulate(cell, step, 200.0, dt=dt).spikes[3] - exact) for dt in steps],
    "s-",
    label="jaxneuron",
)
axes.set(xlabel="step (ms)", ylabel="error of the fourth spike (ms)")
axes.set_xticks(steps, [f"{dt:g}" for dt in steps])
axes.set_xticks([], minor=True)
axes.legend()
