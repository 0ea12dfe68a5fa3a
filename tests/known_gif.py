"""A classic GIF with known parameters, simulated in plain Python."""

import math

import numpy as np
from scipy.signal import lfilter

import jaxneuron as jn

TAUS = {"brief": 4.0, "fast": 15.0, "medium": 60.0, "slow": 250.0, "lasting": 1000.0}
AMPLITUDES, RISES = (-150.0, -40.0, -30.0, -3.0, -0.8), (10.0, 8.0, 1.5, 0.6, 0.05)
TRUTH = {
    "capacitance": 160.0,
    "g_leak": 9.0,
    "v_rest": -66.0,
    "v_reset": -50.0,
    "v_threshold": -49.0,
    "delta_v": 1.2,
    **{f"{name}.amplitude": x for name, x in zip(TAUS, AMPLITUDES, strict=True)},
    **{f"{name}.threshold": x for name, x in zip(TAUS, RISES, strict=True)},
}
DT, HELD_STEPS = 0.5, 7


def known_gif(seed, seconds, noise=0.3):
    """A recording under fluctuating current, with `noise` mV added to its voltage."""
    rng, count = np.random.default_rng(seed), round(1000 * seconds / DT)
    kept = math.exp(-DT / 3)
    current = 280 + 330 * lfilter([math.sqrt(1 - kept**2)], [1, -kept], rng.standard_normal(count))
    leak, decays = math.exp(-DT * 9 / 160), np.exp(-DT / np.array(list(TAUS.values())))
    v, traces, held = TRUTH["v_rest"], np.zeros(len(TAUS)), 0
    voltage, spikes = np.empty(count), []
    for step, (injected, draw) in enumerate(zip(current, rng.random(count), strict=True)):
        voltage[step] = v
        excess = (v - TRUTH["v_threshold"] - traces @ RISES) / TRUTH["delta_v"]
        steady = TRUTH["v_rest"] + (injected + traces @ AMPLITUDES) / TRUTH["g_leak"]
        traces = traces * decays
        if held:
            held -= 1
        elif draw < -math.expm1(-math.exp(min(excess, 50)) * DT / 1000):
            spikes.append(step * DT)
            v, traces, held = TRUTH["v_reset"], traces + 1, HELD_STEPS
        else:
            v = steady + (v - steady) * leak
    voltage += noise * rng.standard_normal(count)
    return jn.Recording.from_arrays(dt=DT, current=current, voltage=voltage, spikes=spikes)
