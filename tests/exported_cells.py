"""The cells that are exported, their input, and the check on what comes back."""

import dataclasses

import numpy as np
from helpers import ROOT

import jaxneuron as jn
from jaxneuron.neurons.calibration import Calibration

ch, FITS = jn.channels, ROOT / "fits"
_WEIGHTS = np.random.default_rng(0).standard_normal((3, 6))
LEARNED = ch.LearnedCurrent(
    v_range=(-90.0, -45.0),
    bends=(-90.0, -60.0),
    filter_knees=(-90.0, -65.0),
    filter_taus=(3.0, 20.0),
    most_traces=(1.5,),
    trace_jumps=[[0.02, -0.05, 0.6]],
    centre=(25.0, 0.0, 25.0, 0.0, 0.0, 0.0),
    unit_weights=0.1 * _WEIGHTS[:2],
    unit_biases=(0.3, -0.2),
    current_weights=[*_WEIGHTS[2], 40.0, -60.0],
    threshold_weights=[0.0, 0.0, 0.2, 0.1, 9.0, 0.0, 1.0, 2.0],
)
ADAPTATION = {
    "after": ch.SpikeTriggered(20.0, g=5.0, threshold=3.0),
    "before": ch.Rectifier(threshold=0.3, g=0.2),
}
INTERFACE = {"time_scale": 1.4, "voltage_scale": 0.8, "voltage_offset": -9.0}
# name: the model as a fit might leave it, and the mean and spread of a current that drives it
CELLS = {
    "izhikevich": (
        jn.Izhikevich(gain=0.05, offset=1.5, refractory=2.5, latency=0.9, **INTERFACE),
        200,
        250,
    ),
    "izhikevich-standard": (jn.Izhikevich(gain=0.05, offset=1.5, **INTERFACE), 200, 250),
    "adex": (jn.AdEx(gain=1.5, offset=40.0, refractory=2.0, **INTERFACE), 700, 700),
    "adex-standard": (jn.AdEx(refractory=2.0, cutoff=5.0), 1000, 1000),
    "extended": (jn.AdEx(refractory=2.0, latency=1.0, cutoff=4.0, currents=ADAPTATION), 1200, 1000),
    "gif": (jn.model("gif").with_parameters(latency=0.7), 500, 400),
    "learned": (
        jn.GIF(
            refractory=3.0,
            latency=0.6,
            reset_resistance=5.0,
            v_peak=-40.0,
            delta_v=2.0,
            prediction_rate=300.0,
            prediction_memory=20.0,
            currents={"own": LEARNED},
        ),
        400,
        400,
    ),
    "lif": (jn.LIF(refractory=2.0), 300, 300),
    "fitted-izhikevich": (jn.load(FITS / "izhikevich-to-wang-buzsaki/model.json"), 60, 120),
    "fitted-rulkov": (jn.load(FITS / "rulkov-to-hodgkin-huxley/model.json"), 300, 300),
    "fitted-map": (jn.load(FITS / "auto-to-wang-buzsaki/model.json"), 60, 120),
    "stepped-wilson": (
        dataclasses.replace(jn.model("wilson"), calibration=Calibration(0.1)),
        600,
        600,
    ),
    "mat": (jn.MAT(refractory=2.0, beta=0.1), 600, 600),
    "wilson": (jn.model("wilson").with_parameters(gain=2.0, offset=50.0, **INTERFACE), 300, 300),
    "rulkov": (jn.Rulkov(gain=1e-3, offset=0.01, refractory=3.0, g_hp=0.1, **INTERFACE), 150, 250),
}
AT_OWN_STEP = ("fitted-izhikevich", "fitted-map", "stepped-wilson")
SAMPLE_MS = 4.0


def noise(name, rows, samples):
    _, mean, spread = CELLS[name]
    return mean + spread * np.random.default_rng(5).standard_normal((rows, samples))


def assert_same_spikes(name, current, theirs):
    duration = current.shape[1] * SAMPLE_MS
    model = CELLS[name][0].without_noise()
    dt = model.calibration and model.calibration.dt and float(model.calibration.dt)
    ours = jn.simulate(model, jn.Sampled(current, SAMPLE_MS), duration, dt=dt).spike_times()
    ours, theirs = (
        np.concatenate([t + k * duration for k, t in enumerate(side)]) for side in (ours, theirs)
    )
    assert len(ours) >= 15
    assert jn.coincidence_factor(ours, theirs, duration * len(current), 0.5) >= 0.95
