"""`netlet`: a cheap cell and synapse that carry waves as the reference's do."""

from __future__ import annotations

import dataclasses

import numpy as np
from jaxtyping import Float

from ..analysis.excitability import current_scale
from ..calibrate.fit import fit
from ..calibrate.optimisers import Evolution
from ..core.errors import InputError
from ..core.types import Progress
from ..neurons import catalogue
from ..neurons.base import AbstractNeuron, single
from ..recordings.recording import Recording, Sweep
from ..references.model import ModelReference
from ..references.protocol import DT, Protocol, filtered
from ..scoring.scores import compare
from ..stepping.choose import period_of
from ..synapses import DepressingConductance
from .chains import DELAY_SPREAD_MS, RADIUS, Chains, Coupling, Wave
from .result import FORMAT, VERSION, Failure, NetletResult, WavePrediction, verdict

# Coupling strengths, as multiples of the weakest that carries a wave in the reference.
_FITTED, _HELD_OUT = (1.25, 4.5), (1.5, 2.0, 2.7, 3.5)
# Without depression a chain never stops: it reverberates at hundreds of hertz behind the front.
_REFERENCE = Coupling(DepressingConductance(tau=3.0), delay=1.5)
# A map needs some three iterations to fire, which on a slow clock caps the speed of its waves.
_SHORTEST_PERIOD, _LONGEST_PERIOD = 0.15, 0.35
# A wave on the brink of failing can cross a short chain and die in a long one, so a fitted
# synapse must also carry one at this fraction of the weaker strength.
_MARGIN = 0.9
# Fitting runs chains just long enough to show a steady speed, and a search that suits four numbers.
_SHORT, _CANDIDATES, _GENERATIONS, _FIRST_VARIANCE = 40, 24, 30, 0.04
# The cheap synapse stays within these factors of the reference's weight and time constant, and
# this many mV of its reversal.
_GAIN_FACTOR, _TAU_FACTOR, _REVERSAL_REACH = 10.0, 8.0, 45.0
# Added before taking logarithms, so that no wave, or no spike, is a large but finite error.
_SPEED_FLOOR, _COUNT_FLOOR = 0.02, 0.5
# Counts weigh little: a cell that cannot match them must not give up speed in trying. Failing at
# the margin weighs much, and of equal fits the one nearest the reference's synapse wins.
_COUNT_WEIGHT, _FAILURE_WEIGHT, _DISTANCE_WEIGHT = 0.004, 0.2, 0.01
# A cell is fitted to this many sweeps of volleys, and scored on this many more.
_TRAINING_VOLLEYS, _TEST_VOLLEYS = 20, 4
# In mV: about how far above rest the volleys reverse, so that 1 nS gives this many pA.
_DRIVING_FORCE = 65.0


def _is_preset(model: AbstractNeuron) -> bool:
    return catalogue.name_of(model) in catalogue.models()


def _volleys(weight: float, rng: np.random.Generator) -> Sweep:
    """Return what a passing wave gives a cell: 4 to 8 inputs of 0.4 to 6 weights, 0.4 to 5 ms
    apart."""
    events = np.zeros(round(1000 / DT))
    for start in range(round(10 / DT), len(events), round(200 / DT)):
        size, gap = np.exp(rng.uniform(np.log([0.4, 0.4]), np.log([6.0, 5.0])))
        events[start + round(gap / DT) * np.arange(rng.integers(4, 9))] = size * weight
    # They reverse at 0 mV, so they are pure conductance.
    return Sweep(
        DT, 0 * events, conductance=filtered(events, float(_REFERENCE.synapse.tau)), kind="volleys"
    )


def _calibrated(
    model: AbstractNeuron, to: AbstractNeuron, weakest: float, seed: int, report: Progress
) -> tuple[AbstractNeuron, float]:
    """Return the cell fitted mostly to volleys, and tightly, since its latency sets a wave's
    speed."""
    rng, reference = np.random.default_rng([seed, 2]), ModelReference(to)
    stimuli = reference.stimuli(
        Protocol(("steps", "asynchronous synapses", "synchronous synapses")), seed
    )
    training = stimuli.training + [_volleys(weakest, rng) for _ in range(_TRAINING_VOLLEYS)]
    test = stimuli.test[::2] + [_volleys(weakest, rng) for _ in range(_TEST_VOLLEYS)]
    training, test = map(Recording, reference.answered(training, test))
    bounds, tick = {}, float((period_of(model) or 0.0) / model.time_scale)
    if tick > _LONGEST_PERIOD:
        bounds["time_scale"] = (_SHORTEST_PERIOD / tick, _LONGEST_PERIOD / tick)
    fitted = fit(model, training, test=test, window=1.0, bounds=bounds, seed=seed, progress=report)
    return fitted.model, compare(fitted.held_out, fitted.predicted, 2.0).pooled.coincidence


def _coupling_at(points: Float[np.ndarray, "... 4"]) -> Coupling:
    """The middle of the box is the reference's own coupling."""
    gain, speed, shift, lag = np.moveaxis(2 * points - 1, -1, 0)
    synapse = _REFERENCE.synapse.with_parameters(
        tau=_REFERENCE.synapse.tau * _TAU_FACTOR**speed,
        reversal=_REFERENCE.synapse.reversal + _REVERSAL_REACH * shift,
    )
    return Coupling(synapse, _REFERENCE.delay * (1 + lag), _GAIN_FACTOR**gain)


def _fit_coupling(
    chains: Chains, weights: np.ndarray, wanted: list[Wave], seed: int, report: Progress
) -> Coupling:
    """Spike counts and failures have no gradient, and four numbers need none."""
    strengths = np.append(_MARGIN * weights.min(), weights)
    goal_speeds = np.array([wave.speed for wave in wanted])
    goal_counts = np.array([wave.spikes_per_cell for wave in wanted])

    def losses(points: np.ndarray) -> np.ndarray:
        candidates = _coupling_at(np.repeat(points, len(strengths), axis=0))
        waves = chains.run(np.tile(strengths, len(points)), candidates)
        at_margin, speeds = np.hsplit(np.reshape([w.speed for w in waves], (len(points), -1)), [1])
        _, counts = np.hsplit(
            np.reshape([w.spikes_per_cell for w in waves], (len(points), -1)), [1]
        )
        misses = np.log((speeds / goal_speeds + _SPEED_FLOOR) / (1 + _SPEED_FLOOR)) ** 2
        misses += (
            _COUNT_WEIGHT * np.log((counts + _COUNT_FLOOR) / (goal_counts + _COUNT_FLOOR)) ** 2
        )
        distance = np.sum((points - 0.5) ** 2, axis=1)
        fails = at_margin.ravel() == 0
        return misses.sum(axis=1) + _FAILURE_WEIGHT * fails + _DISTANCE_WEIGHT * distance

    rng = np.random.default_rng(seed)
    search = Evolution(np.full(4, 0.5), _FIRST_VARIANCE * np.eye(4), _CANDIDATES, rng)
    for generation in range(_GENERATIONS):
        report("fitting the synapse", 0.6 + 0.3 * generation / _GENERATIONS)
        search.advance(losses)
    return _coupling_at(search.best)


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
        progress: Called with the stage and the fraction done.
    """
    report = progress or (lambda stage, fraction: None)
    if not 16 <= cells <= 10_000:
        raise InputError(f"A chain has 16 to 10,000 cells, not {cells}.")
    report("running the reference", 0.0)
    unit, short = current_scale(single(to)) / _DRIVING_FORCE, Chains(to, _SHORT, 16)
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
            model, to, weakest, seed, lambda stage, fraction: report(stage, 0.1 + 0.5 * fraction)
        )
    trials = Chains(model, _SHORT, (seen + 1) * _CANDIDATES)
    cheap = _fit_coupling(trials, weights[:seen], wanted, seed, report)

    report("testing", 0.9)
    theirs, ours = (Chains(cell, cells, len(weights)) for cell in (to, model))
    for _ in range(2):  # the second run is timed without its compilation
        waves = list(zip(theirs.run(weights, _REFERENCE), ours.run(weights, cheap), strict=True))
    rows = [WavePrediction.of(weight, *pair) for weight, pair in zip(weights, waves, strict=True)]
    failure = Failure(weakest, trials.weakest(0.05 * weakest, 10 * weakest, cheap))
    speed_up = theirs.seconds / ours.seconds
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
        "fitted": [dataclasses.asdict(row) for row in rows[:seen]],
        "held_out": [dataclasses.asdict(row) for row in rows[seen:]],
        "failure_weight_nS": dataclasses.asdict(failure),
        "speed_up": speed_up,
        "verdict": verdict(rows[seen:], failure, speed_up),
    }
    return NetletResult(
        model, cheap.synapse, float(cheap.gain), scores, waves[seen:], float(cheap.delay)
    )
