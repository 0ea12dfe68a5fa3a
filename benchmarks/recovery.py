"""Known parameters from noisy data: how often intervals hold them, and how Jaxley compares.

python benchmarks/recovery.py coverage [CELL ...]    30 data sets of each, or of "gif"
python benchmarks/recovery.py burster                from its own start, and from mid-rhythm
python benchmarks/recovery.py jaxley [CELL ...]      hodgkin-huxley or burster
"""

import json
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
from environments import python_with
from results import save

import jaxneuron as jn
from jaxneuron.calibrate.methods import Settings
from jaxneuron.calibrate.space import Choices

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "tests"))
from burster import burster  # noqa: E402
from known_gif import TRUTH, known_gif  # noqa: E402
from recovering import NOISES, conductances, mistuned, under_noise, under_steps  # noqa: E402

DATA_SETS, LEVELS, STARTS = 30, [-200, 0, 300], 4
# A start has succeeded if every conductance that it finds is within this share of the truth.
SUCCESS = 0.05


def errors(found, truth):
    return np.abs([found[name] / truth[name] - 1 for name in truth])


def fitted(name, seed):
    """Return the truth and a fit's estimates."""
    if name == "gif":
        settings = Settings(choices=Choices(freeze=["prediction_rate"]))
        return TRUTH, settings.fit(jn.model(name), known_gif(100 + seed, 60).sweeps).parameters
    cell = jn.model(name)
    data = under_noise(cell, *NOISES[name], seed=100 + seed)
    return conductances(cell), Settings().fit(mistuned(cell, seed), data.sweeps).parameters


def coverage(*names):
    for name in names or [*NOISES, "gif"]:
        fits = [fitted(name, seed) for seed in range(DATA_SETS)]
        pairs = [(x, found[key]) for truth, found in fits for key, x in truth.items()]
        held = [row.interval[0] <= x <= row.interval[1] for x, row in pairs if row.interval]
        save(
            "coverage",
            name,
            parameters=len(pairs),
            intervals=len(held),
            held=np.mean(held),
            error=np.median([abs(row.value / x - 1) for x, row in pairs]),
        )


def from_any_state():
    cell = burster()
    for row, wait in (("the model's own", 0.0), ("in mid-rhythm", 1.0)):
        training = under_steps(cell, LEVELS, wait * np.array([2100, 2500, 2900]), seed=0)
        test = under_steps(cell, [100, 200], wait * np.array([2300, 2700]), seed=1)
        began, truth = time.perf_counter(), conductances(cell)
        result = jn.fit(mistuned(cell, seed=0), training, test=test)
        ends = [(x, result.scores["parameters"][name]["interval"]) for name, x in truth.items()]
        save(
            "burster",
            row,
            error=errors(conductances(result.model), truth).max(),
            held=sum(bool(own and own[0] <= x <= own[1]) for x, own in ends),
            rate_error=result.scores["rate_error"],
            seconds=time.perf_counter() - began,
        )


def beside_jaxley(*names):
    for name in names or ("hodgkin-huxley", "burster"):
        cell = burster() if name == "burster" else jn.model(name)
        if name == "burster":
            data = under_steps(cell, LEVELS, [0, 0, 0], seed=0)
        else:
            data = under_noise(cell, *NOISES[name], seed=0, duration=300.0, hiss=0.5, dt=0.025)
        truth, starts = conductances(cell), [mistuned(cell, seed) for seed in range(STARTS)]
        began = time.perf_counter()
        ours = [conductances(Settings().fit(start, data.sweeps).model) for start in starts]
        runs = {"jaxneuron": {"found": ours, "seconds": time.perf_counter() - began}}
        job = {"cell": name, "truth": truth, "starts": [conductances(start) for start in starts]}
        job["currents"] = [sweep.current.tolist() for sweep in data]
        command = [python_with("jaxley", ["jaxley", "optax"]), "-P", HERE / "peers/fit_jaxley.py"]
        printed = subprocess.check_output(command, input=json.dumps(job), text=True)
        for method, run in (runs | json.loads(printed.splitlines()[-1])).items():
            worst = np.array([errors(found, truth).max() for found in run["found"]])
            save(
                "recovery",
                f"{name}, {method}",
                best=worst.min(),
                median=np.median(worst),
                succeeded=int(np.sum(worst < SUCCESS)),
                starts=STARTS,
                seconds=run["seconds"],
            )


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_enable_x64", True)
    tasks = {"coverage": coverage, "burster": from_any_state, "jaxley": beside_jaxley}
    tasks[sys.argv[1]](*sys.argv[2:])
