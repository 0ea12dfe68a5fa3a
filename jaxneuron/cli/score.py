"""`jaxneuron score`."""

from argparse import Namespace

from ..scoring.scores import compare_on
from ..scoring.verdict import headline, is_timed, verdict
from .opening import open_model, open_recording, reading_options
from .output import Output, progress, score_table, warning_lines


def run(options: Namespace) -> Output:
    model = open_model(options.model, options)
    with progress() as report:
        report("scoring", 0.0)
        recording = open_recording(options.on, reading_options(options))
        comparison = compare_on(model, recording, options.window)
    scores = comparison.as_json() | {
        "verdict": verdict(comparison),
        "warnings": list(recording.warnings),
    }
    title = f"Coincidence factor {scores['coincidence']:.3f} at {options.window:g} ms"
    title = title if is_timed(scores) else headline(scores).capitalize()
    return scores, "\n".join(
        [title, *warning_lines(recording), "", score_table(scores), "", *scores["verdict"]]
    )
