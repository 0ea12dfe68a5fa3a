"""The part of a GIF that can be read off a recording: a passive membrane and the mean spike."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ...core.component import Scalar
from ...core.errors import InputError
from ...core.filters import low_pass
from ...neurons.gif import GIF, MV_PER_MEGOHM_PICOAMPERE
from ...recordings.recording import Sweep
from ..regression import robust_regression
from .mean_spike import mean_spike
from .ticks import Ticks, ticks_of

# In ms: before a spike's shape is known, this much before and after it is left out.
_BEFORE_SPIKE, _AFTER_SPIKE = 4.0, 10.0
# A membrane's time constant lies within these, in ms, whatever its active currents suggest.
_TAUS = (2.0, 100.0)
# The electrode is told from the cell's own fast currents by filters this slow, in ms.
_FILTERS = (3.0, 15.0)


class Steps(NamedTuple):
    """Each iteration's change of voltage, and the input that made it."""

    rise: Float[np.ndarray, " ticks"]
    current: Float[np.ndarray, " ticks"]
    is_usable: Bool[np.ndarray, " ticks"]

    @classmethod
    def of(cls, sweeps: Sequence[Ticks], electrode: Scalar | None) -> "Steps":
        parts = []
        for ticks in sweeps:
            v = ticks.behind(electrode)
            rise = np.append(np.diff(v), 0.0)
            is_usable = ticks.counts & (ticks.fires == 0)
            is_usable[-1:] = False
            parts.append(cls(rise, ticks.current - ticks.conductance * (v + rise / 2), is_usable))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def membrane(response: float, leak: float, dt: float) -> dict[str, float]:
    """The parameters with which 1 pA moves the voltage `response` mV in a step of `dt` ms."""
    if not response > 0:
        raise InputError(
            "The voltage does not rise with the current, so no membrane fits it. Check the "
            "channels and their units with inspect."
        )
    kept = np.clip(1 - response * leak, *np.exp(-dt / np.array(_TAUS)))
    g_leak = float((1 - kept) / response)
    return {"g_leak": g_leak, "capacitance": float(-dt * g_leak / np.log(kept))}


def _passive(training: Sequence[Sweep], dt: float, has_electrode: bool) -> dict[str, float]:
    sweeps = [ticks_of(s, dt, _BEFORE_SPIKE, _BEFORE_SPIKE + _AFTER_SPIKE, True) for s in training]
    steps, ticks = Steps.of(sweeps, None), Ticks.joined(sweeps)
    # A cell that never pauses for that long must be measured nearer its spikes.
    rows = steps.is_usable if steps.is_usable.mean() > 0.1 else ticks.is_scored > 0
    columns = [steps.current, ticks.voltage, np.ones(len(rows))]
    found = {}
    if has_electrode:
        # The electrode passes each change of the current on at once.
        changes = np.append(np.diff(ticks.injected), 0.0)
        filters = [low_pass(ticks.voltage, tau, dt) for tau in _FILTERS]
        all_columns = np.column_stack([changes, *columns, *filters])
        drop = robust_regression(all_columns[rows], steps.rise[rows])[0]
        found["electrode"] = float(drop / MV_PER_MEGOHM_PICOAMPERE)
        steps = Steps.of(sweeps, found["electrode"])
        columns[1] = ticks.behind(found["electrode"])
    response, slope, _ = robust_regression(np.column_stack(columns)[rows], steps.rise[rows])
    return found | membrane(response, -slope / response if response else 0.0, dt)


def outlined(
    model: GIF,
    training: Sequence[Sweep],
    onset: float,
    has_electrode: bool,
    frozen: Collection[str] = (),
) -> GIF:
    """`model` with all that the outline gives, except what is `frozen`."""
    dt = float(model.dt)
    found = _passive(training, dt, has_electrode)
    response = float(dataclasses.replace(model, **found).response)
    found |= mean_spike(training, dt, onset, response)._asdict()
    if has_electrode:
        found["reset_resistance"] = max(found["reset_resistance"] - found["electrode"], 0.0)
    return model.with_parameters({k: value for k, value in found.items() if k not in frozen})


def on_clock_of(model: GIF, sweeps: Sequence[Sweep], smooth: bool = False) -> list[Ticks]:
    times = (float(x) for x in (model.dt, model.latency, model.refractory))
    dt, latency, refractory = times
    return [ticks_of(sweep, dt, latency, refractory, smooth) for sweep in sweeps]


def check_neutral(model: GIF) -> None:
    """The regressions are in the recording's own units."""
    neutral = {"gain": 1, "offset": 0, "time_scale": 1, "voltage_scale": 1, "voltage_offset": 0}
    for name, value in neutral.items():
        if getattr(model, name) != value:
            raise InputError(f"A GIF is fitted in mV, ms and pA, so its {name} must be {value}.")


def electrode_notes(model: GIF) -> list[str]:
    if model.electrode is None:
        return []
    return [
        f"{float(model.electrode):.2g} MOhm of the response follows the current at once, as an "
        "electrode's does. It is added to the model's traces, and is no part of the cell."
    ]
