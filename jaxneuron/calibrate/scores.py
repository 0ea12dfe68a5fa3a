"""How well a model predicts a cell."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.component import batch_shape
from ..core.errors import InputError
from ..neurons.base import AbstractNeuron
from ..solve.plan import positive
from ..solve.simulate import simulate
from ..stimuli.sampled import Sampled
from ..stimuli.synaptic import Conductance
from .recording import Recording, Sweep, smoothed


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
    pairs: Sequence[tuple[np.ndarray, np.ndarray]], duration: float, window: float
) -> float:
    n_data, n_model = (sum(len(pair[side]) for pair in pairs) for side in (0, 1))
    if n_data == n_model == 0:
        return 1.0
    chance = 2 * window * n_model / duration
    if chance >= 1:
        return 0.0
    matched = sum(_matches(data, model, window) for data, model in pairs)
    return float((matched - chance * n_data) / (0.5 * (n_data + n_model) * (1 - chance)))


def coincidence_factor(data: Any, model: Any, duration: float, window: float = 2.0) -> float:
    """The coincidence factor of two spike trains: 1 if they match, about 0 by chance.

    Times, `duration` and `window` are in ms; infinite padding is ignored. Two empty trains give
    1 and one empty train gives 0, as does a model so fast that everything coincides by chance.
    """
    trains = [np.sort(np.asarray(train, float).ravel()) for train in (data, model)]
    data, model = (train[np.isfinite(train)] for train in trains)
    return _pooled([(data, model)], positive("duration", duration), positive("window", window))


def respond(model: AbstractNeuron, sweeps: Sequence[Sweep], **options: Any) -> list[Sweep]:
    """The same sweeps, with the model's voltage and spikes as the response."""
    if batch_shape(model):
        raise InputError("This needs a single model, but some of its parameters are arrays.")
    alike = defaultdict(list)
    for index, sweep in enumerate(sweeps):
        alike[sweep.dt, len(sweep.current)].append(index)
    responses = list(sweeps)
    for (dt, length), indices in alike.items():
        group = [sweeps[index] for index in indices]
        holding = np.array([sweep.holding for sweep in group])
        stimulus: Any = Sampled(np.stack([s.current for s in group]) - holding[:, None], dt)
        if any(sweep.conductance is not None for sweep in group):
            rows = [np.zeros(length) if s.conductance is None else s.conductance for s in group]
            stimulus += Conductance(Sampled(np.stack(rows), dt))
        trace = simulate(
            model,
            stimulus,
            length * dt,
            sample_every=dt,
            holding=holding if holding.any() else None,
            **options,
        )
        voltages = np.asarray(trace.voltage)[:, :length]
        for index, voltage, spikes in zip(indices, voltages, trace.spike_times(), strict=True):
            responses[index] = dataclasses.replace(sweeps[index], voltage=voltage, spikes=spikes)
    return responses


def same_input(a: Sweep, b: Sweep) -> bool:
    """Whether two sweeps are repeats of one stimulus, allowing for the amplifier's noise."""
    if abs(a.duration - b.duration) > 1.0 or (a.conductance is None) != (b.conductance is None):
        return False
    x, y = (smoothed(sweep.current, sweep.dt, 5.0) for sweep in (a, b))
    x, y = x[: len(y)], y[: len(x)]
    if a.kind == "noise" and min(x.std(), y.std()) > 0:
        return bool(np.std(x - y) < 0.15 * x.std() and abs(np.mean(x - y)) < 0.1 * x.std())
    return bool(np.sqrt(np.mean((x - y) ** 2)) <= 0.01 * np.abs(x).max())


def repeats(sweeps: Sequence[Sweep], same: Any = same_input) -> list[list[int]]:
    """The sweeps' indices, grouped by stimulus."""
    groups: list[list[int]] = []
    for index, sweep in enumerate(sweeps):
        home = next((group for group in groups if same(sweeps[group[0]], sweep)), None)
        if home is None:
            groups.append([index])
        else:
            home.append(index)
    return groups


def _coincidence(pairs: Sequence[tuple[Sweep, Sweep]], window: float) -> float:
    duration = sum(data.duration - data.score_from for data, _ in pairs)
    return _pooled([(a.scored_spikes, b.scored_spikes) for a, b in pairs], duration, window)


def _subthreshold_error(pairs: Sequence[tuple[Sweep, Sweep]]) -> float | None:
    errors = [
        (model.voltage - data.voltage)[
            data.away_from_spikes(np.append(data.spike_times, model.spike_times), data.time)
        ]
        for data, model in pairs
        if data.voltage is not None and model.voltage is not None
    ]
    errors = np.concatenate([[], *errors])
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else None


def _summary(pairs: Sequence[tuple[Sweep, Sweep]], window: float) -> dict[str, Any]:
    data = [pair[0] for pair in pairs]
    counts = [[len(sweep.scored_spikes) for sweep in side] for side in zip(*pairs, strict=True)]
    seconds = sum(sweep.duration - sweep.score_from for sweep in data) / 1000
    trials = [
        (data[i], data[j]) for group in repeats(data) for i, j in itertools.permutations(group, 2)
    ]
    fired = any(len(a.scored_spikes) for a, _ in trials)
    reliability = _coincidence(trials, window) if fired else None
    coincidence = _coincidence(pairs, window)
    delays = [
        abs(b.scored_spikes[0] - a.scored_spikes[0])
        for a, b in pairs
        if len(a.scored_spikes) and len(b.scored_spikes)
    ]
    return {
        "coincidence": coincidence,
        "reliability": reliability,
        "share_of_reliability": coincidence / reliability
        if reliability and reliability > 0
        else None,
        "reference_rate_hz": sum(counts[0]) / seconds,
        "model_rate_hz": sum(counts[1]) / seconds,
        "rate_error": float(
            np.abs(np.subtract(counts[0], counts[1])).sum() / max(sum(counts[0]), 1)
        ),
        "first_spike_error_ms": float(np.median(delays)) if delays else None,
        "subthreshold_error_mV": _subthreshold_error(pairs),
        "reference_counts": counts[0],
        "model_counts": counts[1],
    }


def compare(data: Sequence[Sweep], model: Sequence[Sweep], window: float) -> dict[str, Any]:
    """Scores pooled over all sweeps, and under `"kinds"` for each kind of stimulus."""
    pairs = list(zip(data, model, strict=True))
    kinds = {
        kind: _summary([pair for pair in pairs if pair[0].kind == kind], window)
        for kind in dict.fromkeys(sweep.kind for sweep in data)
    }
    return {"window_ms": window, **_summary(pairs, window), "kinds": kinds}


def score(model: AbstractNeuron, on: Recording, window: float = 2.0) -> dict[str, Any]:
    """The scores of a free-running model on a recording, with a coincidence `window` in ms."""
    sweeps = on.current_clamp()
    return compare(sweeps, respond(model, sweeps), positive("window", window))
