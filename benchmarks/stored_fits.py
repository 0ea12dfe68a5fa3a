"""The stored fits on a new draw of the whole protocol, and two netlets.

python benchmarks/stored_fits.py [fits] [netlets]
"""

import sys
from pathlib import Path

import jax
from results import save

import jaxneuron as jn
from jaxneuron.references.model import ModelReference
from jaxneuron.stepping.choose import own_step

FITS = Path(__file__).resolve().parents[1] / "fits"


def fits():
    for folder in sorted(FITS.glob("*-to-*"), key=lambda path: path.name.split("-to-")[::-1]):
        name, reference = folder.name.split("-to-")
        model, cell = jn.load(folder / "model.json"), ModelReference(jn.model(reference))
        test = jn.Recording(cell.respond(cell.stimuli(jn.Protocol(), seed=11).test))
        kinds = jn.score(model, test)["kinds"]
        save(
            "stored_fits",
            folder.name,
            model=name,
            reference=reference,
            step=own_step(model),
            noise=kinds["noise"]["coincidence"],
            synapses=kinds["asynchronous synapses"]["coincidence"],
            strong=kinds["strong synapses"]["coincidence"],
            steps=kinds["steps"]["rate_error"],
        )


def netlets():
    for name in ("izhikevich", "rulkov"):
        scores = jn.netlet(jn.model(name), jn.model("pospischil:rs")).scores
        rows = scores["held_out"]
        spikes = [row["model_spikes_per_cell"] - row["reference_spikes_per_cell"] for row in rows]
        save(
            "netlets",
            name,
            speed_error=max(row["speed_error"] for row in rows),
            spike_error=max(map(abs, spikes)),
            speed_up=scores["speed_up"],
            **scores["failure_weight_nS"],
        )


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    for part in sys.argv[1:] or ("fits", "netlets"):
        globals()[part]()
