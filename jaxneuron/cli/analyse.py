"""`jaxneuron analyse`."""

import contextlib
from argparse import Namespace
from typing import Any

from .. import analysis
from ..calibrate.characterise import json_numbers
from ..core.errors import InputError
from ..neurons.rulkov import Rulkov
from .shared import Output, open_model, progress, save_plot, table

_REPORTED = (
    analysis.fi_curve,
    analysis.firing_class,
    analysis.rebound,
    analysis.refractory_curve,
    analysis.bifurcations,
)
_DRAWN_WHERE_THEY_APPLY = (analysis.phase_plane, analysis.voltage_clamp, analysis.gate_curves)


def _figure(model: Any, results: list[Any]) -> Any:
    from ..report import overview

    for extra in _DRAWN_WHERE_THEY_APPLY:
        with contextlib.suppress(InputError):
            results.append(extra(model))
    if isinstance(model, Rulkov) and model.y_fixed is None and model.mu > 0:
        results.append(analysis.rulkov_regions(model))
    return overview(results)


def run(options: Namespace) -> Output:
    model = open_model(options.model, options)
    results: list[Any] = []
    with progress() as report:
        for index, method in enumerate(_REPORTED):
            report(method.__name__.replace("_", " "), index / (len(_REPORTED) + 1))
            results.append(method(model))
        fi, firing, rebound, refractory, diagram = results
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
        "refractory_curve": {
            "interval_ms": json_numbers(refractory.interval),
            "threshold_ratio": json_numbers(refractory.threshold_ratio),
        },
    }

    def shown(value: Any) -> str:
        parts = value if isinstance(value, list) else [value]
        return ", ".join(f"{p:.5g}" if isinstance(p, float) else str(p) for p in parts) or "none"

    rows = [(key.replace("_", " "), shown(value)) for key, value in summary.items()]
    rates = [
        ("pA", "Hz from rest", "Hz from firing"),
        *list(zip(*curves["fi_curve"].values(), strict=True))[::3],
    ]
    return summary | curves, "\n".join([table(rows), "", table(rates), *written])
