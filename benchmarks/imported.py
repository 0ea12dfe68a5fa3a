"""What a cell read from NeuroML costs, beside the same cell written by hand.

python benchmarks/imported.py DATA
"""

import sys
import time
from pathlib import Path

import numpy as np

import jaxneuron as jn

# file, its temperature, our preset, and a current in pA that drives each
PAIRS = [
    ("WangBuzsaki1996/NeuroML2/LEMS/WangBuzsaki.cell.nml", 37, "wang-buzsaki", 2.0, 200.0),
    ("PospischilEtAl2008/NeuroML2/cells/RS/RS.cell.nml", 36, "pospischil:rs", 900.0, 900.0),
    ("PospischilEtAl2008/NeuroML2/cells/LTS/LTS.cell.nml", 36, "pospischil:lts", 300.0, 300.0),
]


def seconds(cell, current):
    steps, began = jn.Step(current * np.linspace(0.5, 1.5, 2048)), time.process_time()
    jn.simulate(cell, steps, 100.0, dt=0.025, sample_every=10.0).spikes.block_until_ready()
    return time.process_time() - began


if __name__ == "__main__":
    for file, celsius, preset, theirs, ours in PAIRS:
        imported = jn.read_neuroml(Path(sys.argv[1], "neuroml", file), celsius)
        runs = [(seconds(imported, theirs), seconds(jn.model(preset), ours)) for _ in range(5)]
        read, by_hand = np.min(runs, axis=0)
        print(f"{preset}: {read:.3f} s read, {by_hand:.3f} s by hand, {read / by_hand:.2f} times")
