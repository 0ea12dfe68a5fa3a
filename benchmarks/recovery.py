"""How often the 90% intervals of a classic GIF hold the parameters that made the data.

python benchmarks/recovery.py [DATA_SETS] [SECONDS]
"""

import sys
from pathlib import Path

import numpy as np

import jaxneuron as jn
from jaxneuron.calibrate.methods import Settings
from jaxneuron.calibrate.space import Choices

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from known_gif import TRUTH, known_gif

if __name__ == "__main__":
    count, seconds = map(int, [*sys.argv[1:], *("40", "60")[len(sys.argv) - 1 :]])
    settings = Settings(choices=Choices(freeze=["prediction_rate"]))
    fits = [
        settings.fit(jn.model("gif"), known_gif(100 + k, seconds).sweeps).parameters
        for k in range(count)
    ]
    print("| parameter | truth | mean | spread | determined | held |\n|---|---|---|---|---|---|")
    every = []
    for name, truth in TRUTH.items():
        values = [fit[name].value for fit in fits]
        held = [ends[0] <= truth <= ends[1] for fit in fits if (ends := fit[name].interval)]
        every += held
        print(
            f"| {name} | {truth:g} | {np.mean(values):.4g} | {np.std(values):.2g} | {len(held)} | "
            f"{sum(held)} |"
        )
    print(f"{sum(every)} of {len(every)} intervals hold the truth: {np.mean(every):.1%}")
