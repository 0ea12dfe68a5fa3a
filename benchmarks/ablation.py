"""What each stage of a method adds, on draws of noise that nothing else uses.

    python benchmarks/ablation.py [MODEL ...]

Each figure is the median held-out coincidence of three draws, each of 8 s to fit and 20 s to test.
"""

import statistics
import sys

from fresh_noise import recorded
from results import save

import jaxneuron as jn
from jaxneuron.calibrate.methods import Settings
from jaxneuron.scoring.accuracy import Prediction
from jaxneuron.stepping.choose import own_step

# For each model, its reference and the places in its method of the stages that are left out.
CASES = {
    "izhikevich": ("wang-buzsaki", {"the descent": [1], "the selection": [2]}),
    "wilson": ("wang-buzsaki", {"the first evolution": [1], "the descent": [2]}),
    "learned-map": ("hodgkin-huxley", {"the voltage alone": [1], "the weaker pulls": [3, 4]}),
}


def score(name, cell, left_out, seed):
    model, training = jn.model(name), recorded(cell, 2000.0, 5000 + 10 * seed)
    stages = enumerate(jn.calibrate.default_method(model, training))
    method = [stage for place, stage in stages if place not in left_out]
    fitted = Settings(seed=seed, method=method).fit(model, list(training)).model
    test = list(recorded(cell, 5000.0, 6000 + 10 * seed))
    return Prediction.at_step(fitted, test, own_step(fitted), 2.0).accuracy.coincidence


for name in sys.argv[1:] or CASES:
    cell, variants = CASES[name]
    for variant, left_out in {"nothing": [], **variants}.items():
        median = statistics.median(score(name, cell, left_out, seed) for seed in range(3))
        about = {"model": name, "reference": cell, "without": variant}
        save("ablation", f"{name} without {variant}", **about, coincidence=median)
