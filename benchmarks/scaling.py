"""What each model costs, and how time and memory grow.

python benchmarks/scaling.py
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax
import numpy as np
from results import save

import jaxneuron as jn
from jaxneuron.core.numerics import select
from jaxneuron.stimuli.base import Drive

jax.config.update("jax_num_cpu_devices", 2)
HH = jn.model("hodgkin-huxley")


def seconds(function, *arguments, **options):
    """The least of three calls or more, so that a short run too has time to find a lull in."""
    times = []
    while len(times) < 3 or sum(times[1:]) < 1.5:
        began = time.perf_counter()
        jax.block_until_ready(function(*arguments, **options))
        times.append(time.perf_counter() - began)
    return min(times)


def batch(model, level, cells, duration, dt):
    step = jn.Step(level * np.linspace(1, 2, cells))
    return seconds(jn.simulate, model, step, duration, dt=dt, sample_every=10.0)


def gradient_of_a_minute():
    def loss(g):
        return jn.simulate(
            HH.with_parameters({"na.g": g}), jn.Step(1000.0), 60_000.0, dt=0.025
        ).voltage.mean()

    jax.grad(loss)(12_000.0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    save("growth", "Peak memory of the gradient of a 60 s trace", value=peak, unit="GB")


def arithmetic_alone(model, level, cells, duration, dt):
    """Euler steps of the equations, or a map's iterations, with no noise and no spike kept."""

    def cell(current):
        def step(state, _):
            if isinstance(model, jn.AbstractMapNeuron):
                return model.iterate(state, Drive(current))[0], None
            slopes = model.derivative(state, Drive(current))
            state = jax.tree.map(lambda value, slope: value + dt * slope, state, slopes)
            reset = state | model.reset(state) | model.triggered(state)
            return select(model.past_threshold(state) > 0, reset, state), None

        return jax.lax.scan(step, start, length=round(duration / dt))[0]

    start = model.initial_state()
    currents = level * np.linspace(1, 2, cells).reshape(2, -1, 512)
    return seconds(jax.pmap(lambda blocks: jax.lax.map(jax.vmap(cell), blocks)), currents)


def model_costs():
    for name, level, dt in (
        ("mainen-sejnowski", 100, 0.025),
        ("hodgkin-huxley", 700, 0.025),
        ("hodgkin-huxley", 700, 0.2),
        ("wang-buzsaki", 50, 0.025),
        ("wang-buzsaki", 50, 0.1),
        ("pospischil:rs", 700, 0.2),
        ("learned-map", 160, 0.5),
        ("gif:classic", 300, 0.5),
        ("wilson", 400, 0.1),
        ("adex:extended", 700, 0.1),
        ("adex", 700, 0.1),
        ("izhikevich", 6, 0.1),
        ("izhikevich", 6, 0.5),
        ("rulkov", 0.05, 0.495),
    ):
        model = jn.model(name)
        job, scale = (model, level, 4096, 1000.0), 1e6 / 4096
        cost = batch(*job, None if isinstance(model, jn.AbstractMapNeuron) else dt)
        bare = arithmetic_alone(*job, dt)
        figures = {"cost": cost * scale, "overhead": cost / bare}
        save("model_costs", f"{name} at {dt}", model=name, step=dt, **figures)


def growth(scratch):
    base = batch(HH, 700, 2048, 100.0, 0.025)
    for name, cells, duration in (("cells", 20_480, 100.0), ("duration", 2048, 1000.0)):
        factor = batch(HH, 700, cells, duration, 0.025) / base
        save("growth", f"Ten times the {name}", value=factor, unit="times as long")
    noise, runs, reads = jn.OUNoise(300.0, 400.0), [], []
    for duration in (6000.0, 60_000.0):
        runs.append(seconds(jn.simulate, HH, noise, duration))
        sweep = jn.as_recording(jn.simulate(HH, noise, duration), noise)[0]
        table, path = (
            np.column_stack([sweep.time, sweep.current, sweep.voltage]),
            scratch / "cell.csv",
        )
        np.savetxt(path, table, "%.3f", ",", header="time_ms,current_pA,voltage_mV")
        reads.append(seconds(jn.read, path))
    for name, (short, long) in (("adaptive run", runs), ("text to read", reads)):
        save("growth", f"Ten times the {name}", value=long / short, unit="times as long")


def voltage_gradient():
    """The voltage loss of one second of a Hodgkin-Huxley cell, for eight parameters."""
    noise, values = jn.OUNoise(800.0, 800.0), HH.parameters()
    loss = jn.loss_function("voltage", HH, jn.as_recording(jn.simulate(HH, noise, 1000.0), noise))
    names = [f"{part}.{key}" for part in ("na", "k", "leak") for key in ("g", "reversal")]
    start = {name: 1.03 * values[name] for name in (*names, "capacitance", "time_scale")}
    reverse, forward = (
        seconds(jax.jit(mode(lambda own: loss(HH.with_parameters(own)))), start)
        for mode in (jax.grad, jax.jacfwd)
    )
    row = "`jax.grad` of the voltage loss, for eight parameters"
    save("growth", row, value=reverse / forward, unit="times as long as `jacfwd`")


def command_line():
    for line in ("--help", "simulate hodgkin-huxley --step 1000 --duration 200"):
        command = [sys.executable, "-m", "jaxneuron", *line.split()]
        taken = seconds(subprocess.check_output, command)
        save("growth", f"`jaxneuron {line.split()[0]}`, run again", value=taken, unit="s")


if __name__ == "__main__":
    gradient_of_a_minute()
    voltage_gradient()
    model_costs()
    with tempfile.TemporaryDirectory() as folder:
        growth(Path(folder))
    command_line()
