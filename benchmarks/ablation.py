"""What each stage of a fit adds, on the files of `calibration.py`; and a fit of ten times the data.

python benchmarks/ablation.py DATA [--long]
"""

import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxneuron as jn

jax.config.update("jax_num_cpu_devices", 2)
STAGES = {
    "screening": jn.Effort(rounds=0, polish=0),
    "and gradients": jn.Effort(polish=0),
    "and polish": jn.Effort(),
}

if "--long" in sys.argv:
    for sweeps in (4, 40):
        noise = jn.OUNoise(20.0, 160.0, seed=np.arange(sweeps))
        recording = jn.as_recording(jn.simulate(jn.model("wang-buzsaki"), noise, 2000.0), noise)
        began = time.perf_counter()
        jn.fit(jn.model("izhikevich"), recording)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(
            f"{2 * sweeps} s of data: {time.perf_counter() - began:.0f} s, {memory:.1f} GB",
            flush=True,
        )
else:
    print(f"| fit | {' | '.join(STAGES)} |\n|---|---|---|---|")
    for model, cell in (
        ("izhikevich", "wang_buzsaki"),
        ("izhikevich", "pospischil_rs"),
        ("rulkov", "wang_buzsaki"),
    ):
        train, test = (
            jn.read(Path(sys.argv[1], "simulated", f"{cell}_{part}.npz"))
            for part in ("train", "test")
        )
        scores = [
            jn.fit(jn.model(model), train, test=test, effort=effort).scores["coincidence"]
            for effort in STAGES.values()
        ]
        print(f"| {model}, {cell} | {' | '.join(f'{score:.2f}' for score in scores)} |", flush=True)
