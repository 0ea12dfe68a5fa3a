"""Held-out scores on fresh draws of noise, so that no figure rests on one lucky file.

    python benchmarks/fresh_noise.py [--models ...] [--cells ...] [--draws N]

Each draw is four sweeps of 2 s to fit and four of 5 s to test, simulated here.
"""

import argparse
import statistics

import numpy as np
from results import save

import jaxneuron as jn
from jaxneuron.calibrate.candidates import finished
from jaxneuron.calibrate.methods import Settings

# The mean and spread of each sweep's current, in pA.
NOISES = {
    "wang-buzsaki": ((0, 20, 60, 0), (115, 160, 95, 245)),
    "hodgkin-huxley": ((0, 200, 400, 0), (295, 285, 255, 520)),
    "pospischil:rs": ((600, 750, 900, 450), (590, 720, 415, 1160)),
}


def recorded(cell, duration, first_seed):
    means, spreads = map(np.array, NOISES[cell])
    noise = jn.OUNoise(means, spreads, seed=first_seed + np.arange(4))
    trace = jn.simulate(jn.model(cell), noise, duration, dt=0.025, sample_every=0.1)
    return jn.as_recording(trace, noise)


def fitted(name, training, seed):
    """The model that `fit` returns, without the time that its report takes."""
    return finished(Settings(seed=seed).fit(jn.model(name), training).model, training, [], 2.0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=["izhikevich", "rulkov", "wilson"])
    parser.add_argument("--cells", nargs="+", default=list(NOISES))
    parser.add_argument("--draws", type=int, default=3)
    options = parser.parse_args()
    for name in options.models:
        for cell in options.cells:
            runs = []
            for draw in range(options.draws):
                training = recorded(cell, 2000.0, 1000 + 10 * draw)
                test = recorded(cell, 5000.0, 2000 + 10 * draw)
                runs.append(jn.score(fitted(name, list(training), draw), test))
            median = statistics.median(run["coincidence"] for run in runs)
            save("fresh_noise", f"`{name}`", **{cell.replace(":", "-"): median})


if __name__ == "__main__":
    main()
