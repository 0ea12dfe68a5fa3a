"""`jaxneuron analyse`."""

import contextlib
from argparse import Namespace
from typing import TYPE_CHECKING

from .. import analysis
from ..analysis.figure import AbstractDrawable
from ..core.errors import InputError
from ..core.files import json_numbers
from ..neurons.base import AbstractNeuron
from ..neurons.rulkov import Rulkov
from ..scoring.characterise import refractory_json
from .opening import open_model
from .output import Output, progress, save_plot, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWN_WHERE_THEY_APPLY = (analysis.phase_plane, analysis.voltage_clamp, analysis.gate_curves)


def _figure(model: AbstractNeuron, results: list[AbstractDrawable]) -> "Figure":
    from ..report.analyses import overview

    for extra in _DRAWN_WHERE_THEY_APPLY:
        with contextlib.suppress(InputError):
            results.append(extra(model))
    if isinstance(model, Rulkov) and model.y_fixed is None and model.mu > 0:
        results.append(analysis.rulkov_regions(model))
    return overview([panel for result in results for panel in result.panels()])


def run(options: Namespace) -> Output:
    model = open_model(options.model, options)
    with progress() as report:
        report("f-I curve", 0.0)
        fi = analysis.fi_curve(model)
        report("firing class", 0.2)
        firing, rebound = analysis.firing_class(model), analysis.rebound(model)
        report("refractory curve", 0.4)
        refractory = analysis.refractory_curve(model)
        report("bifurcations", 0.6)
        diagram = analysis.bifurcations(model)
        results = [fi, firing, rebound, refractory, diagram]
        written = [save_plot(_figure(model, results), options.plot)] if options.plot else []
    cycle = diagram.cycle_current
    summary = {
        "rest_mV": float(analysis.resting_state(model)["voltage"]),
        "rheobase_pA": analysis.rheobase(model),
        "firing_class": firing.name,
        "onset": firing.onset,
        "rebound": rebound.present,
        "fold_pA": sorted(diagram.folds),
        "hopf_pA": sorted(diagram.hopfs),
        "cycle_fold_pA": sorted(diagram.cycle_folds),
        "cycle_range_pA": json_numbers(cycle[[0, -1]]) if len(cycle) else [],
    }
    curves = {
        "fi_curve": {
            "current_pA": json_numbers(fi.current),
            "up_hz": json_numbers(fi.up),
            "down_hz": json_numbers(fi.down),
        },
        "refractory_curve": refractory_json(refractory),
    }

    def shown(value: object) -> str:
        parts = value if isinstance(value, list) else [value]
        return ", ".join(f"{p:.5g}" if isinstance(p, float) else str(p) for p in parts) or "none"

    rows = [(key.replace("_", " "), shown(value)) for key, value in summary.items()]
    rates = [
        ("pA", "Hz from rest", "Hz from firing"),
        *list(zip(*curves["fi_curve"].values(), strict=True))[::3],
    ]
    return summary | curves, "\n".join([table(rows), "", table(rates), *written])
