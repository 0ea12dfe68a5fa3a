"""A cable, and a step of training, beside other simulators. Each runs in a process of its own.

python benchmarks/beside_peers.py [cable] [training]
"""

import json
import os
import subprocess
import sys
from pathlib import Path

from environments import python_with
from peers import PACKAGES
from results import save

JOBS = [
    ("One cell with a cable", "cable", ["1"], ["Jaxley", "NEURON"]),
    ("128 cells with cables", "cable", ["128"], ["Jaxley", "NEURON"]),
    ("Their gradient", "cable", ["128", "gradient"], ["Jaxley"]),
    ("A step of training", "training", [], ["BrainPy"]),
]


def measure(task, simulator, arguments):
    is_here = simulator in ("jaxneuron", "neuron")
    python = sys.executable if is_here else python_with("peers", PACKAGES)
    script = Path(__file__).resolve().parent / "peers" / f"{task}.py"
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    output = subprocess.check_output([python, "-P", script, simulator, *arguments], env=settings)
    return json.loads(output.splitlines()[-1])


for job, task, arguments, peers in JOBS:
    if task in sys.argv[1:] or not sys.argv[1:]:
        ours = measure(task, "jaxneuron", arguments)
        for peer in peers:
            theirs = measure(task, peer.lower(), arguments)
            figures = {"ours": ours["run"], "theirs": theirs["run"], "compile": ours["compile"]}
            memory = {"our_memory": ours.get("peak_gb"), "their_memory": theirs.get("peak_gb")}
            save("jobs", f"{job}, {peer}", job=job, peer=peer, **figures, **memory)
