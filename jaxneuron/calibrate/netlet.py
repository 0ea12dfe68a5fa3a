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
from ..neurons.base import AbstractNeuron
from ..synapses import ExponentialConductance
from .chains import DELAY_MS, RADIUS, Chains, Wave
from .fit import fit
from .optimisers import evolve
from .search import Progress

FORMAT, VERSION = "jaxneuron-netlet", 1
# Coupling strengths, as multiples of the weakest that carries a wave in the reference.
_FITTED, _HELD_OUT = (1.5, 3.5), (1.25, 2.0, 2.7, 4.5)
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
    """

    model: AbstractNeuron
    synapse: ExponentialConductance
    weight_gain: float
    scores: dict[str, Any]
    waves: list[tuple[Wave, Wave]]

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


def _synapse_at(
    points: np.ndarray, reference: ExponentialConductance
) -> tuple[Any, ExponentialConductance]:
    """The weight gain and synapse; the middle of the box is the reference's own."""
    gain, speed, shift = np.moveaxis(2 * points - 1, -1, 0)
    return 10.0**gain, ExponentialConductance(
        reference.tau * 8.0**speed, reference.reversal + 45 * shift
    )


def _fit_synapse(
    chains: Chains,
    weights: np.ndarray,
    wanted: list[Wave],
    synapse: Any,
    seed: int,
    report: Progress,
) -> np.ndarray:
    """Spike counts and failures have no gradient, and three numbers need none."""
    tried: list[tuple[float, np.ndarray]] = []

    def merit(points: np.ndarray) -> np.ndarray:
        report("fitting the synapse", 0.6 + 0.3 * len(tried) / (_CANDIDATES * _GENERATIONS))
        gains, candidates = _synapse_at(np.repeat(points, len(weights), axis=0), synapse)
        waves = chains.run(gains * np.tile(weights, len(points)), candidates)
        misses = [
            np.log((wave.speed + 0.02 * goal.speed) / (1.02 * goal.speed)) ** 2
            + 0.002 * np.log((wave.spikes_per_cell + 0.5) / (goal.spikes_per_cell + 0.5)) ** 2
            for wave, goal in zip(waves, wanted * len(points), strict=True)
        ]
        # Two speeds cannot pin three numbers: of equal fits, prefer the reference's own synapse.
        values = -np.reshape(misses, (len(points), -1)).sum(axis=1) - 0.01 * np.sum(
            (points - 0.5) ** 2, axis=1
        )
        tried.extend(zip(values, points, strict=True))
        return values

    evolve(
        merit,
        np.full(3, 0.5),
        0.04 * np.eye(3),
        _GENERATIONS,
        _CANDIDATES,
        np.random.default_rng(seed),
    )
    return max(tried, key=lambda pair: pair[0])[1]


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
    cell_score = None
    if _is_preset(single(model)) if calibrate is None else calibrate:
        fitted = fit(model, to, seed=seed, progress=lambda stage, share: report(stage, 0.5 * share))
        model, cell_score = fitted.model, fitted.scores["coincidence"]

    report("running the reference", 0.5)
    synapse, unit = ExponentialConductance(tau=3.0), current_scale(single(to)) / 65
    short = Chains(to, _SHORT, 16)
    weakest = short.weakest(0.05 * unit, 300 * unit, synapse)
    if weakest is None:
        raise InputError("No coupling strength makes the reference cells carry a wave.")
    weights = weakest * np.array(_FITTED + _HELD_OUT)
    wanted = short.run(weights[: len(_FITTED)], synapse)[: len(_FITTED)]
    trials = Chains(model, _SHORT, len(_FITTED) * _CANDIDATES)
    gain, cheap = _synapse_at(
        _fit_synapse(trials, weights[: len(_FITTED)], wanted, synapse, seed, report), synapse
    )

    report("testing", 0.9)
    theirs, ours = (Chains(cell, cells, len(weights)) for cell in (to, model))
    for _ in range(2):  # the second run is timed without its compilation
        waves = list(
            zip(theirs.run(weights, synapse), ours.run(gain * weights, cheap), strict=True)
        )
    rows = [_row(weight, *pair) for weight, pair in zip(weights, waves, strict=True)]
    fails = trials.weakest(0.05 * gain * weakest, 10 * gain * weakest, cheap)
    scores = {
        "format": FORMAT,
        "version": VERSION,
        "chain": {"cells": cells, "radius": RADIUS, "delay_ms": DELAY_MS},
        "cell_coincidence": cell_score,
        "synapse": {
            "weight_gain": float(gain),
            "tau_ms": float(cheap.tau),
            "reversal_mV": float(cheap.reversal),
        },
        "fitted": rows[: len(_FITTED)],
        "held_out": rows[len(_FITTED) :],
        "failure_weight_nS": {"reference": weakest, "model": fails and fails / float(gain)},
        "speed_up": theirs.seconds / ours.seconds,
    }
    return NetletResult(
        model, cheap, float(gain), scores | {"verdict": _verdict(scores)}, waves[len(_FITTED) :]
    )
