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
CASES = [
    ("izhikevich", "simulated/wang_buzsaki_{}.npz", ("train", "test"), 2.0),
    ("izhikevich", "simulated/pospischil_rs_{}.npz", ("train", "test"), 2.0),
    ("rulkov", "simulated/wang_buzsaki_{}.npz", ("train", "test"), 2.0),
    ("adex", "recordings/raphe/DRN158_gaba_{}.abf", ("training", "test"), 4.0),
]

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
    for model, stem, parts, window in CASES:
        train, test = (jn.read(Path(sys.argv[1], stem.format(part))) for part in parts)
        fits = [
            jn.fit(jn.model(model), train, test=test, effort=effort, window=window)
            for effort in STAGES.values()
        ]
        scores = " | ".join(f"{fit.scores['coincidence']:.2f}" for fit in fits)
        print(f"| {model}, {Path(stem.format(parts[0])).stem} | {scores} |", flush=True)
