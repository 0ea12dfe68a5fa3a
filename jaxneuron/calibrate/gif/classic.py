"""A classic GIF by two regressions, as Pozzorini et al. (2015) fit it."""

from collections.abc import Collection, Sequence

import numpy as np

from ...channels.adaptation import SpikeTriggered
from ...neurons.gif import GIF, HAZARD_AT_THRESHOLD
from ..regression import logistic_regression, robust_regression
from .outline import Steps, membrane
from .ticks import Ticks, forced_states

# In mV: the threshold is no softer than this, however little the voltage says about the spikes.
_SOFTEST = 20.0
# Keeps the weight of a trace finite when the cell never fired while that trace was high.
_RIDGE = 1e-2


def _traced(model: GIF, field: str) -> list[str]:
    """The spike-triggered currents that have this term."""
    return [
        name
        for name, part in model.currents.items()
        if isinstance(part, SpikeTriggered) and getattr(part, field) is not None
    ]


def by_regression(model: GIF, sweeps: Sequence[Ticks], free: Collection[str]) -> GIF:
    """The voltage's terms from its steps, and then the threshold's from the spikes."""
    ticks, dt = Ticks.joined(sweeps), float(model.dt)

    def changed(model: GIF, values: dict[str, float]) -> GIF:
        return model.with_parameters({name: x for name, x in values.items() if name in free})

    states, steps = forced_states(model, sweeps, follows=True), Steps.of(sweeps, model.electrode)
    names, ones = _traced(model, "amplitude"), np.ones(len(steps.rise))
    traces = [states[name]["trace"] for name in names]
    columns = np.column_stack([steps.current, states["v"], ones, *traces])[steps.is_usable]
    response, slope, constant, *pulls = robust_regression(columns, steps.rise[steps.is_usable])
    values = membrane(response, -slope / response, dt)
    # The leak may have been limited, so its reversal is set to balance at the usual voltage.
    usual = float(np.median(states["v"]))
    values["v_rest"] = usual + (constant + slope * usual) / response / values["g_leak"]
    values |= {f"{name}.amplitude": x / response for name, x in zip(names, pulls, strict=True)}
    model = changed(model, values)

    states, rows = forced_states(model, sweeps, follows=False), ticks.counts
    names = _traced(model, "threshold")
    columns = np.column_stack([states["v"] - usual, *(states[n]["trace"] for n in names), ones])
    steepness, *weights, constant = logistic_regression(columns[rows], ticks.fires[rows], _RIDGE)
    delta_v = 1 / max(steepness, 1 / _SOFTEST)
    values = {f"{name}.threshold": -delta_v * x for name, x in zip(names, weights, strict=True)}
    values["v_threshold"] = usual - delta_v * (constant - np.log(HAZARD_AT_THRESHOLD * dt))
    return changed(model, values | {"delta_v": delta_v})
