"""Calibration at the level of a small network."""

import dataclasses
import os
from typing import Any

import equinox as eqx
import numpy as np

from ..analysis.excitability import current_scale, single
from ..core.display import draw
from ..core.errors import InputError
from ..neurons import catalogue
from ..neurons.base import AbstractMapNeuron, AbstractNeuron
from ..synapses import DepressingConductance
from .chains import DELAY_SPREAD_MS, RADIUS, Chains, Coupling, Wave
from .fit import fit
from .optimisers import evolve
from .protocol import Protocol, answered, protocol_stimuli, volleys
from .recording import Recording
from .scores import compare
from .search import Progress

FORMAT, VERSION = "jaxneuron-netlet", 1
# Coupling strengths, as multiples of the weakest that carries a wave in the reference.
_FITTED, _HELD_OUT = (1.25, 4.5), (1.5, 2.0, 2.7, 3.5)
# Without depression a chain never stops: it reverberates at hundreds of hertz behind the front.
_REFERENCE = Coupling(DepressingConductance(tau=3.0), delay=1.5)
# A map needs some three iterations to fire, which on a slow clock caps the speed of its waves.
_MAP_PERIODS_MS = (0.15, 0.35)
# A wave on the brink of failing can cross a short chain and die in a long one, so a fitted
# synapse must also carry one at this share of the weaker strength.
_MARGIN = 0.9
_SHORT, _CANDIDATES, _GENERATIONS = 40, 48, 14


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class NetletResult:
    """A cheap cell and synapse that reproduce the reference's waves.

    Attributes:
        model: The calibrated cell.
        synapse: Its synapse. Give it `weight_gain` times the reference's weight.
        weight_gain: See `synapse`.
        scores: Everything in `netlet.json`.
        waves: The reference's and the model's wave at each held-out strength.
        delay: The cheap synapse's delay in ms.
    """

    model: AbstractNeuron
    synapse: DepressingConductance
    weight_gain: float
    scores: dict[str, Any]
    waves: list[tuple[Wave, Wave]]
    delay: float

    def save(self, directory: str | os.PathLike[str]) -> None:
        """Write `model.json`, `netlet.json` and `report.html`."""
        draw("save_netlet", self, directory)

    def plot(self) -> Any:
        """Draw both rasters at each held-out strength."""
        return draw("netlet_rasters", self)

    def __repr__(self) -> str:
        return "\n".join(self.scores["verdict"])


def _is_preset(model: AbstractNeuron) -> bool:
    return any(eqx.tree_equal(model, catalogue.model(name)) for name in catalogue.models())


def _calibrated(
    model: AbstractNeuron, to: AbstractNeuron, weakest: float, seed: int, report: Progress
) -> tuple[AbstractNeuron, float]:
    """The cell fitted mostly to volleys, and tightly, since its latency sets a wave's speed."""
    rng, tau = np.random.default_rng([seed, 2]), float(_REFERENCE.synapse.tau)
    kinds = ("steps", "asynchronous synapses", "synchronous synapses")
    training, _, test = protocol_stimuli(to, Protocol(kinds), seed)
    waves = [volleys(weakest, tau, rng) for _ in range(24)]
    training, test = map(Recording, answered(to, training + waves[:20], test[::2] + waves[20:]))
    bounds = {}
    if isinstance(model, AbstractMapNeuron) and float(model.tick) > _MAP_PERIODS_MS[1]:
        bounds["time_scale"] = tuple(period / float(model.tick) for period in _MAP_PERIODS_MS)
    fitted = fit(model, training, test=test, window=1.0, bounds=bounds, seed=seed, progress=report)
    return fitted.model, compare(fitted.held_out, fitted.predicted, 2.0)["coincidence"]


def _coupling_at(points: np.ndarray) -> Coupling:
    """The middle of the box is the reference's own coupling."""
    gain, speed, shift, lag = np.moveaxis(2 * points - 1, -1, 0)
    synapse, delay, _ = _REFERENCE
    synapse = synapse.with_parameters(
        tau=synapse.tau * 8.0**speed, reversal=synapse.reversal + 45 * shift
    )
    return Coupling(synapse, delay * (1 + lag), 10.0**gain)


def _fit_coupling(
    chains: Chains, weights: np.ndarray, wanted: list[Wave], seed: int, report: Progress
) -> Coupling:
    """Spike counts and failures have no gradient, and four numbers need none."""
    tried: list[tuple[float, np.ndarray]] = []
    strengths = np.append(_MARGIN * weights[0], weights)
    goal_speeds, goal_counts = np.transpose([wave[:2] for wave in wanted])[..., None]

    def merit(points: np.ndarray) -> np.ndarray:
        report("fitting the synapse", 0.6 + 0.3 * len(tried) / (_CANDIDATES * _GENERATIONS))
        candidates = _coupling_at(np.repeat(points, len(strengths), axis=0))
        waves = chains.run(np.tile(strengths, len(points)), candidates)
        speeds, counts = np.reshape([wave[:2] for wave in waves], (len(points), -1, 2)).T
        misses = np.log((speeds[1:] / goal_speeds + 0.02) / 1.02) ** 2
        # Counts weigh little: a cell that cannot match them must not give up speed in trying.
        misses += 0.004 * np.log((counts[1:] + 0.5) / (goal_counts + 0.5)) ** 2
        # Of equal fits, prefer the one nearest the reference's own synapse.
        distance = np.sum((points - 0.5) ** 2, axis=1)
        values = -misses.sum(axis=0) - 0.2 * (speeds[0] == 0) - 0.01 * distance
        tried.extend(zip(values, points, strict=True))
        return values

    rng = np.random.default_rng(seed)
    evolve(merit, np.full(4, 0.5), 0.04 * np.eye(4), _GENERATIONS, _CANDIDATES, rng)
    return _coupling_at(max(tried, key=lambda pair: pair[0])[1])


def _row(weight: float, reference: Wave, model: Wave) -> dict[str, Any]:
    return {
        "weight_nS": float(weight),
        "reference_speed": reference.speed,
        "model_speed": model.speed,
        "speed_error": abs(model.speed / reference.speed - 1) if reference.speed else None,
        "reference_spikes_per_cell": reference.spikes_per_cell,
        "model_spikes_per_cell": model.spikes_per_cell,
    }


def _verdict(scores: dict[str, Any]) -> list[str]:
    rows, failure = scores["held_out"], scores["failure_weight_nS"]
    worst = max((row["speed_error"] for row in rows if row["speed_error"] is not None), default=1.0)
    counts = max(
        abs(row["model_spikes_per_cell"] - row["reference_spikes_per_cell"]) for row in rows
    )
    ours = (
        "at every weight tried" if failure["model"] is None else f"below {failure['model']:.3g} nS"
    )
    return [
        f"{'Trust' if worst <= 0.15 else 'Do not trust'} it for wave speed: "
        f"the worst of {len(rows)} held-out strengths is off by {worst:.0%}.",
        f"Spikes per cell are off by at most {counts:.1f}.",
        f"Waves fail below {failure['reference']:.3g} nS in the reference, {ours} in the model.",
        f"The cheap chain ran {scores['speed_up']:.1f} times as fast.",
    ]


def netlet(
    model: AbstractNeuron,
    to: AbstractNeuron,
    *,
    cells: int = 128,
    calibrate: bool | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> NetletResult:
    """Fit a synapse so that a chain of cheap cells carries waves as one of reference cells does.

    The synapse is fitted at two coupling strengths and tested at four others.

    Args:
        model: The cheap cell.
        to: The reference cell.
        cells: The length of the chain.
        calibrate: Whether to `fit` the cell first; by default, if it is a catalogue preset.
        seed: For the fits.
        progress: Called with the stage and the share done.
    """
    report = progress or (lambda stage, share: None)
    if not 16 <= cells <= 10_000:
        raise InputError(f"A chain has 16 to 10,000 cells, not {cells}.")
    report("running the reference", 0.0)
    unit, short = current_scale(single(to)) / 65, Chains(to, _SHORT, 16)
    weakest = short.weakest(0.05 * unit, 300 * unit, _REFERENCE)
    if weakest is None:
        raise InputError("No coupling strength makes the reference cells carry a wave.")
    weights, seen = weakest * np.array(_FITTED + _HELD_OUT), len(_FITTED)
    wanted = short.run(weights[:seen], _REFERENCE)[:seen]
    if not all(wave.speed for wave in wanted):
        raise InputError("The reference carries waves only in too narrow a range of strengths.")
    cell_score = None
    if _is_preset(single(model)) if calibrate is None else calibrate:
        model, cell_score = _calibrated(
            model, to, weakest, seed, lambda stage, share: report(stage, 0.1 + 0.5 * share)
        )
    trials = Chains(model, _SHORT, (seen + 1) * _CANDIDATES)
    cheap = _fit_coupling(trials, weights[:seen], wanted, seed, report)

    report("testing", 0.9)
    theirs, ours = (Chains(cell, cells, len(weights)) for cell in (to, model))
    for _ in range(2):  # the second run is timed without its compilation
        waves = list(zip(theirs.run(weights, _REFERENCE), ours.run(weights, cheap), strict=True))
    rows = [_row(weight, *pair) for weight, pair in zip(weights, waves, strict=True)]
    fails = trials.weakest(0.05 * weakest, 10 * weakest, cheap)
    scores = {
        "format": FORMAT,
        "version": VERSION,
        "chain": {
            "cells": cells,
            "radius": RADIUS,
            "delay_ms": _REFERENCE.delay,
            "delay_spread_ms": DELAY_SPREAD_MS,
        },
        "cell_coincidence": cell_score,
        "synapse": {
            "weight_gain": float(cheap.gain),
            "tau_ms": float(cheap.synapse.tau),
            "reversal_mV": float(cheap.synapse.reversal),
            "delay_ms": float(cheap.delay),
            "use": float(cheap.synapse.use),
            "tau_recovery_ms": float(cheap.synapse.tau_recovery),
        },
        "fitted": rows[:seen],
        "held_out": rows[seen:],
        "failure_weight_nS": {"reference": weakest, "model": fails},
        "speed_up": theirs.seconds / ours.seconds,
    }
    scores["verdict"] = _verdict(scores)
    return NetletResult(
        model, cheap.synapse, float(cheap.gain), scores, waves[seen:], float(cheap.delay)
    )
