"""An Izhikevich model fitted by brian2modelfitting: 9,600 evaluations of the gamma factor."""

import json
import sys

import brian2 as b2
import numpy as np
from brian2modelfitting import GammaFactor, NevergradOptimizer, SpikeFitter

data = np.load(sys.argv[1])
np.random.seed(int(sys.argv[2]))
current, voltage = data["current_pA"].astype(float), data["voltage_mV"]
spikes = [np.flatnonzero((v[:-1] < -20) & (v[1:] >= -20)) * 1e-4 for v in voltage]
size = current.std()
EQUATIONS = """
dv/dt = (0.04*v**2 + 5*v + 140 - u + gain*I + offset) / (time_scale*ms) : 1
du/dt = a*(b*v - u) / (time_scale*ms) : 1
""" + "\n".join(
    f"{name} : 1 (constant)" for name in ("a", "b", "c", "d", "gain", "offset", "time_scale")
)
fitter = SpikeFitter(
    model=EQUATIONS,
    input=current,
    input_var="I",
    output=spikes,
    dt=0.1 * b2.ms,
    n_samples=96,
    threshold="v >= 30",
    reset="v = c; u += d",
    method="euler",
    param_init={"v": -65, "u": "-65*b"},
)
best, _ = fitter.fit(
    n_rounds=100,
    optimizer=NevergradOptimizer(),
    callback=None,
    metric=GammaFactor(delta=2 * b2.ms, time=current.shape[1] * 0.1 * b2.ms),
    a=[0.002, 0.5],
    b=[-0.3, 1.5],
    c=[-110, -40],
    d=[0, 30],
    gain=[1 / size, 30 / size],
    offset=[-60, 30],
    time_scale=[0.2, 5],
)
print(json.dumps({name: float(value) for name, value in best.items()}))
