"""Fit the cheap models to the detailed ones, and store each model with its scores.

python fits/regenerate.py [MODEL REFERENCE]
"""

import json
import sys
from pathlib import Path

import jax

import jaxneuron as jn
from jaxneuron.recordings.stimulus import LIMIT_KINDS

PAIRS = [
    *(
        (cheap, detailed)
        for cheap in ("izhikevich", "rulkov", "wilson")
        for detailed in ("hodgkin-huxley", "wang-buzsaki")
    ),
    ("rulkov", "mainen-sejnowski"),
    ("auto", "wang-buzsaki"),
]

if __name__ == "__main__":
    # As the command line does, so that a stored fit is the one that its command gives.
    jax.config.update("jax_num_cpu_devices", 2)
    jax.config.update("jax_enable_x64", True)
    for cheap, detailed in [sys.argv[1:]] if sys.argv[1:] else PAIRS:
        model = cheap if cheap == "auto" else jn.model(cheap)
        result = jn.fit({cheap: model}, to=jn.model(detailed), reference_name=detailed)
        print(result, flush=True)
        folder = Path(__file__).parent / f"{cheap}-to-{detailed}"
        jn.save(result.model, folder / "model.json")
        kinds = result.scores["kinds"].items()
        scores = {k: round(row["coincidence"], 3) for k, row in kinds if k not in LIMIT_KINDS}
        (folder / "coincidence.json").write_text(json.dumps(scores, indent=2) + "\n")
        (folder / "verdict.txt").write_text("\n".join(result.scores["verdict"]) + "\n")
