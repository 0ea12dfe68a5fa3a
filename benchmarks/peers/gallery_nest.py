"""Networks of the gallery in NEST on two threads. Each gives its spikes, synapses and times."""

import time

import nest
import numpy as np
import potjans_diesmann_2014 as circuit
from brunel_2000 import DELAY, JUMP, REFRACTORY, RESET, TAU, THRESHOLD


def _begin(seed):
    nest.ResetKernel()
    nest.verbosity = nest.VerbosityLevel.ERROR
    nest.set(resolution=0.1, local_num_threads=2, rng_seed=seed + 1)
    return time.perf_counter()


def _run(populations, duration, began):
    recorders = {name: nest.Create("spike_recorder") for name in populations}
    for name, cells in populations.items():
        nest.Connect(cells, recorders[name])
    with nest.RunManager():
        built = time.perf_counter()
        nest.Run(duration)
        seconds = {"build": built - began, "compile": 0.0, "run": time.perf_counter() - built}
    spikes = {}
    for name, cells in populations.items():
        events = recorders[name].events
        spikes[name] = (
            np.asarray(events["senders"], int) - cells[0].global_id,
            np.asarray(events["times"]),
            len(cells),
        )
    return {"spikes": spikes, "seconds": seconds}


def brunel(duration, g=5.0, eta=2.0, excitatory=10_000, inputs=1000, seed=0):
    began = _begin(seed)
    cell = {
        "tau_m": TAU,
        "t_ref": REFRACTORY,
        "E_L": 0.0,
        "V_m": 0.0,
        "V_reset": RESET,
        "V_th": THRESHOLD,
    }
    populations = {
        "E": nest.Create("iaf_psc_delta", excitatory, cell),
        "I": nest.Create("iaf_psc_delta", excitatory // 4, cell),
    }
    everyone = populations["E"] + populations["I"]
    drive = nest.Create("poisson_generator", params={"rate": 1000 * eta * THRESHOLD / (JUMP * TAU)})
    nest.Connect(drive, everyone, syn_spec={"weight": JUMP, "delay": DELAY})
    for name, count, weight in (("E", inputs, JUMP), ("I", inputs // 4, -g * JUMP)):
        rule = {
            "rule": "fixed_indegree",
            "indegree": count,
            "allow_autapses": False,
            "allow_multapses": False,
        }
        nest.Connect(populations[name], everyone, rule, {"weight": weight, "delay": DELAY})
    return _run(populations, duration, began)


def microcircuit(duration, cells=0.1, inputs=0.1, seed=0):
    began, model, populations = _begin(seed), circuit.scaled(cells, inputs), {}
    cell = {
        "C_m": 250.0,
        "tau_m": 10.0,
        "E_L": -65.0,
        "V_th": -50.0,
        "V_reset": -65.0,
        "t_ref": 2.0,
    }
    cell |= {"tau_syn_ex": circuit.TAU_SYNAPSE, "tau_syn_in": circuit.TAU_SYNAPSE}
    for k, name in enumerate(circuit.NAMES):
        own = cell | {"I_e": model["currents"][k], "V_m": nest.random.normal(-58.0, 10.0)}
        populations[name] = nest.Create("iaf_psc_exp", int(model["sizes"][k]), own)
        rate = model["outside_inputs"][k] * circuit.OUTSIDE_RATE
        drive = nest.Create("poisson_generator", params={"rate": rate})
        nest.Connect(
            drive, populations[name], syn_spec={"weight": model["outside_weight"], "delay": 1.5}
        )
    for target, source in np.argwhere(circuit.PROBABILITIES):
        weight, delay = model["weights"][target, source], circuit.DELAYS[source]
        nest.Connect(
            populations[circuit.NAMES[source]],
            populations[circuit.NAMES[target]],
            {"rule": "fixed_total_number", "N": int(model["totals"][target, source])},
            {
                "weight": nest.random.normal(weight, abs(weight) / 10),
                "delay": nest.math.redraw(
                    nest.random.normal(delay, delay / 2), min=0.1, max=np.inf
                ),
            },
        )
    return _run(populations, duration, began)
