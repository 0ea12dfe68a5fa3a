"""`jaxneuron score`."""

from argparse import Namespace

from ..scoring.scores import compare_on
from ..scoring.verdict import verdict
from .shared import Output, open_model, open_recording, progress, score_table


def run(options: Namespace) -> Output:
    model = open_model(options.model, options)
    with progress() as report:
        report("scoring", 0.0)
        comparison = compare_on(model, open_recording(options.on, options), options.window)
    scores = comparison.as_json() | {"verdict": verdict(comparison)}
    headline = f"Coincidence factor {scores['coincidence']:.3f} at {options.window:g} ms"
    return scores, "\n".join([headline, "", score_table(scores), "", *scores["verdict"]])
