"""`jaxneuron reduce`."""

from argparse import Namespace

from ..reduction.reduce import reduce
from .output import Output, check_folder, make_room, progress, table


def run_reduce(options: Namespace) -> Output:
    check_folder(options.out)
    with progress() as report:
        result = reduce(
            options.script, duration=options.duration, seed=options.seed, progress=report
        )
        report("writing the report", 0.99)
        kept = make_room(options.out, options)
        result.save(options.out)
    keys = "original", "spread", "copy", "answer"
    rates = [
        [name, own["cells"], *map(own["measures"]["rate"].get, keys)]
        for name, own in result.scores["populations"].items()
    ]
    header = "population", "cells", "NEURON Hz", "its SD", "copy Hz", "agrees"
    wrote = f"Wrote network.npz, scores.json and report.html to {options.out}"
    return result.scores, "\n".join([repr(result), "", table([header, *rates]), "", wrote, *kept])
