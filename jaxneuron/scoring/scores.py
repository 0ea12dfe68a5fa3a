"""How well a model predicts a cell."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ..core.checks import positive
from ..core.errors import InputError
from ..core.types import Document, SpikeTimes
from ..neurons.base import AbstractNeuron
from ..recordings.recording import Recording, Sweep
from ..recordings.repeats import repeats
from ..recordings.stimulus import STEADY_KINDS
from ..references.model import predict, trials_of
from .coverage import Coverage, coverage
from .tallies import INTERVAL, Answer, Tallied

# Fewer stretches than the first number say nothing of a score's spread.
_FEWEST_STRETCHES, _RESAMPLES = 4, 1000
# A noisy model is run about this often under a repeated stimulus, which gives Md* within 0.01.
_MODEL_TRIALS = 100
# In ms. A window is too narrow if the cell scores under this share of what it does at the widest.
_WINDOWS, _OF_WIDEST = (1.0, 2.0, 3.0, 4.0, 6.0, 8.0, 10.0), 0.75


@dataclasses.dataclass(frozen=True)
class Scores:
    """The field names are the keys of `scores.json`."""

    coincidence: float
    reliability: float | None
    share_of_reliability: float | None
    reference_rate_hz: float
    model_rate_hz: float
    rate_error: float
    first_spike_error_ms: float | None
    subthreshold_error_mV: float | None
    reference_counts: list[int]
    model_counts: list[int]
    md_star: float | None
    intervals: dict[str, list[float] | None]
    covers: Coverage


@dataclasses.dataclass(frozen=True)
class Comparison:
    window_ms: float
    pooled: Scores
    kinds: dict[str, Scores]
    """For each kind of stimulus."""
    suggested_window_ms: float | None = None
    """Set if the cell's own trials differ by more than the window."""

    def as_json(self) -> Document:
        return {
            "window_ms": self.window_ms,
            "suggested_window_ms": self.suggested_window_ms,
            **dataclasses.asdict(self.pooled),
            "kinds": {kind: dataclasses.asdict(scores) for kind, scores in self.kinds.items()},
        }


def _interval(resampled: np.ndarray, units: int) -> list[float] | None:
    """From a score's values over resamples of this many independent units."""
    known = resampled[np.isfinite(resampled)]
    if units < _FEWEST_STRETCHES or len(known) < _RESAMPLES / 2:
        return None
    return np.quantile(known, INTERVAL).tolist()


def _scores(answers: Sequence[Answer], groups: Sequence[Sequence[int]], window: float) -> Scores:
    """Of the answers that `groups` lists, by stimulus."""
    stimuli, rng = [[answers[k] for k in group] for group in groups], np.random.default_rng(0)
    in_order = [answers[k] for k in sorted(k for group in groups for k in group)]
    tallied = Tallied.of(stimuli, window)
    count = len(tallied.tallies.data)
    found = {
        name: None if np.isnan(value) else float(value)
        for name, value in tallied.scores(np.ones(count)).items()
    }
    resampled = tallied.scores(rng.multinomial(count, np.full(count, 1 / count), _RESAMPLES))
    intervals = {name: _interval(values, count) for name, values in resampled.items()}
    lags = [
        abs(model.scored_spikes[0] - data.scored_spikes[0])
        for data, model, _ in in_order
        if len(data.scored_spikes) and len(model.scored_spikes)
    ]
    medians = np.median(rng.choice(lags or [np.nan], (_RESAMPLES, len(lags) or 1)), axis=1)
    return Scores(
        **found,  # pyright: ignore[reportArgumentType]
        first_spike_error_ms=float(np.median(lags)) if lags else None,
        reference_counts=[len(answer.data.scored_spikes) for answer in in_order],
        model_counts=[len(answer.model.scored_spikes) for answer in in_order],
        intervals=intervals | {"first_spike_error_ms": _interval(medians, len(lags))},
        covers=coverage(stimuli),
    )


def _suggested_window(stimuli: Sequence[Sequence[Sweep]], window: float) -> float | None:
    # Late spikes under a step drift apart in any cell, which no window mends.
    repeated = [
        [Answer(bare, bare, [bare.spike_times]) for bare in map(_without_voltage, sweeps)]
        for sweeps in stimuli
        if len(sweeps) > 1 and sweeps[0].kind not in STEADY_KINDS
    ]
    if not repeated or window >= _WINDOWS[-1]:
        return None

    def reliability(window: float) -> float:
        tallied = Tallied.of(repeated, window)
        return float(tallied.scores(np.ones(len(tallied.tallies.data)))["reliability"])

    enough = _OF_WIDEST * reliability(_WINDOWS[-1])
    if not reliability(window) < enough:
        return None
    return next((w for w in _WINDOWS if w > window and reliability(w) >= enough), None)


def _without_voltage(sweep: Sweep) -> Sweep:
    return dataclasses.replace(sweep, voltage=None)


def compare(
    data: Sequence[Sweep],
    model: Sequence[Sweep],
    window: float,
    trials: Sequence[Sequence[SpikeTimes]] | None = None,
) -> Comparison:
    """`trials` holds, for each sweep, spike trains of the model with its noise on."""
    trials = trials or [[sweep.spike_times] for sweep in model]
    answers = [Answer(*row) for row in zip(data, model, trials, strict=True)]
    groups = repeats(data)
    kinds = {}
    for kind in dict.fromkeys(sweep.kind for sweep in data):
        own = [[k for k in group if data[k].kind == kind] for group in groups]
        kinds[kind] = _scores(answers, [group for group in own if group], window)
    suggested = _suggested_window([[data[k] for k in group] for group in groups], window)
    return Comparison(window, _scores(answers, groups, window), kinds, suggested)


def judge(
    model: AbstractNeuron, data: Sequence[Sweep], window: float
) -> tuple[Comparison, list[Sweep]]:
    """The scores of a model, and its best prediction."""
    predicted, most_repeats = predict(model, data), max(map(len, repeats(data)))
    trials = None
    if model.is_stochastic and most_repeats > 1:
        trials = trials_of(model, data, math.ceil(_MODEL_TRIALS / most_repeats), seed=0)
    return compare(data, predicted, window, trials), predicted


def compare_on(model: AbstractNeuron, recording: Recording, window: float) -> Comparison:
    if not isinstance(recording, Recording):
        raise InputError(
            f"Score on a recording, such as jn.read('cell.abf'), not {recording!r:.60}."
        )
    comparison, _ = judge(model, recording.current_clamp(), positive("window", window))
    return comparison


def score(model: AbstractNeuron, on: Recording, window: float = 2.0) -> Document:
    """Run a model under a recording's currents, and compare its response with the recorded one.

    Args:
        model: Any neuron.
        on: The recording. For an honest score it must not have been used to fit the model.
        window: The coincidence window in ms.

    Returns:
        The scores by name, such as `"coincidence"` and `"rate_error"`, as in `scores.json`.
    """
    return compare_on(model, on, window).as_json()
