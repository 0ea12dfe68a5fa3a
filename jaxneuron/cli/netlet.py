"""`jaxneuron netlet`."""

from argparse import Namespace

from ..netlets.netlet import netlet
from .opening import open_model
from .output import Output, check_folder, make_room, progress, table

_COLUMNS = {
    "weight_nS": "held-out nS",
    "reference_speed": "reference cells/ms",
    "model_speed": "model cells/ms",
    "reference_spikes_per_cell": "reference spikes",
    "model_spikes_per_cell": "model spikes",
}


def run(options: Namespace) -> Output:
    model, reference = open_model(options.model, options), open_model(options.to, options)
    check_folder(options.out)
    with progress() as report:
        result = netlet(model, reference, cells=options.cells, seed=options.seed, progress=report)
        kept = make_room(options.out, options)
        result.save(options.out)
    rows = [[row[key] for key in _COLUMNS] for row in result.scores["held_out"]]
    written = "\n".join([f"Wrote model.json, netlet.json and report.html to {options.out}", *kept])
    return result.scores, "\n\n".join(
        [repr(result), table([list(_COLUMNS.values()), *rows]), written]
    )
