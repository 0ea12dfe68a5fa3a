"""Whole fits from the command line, each with an empty cache: their time, scores and speed-up."""

import json
import os
import subprocess
import sys
import tempfile
import time

from results import save

FITS = [
    ("izhikevich", "wang-buzsaki"),
    ("auto", "wang-buzsaki"),
    ("auto", "hodgkin-huxley"),
    ("auto", "pospischil:rs"),
]

for model, reference in FITS:
    command = ["fit", model, "--to", reference]
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "jaxneuron", *command],
            cwd=folder,
            env=os.environ | {"XDG_CACHE_HOME": folder},
            stdout=subprocess.DEVNULL,
            check=True,
        )
        seconds = time.perf_counter() - began
        with open(f"{folder}/out/scores.json") as file:
            scores = json.load(file)
    save(
        "commands",
        " ".join(command),
        seconds=seconds,
        coincidence=scores["coincidence"],
        noise=scores["kinds"]["noise"]["coincidence"],
        speed_up=scores["speed_up"],
        at_equal_accuracy=scores["speed_up_at_equal_accuracy"],
    )
