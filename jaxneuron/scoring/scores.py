"""How well a model predicts a cell."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core.checks import positive
from ..core.errors import InputError
from ..core.types import Document, SpikeTimes
from ..neurons.base import AbstractNeuron
from ..recordings.recording import Recording, Sweep
from ..recordings.repeats import repeats
from ..references.model import respond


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


@dataclasses.dataclass(frozen=True)
class Comparison:
    window_ms: float
    pooled: Scores
    kinds: dict[str, Scores]
    """For each kind of stimulus."""

    def as_json(self) -> Document:
        kinds = {kind: dataclasses.asdict(scores) for kind, scores in self.kinds.items()}
        return {"window_ms": self.window_ms, **dataclasses.asdict(self.pooled), "kinds": kinds}


class _Pair(NamedTuple):
    data: Sweep
    model: Sweep


def _matches(data: np.ndarray, model: np.ndarray, window: float) -> int:
    """The most pairs within `window`, each spike used once. Earliest first achieves it."""
    matched = position = 0
    reach = window * (1 + 1e-9)
    for time in data:
        while position < len(model) and model[position] < time - reach:
            position += 1
        if position < len(model) and model[position] <= time + reach:
            matched, position = matched + 1, position + 1
    return matched


def _pooled(
    trains: Sequence[tuple[SpikeTimes, SpikeTimes]], duration: float, window: float
) -> float:
    n_data = sum(len(data) for data, _ in trains)
    n_model = sum(len(model) for _, model in trains)
    if n_data == n_model == 0:
        return 1.0
    chance = 2 * window * n_model / duration
    if chance >= 1:
        return 0.0
    matched = sum(_matches(data, model, window) for data, model in trains)
    return float((matched - chance * n_data) / (0.5 * (n_data + n_model) * (1 - chance)))


def coincidence_factor(
    data: ArrayLike, model: ArrayLike, duration: float, window: float = 2.0
) -> float:
    """The coincidence factor of two spike trains: 1 if they match, about 0 by chance.

    Times, `duration` and `window` are in ms; infinite padding is ignored. Two empty trains give
    1 and one empty train gives 0, as does a model so fast that everything coincides by chance.
    """
    trains = [np.sort(np.asarray(train, float).ravel()) for train in (data, model)]
    first, second = (train[np.isfinite(train)] for train in trains)
    return _pooled([(first, second)], positive("duration", duration), positive("window", window))


def _coincidence(pairs: Sequence[_Pair], window: float) -> float:
    # Repeats of one stimulus may follow lead-ins of different lengths.
    trains = [(a.scored_spikes - a.score_from, b.scored_spikes - b.score_from) for a, b in pairs]
    return _pooled(trains, sum(pair.data.scored_duration for pair in pairs), window)


def _reliability(data: Sequence[Sweep], window: float) -> float | None:
    """The coincidence of each trial with every other of the same stimulus."""
    trials = [
        _Pair(data[i], data[j])
        for group in repeats(data)
        for i, j in itertools.permutations(group, 2)
    ]
    return _coincidence(trials, window) if any(len(p.data.scored_spikes) for p in trials) else None


def _subthreshold_error(pairs: Sequence[_Pair]) -> float | None:
    errors = [np.zeros(0)]
    for data, model in pairs:
        if data.voltage is not None and model.voltage is not None:
            spikes = np.append(data.spike_times, model.spike_times)
            errors.append((model.voltage - data.voltage)[data.away_from_spikes(spikes, data.time)])
    pooled = np.concatenate(errors)
    return float(np.sqrt(np.mean(pooled**2))) if len(pooled) else None


def _first_spike_error(pairs: Sequence[_Pair]) -> float | None:
    errors = [
        abs(model.scored_spikes[0] - data.scored_spikes[0])
        for data, model in pairs
        if len(data.scored_spikes) and len(model.scored_spikes)
    ]
    return float(np.median(errors)) if errors else None


def _scores(pairs: Sequence[_Pair], window: float) -> Scores:
    data = [pair.data for pair in pairs]
    reference_counts = [len(pair.data.scored_spikes) for pair in pairs]
    model_counts = [len(pair.model.scored_spikes) for pair in pairs]
    miscounted = np.abs(np.subtract(reference_counts, model_counts)).sum()
    seconds = sum(sweep.scored_duration for sweep in data) / 1000
    coincidence, reliability = _coincidence(pairs, window), _reliability(data, window)
    return Scores(
        coincidence=coincidence,
        reliability=reliability,
        share_of_reliability=coincidence / reliability if reliability and reliability > 0 else None,
        reference_rate_hz=sum(reference_counts) / seconds,
        model_rate_hz=sum(model_counts) / seconds,
        rate_error=float(miscounted / max(sum(reference_counts), 1)),
        first_spike_error_ms=_first_spike_error(pairs),
        subthreshold_error_mV=_subthreshold_error(pairs),
        reference_counts=reference_counts,
        model_counts=model_counts,
    )


def compare(data: Sequence[Sweep], model: Sequence[Sweep], window: float) -> Comparison:
    pairs = [_Pair(*pair) for pair in zip(data, model, strict=True)]
    kinds = {
        kind: _scores([pair for pair in pairs if pair.data.kind == kind], window)
        for kind in dict.fromkeys(sweep.kind for sweep in data)
    }
    return Comparison(window, _scores(pairs, window), kinds)


def compare_on(model: AbstractNeuron, recording: Recording, window: float) -> Comparison:
    if not isinstance(recording, Recording):
        raise InputError(
            f"Score on a recording, such as jn.read('cell.abf'), not {recording!r:.60}."
        )
    sweeps = recording.current_clamp()
    return compare(sweeps, respond(model, sweeps), positive("window", window))


def score(model: AbstractNeuron, on: Recording, window: float = 2.0) -> Document:
    """The scores of a free-running model on a recording, with a coincidence `window` in ms."""
    return compare_on(model, on, window).as_json()
