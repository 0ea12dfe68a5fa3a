"""The stimuli given to a reference model, scaled to that cell."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError, unknown
from ..core.filters import decaying_sum
from ..core.types import Samples
from ..recordings.recording import Sweep

STRONG = "strong synapses"
KINDS = ("steps", "noise", "asynchronous synapses", "synchronous synapses", "paired pulses", STRONG)
DT, PULSE_WIDTH = 0.1, 2.0
DRIVING_FORCE = 65.0
"""In mV: excitation reverses this far above rest, so 1 nS of it gives this many pA."""
_SAMPLES = 10_000
# Steps last from 50 to 850 ms. Levels and noise means are multiples of the onset of firing, from
# hyperpolarising to well above it.
_STEP, _STEP_LEVELS, _NOISE_MEANS = (
    slice(500, 8500),
    (-0.6, 0.7, 1.1, 1.5, 2.1, 2.9),
    (-0.2, 0.3, 0.7, 1.2),
)
# In ms: fast noise, and the decay of AMPA-like and GABA-like input, which reverses below rest.
_NOISE_TAU, _EXCITATION_TAU, _INHIBITION_TAU, _BELOW_REST = 3.0, 3.0, 8.0, 15.0
# Arrivals per ms. Synchronous input keeps a fraction of the steady rate, and adds volleys of 1 ms.
_EXCITATION_RATE, _INHIBITION_RATE = 0.3, 0.1
_STEADY_FRACTION, _VOLLEY_RATE, _VOLLEY_PEAK, _VOLLEY_TAU = 0.2, 0.04, 0.6, 1.0
# Strong input has this many times the arrivals, and drives the cell to the rates (Hz) that a
# network's cells reach in a burst or an up state. Training spans them; the others lie between.
_STRONG_FACTOR, _STRONG_RATES = 8, ((45, 70, 95, 125), (52, 115), (58, 80, 105))
# Pairs start at these samples, far enough apart to recover. Sizes are multiples of threshold, and
# the intervals (ms) span the relative refractory period.
_PAIRS, _FIRST_PULSE, _SECOND_PULSES, _INTERVALS = (
    range(300, _SAMPLES, 1600),
    1.5,
    (1.2, 2.2),
    (4, 40),
)
# Fluctuating input is tried between these multiples of the pulse threshold, and is never asked for
# more than this fraction of the highest rate that those give.
_TRIAL_SIZES, _MOST_OF_TOP_RATE = (0.02, 2.0), 0.8

# Untried, noise spans these shares of its largest size.
_BLIND_SIZES = (0.25, 1.0)

_Family = Callable[[float, np.random.Generator], Sweep]
SpikeCounts = Callable[[Sequence[Sweep]], list[int]]


class Sensitivity(NamedTuple):
    """What the stimuli are scaled to."""

    step: float
    """The onset of firing under a long step, in pA."""
    pulse: float
    """The threshold for a pulse of `PULSE_WIDTH` ms."""
    rest: float


class Trials(NamedTuple):
    """At how many sizes each family of fluctuating input is tried, and for how many ms."""

    sizes: int
    duration: float


class Stimuli(NamedTuple):
    """They share no level, rate or random draw."""

    training: list[Sweep]
    validation: list[Sweep]
    test: list[Sweep]


@dataclasses.dataclass(frozen=True)
class Protocol:
    """What a reference model is given, in sweeps of 1 s.

    Attributes:
        kinds: Any of steps, noise, asynchronous synapses, synchronous synapses, paired pulses,
            and strong synapses, which drive the cell at 45 to 125 Hz whatever `rates` says.
        repeats: Multiplies the amount of noise and synaptic input.
        rates: The range of firing rates, in Hz, that fluctuating input is scaled to add.
    """

    kinds: Sequence[str] = KINDS
    repeats: int = 1
    rates: tuple[float, float] = (10.0, 35.0)

    def __post_init__(self) -> None:
        for kind in self.kinds:
            if kind not in KINDS:
                raise unknown("kind of stimulus", kind, KINDS)
        if not self.kinds or self.repeats < 1:
            raise InputError("A protocol needs at least one kind of stimulus and one repeat.")


def filtered(events: Samples, tau: float) -> Samples:
    return decaying_sum(events, tau, DT)


def _noise(mean: float, size: float, rng: np.random.Generator) -> Sweep:
    to_unit_variance = math.sqrt(-math.expm1(-2 * DT / _NOISE_TAU))
    unit = filtered(rng.standard_normal(_SAMPLES), _NOISE_TAU) * to_unit_variance
    return Sweep(DT, mean + size * unit, kind="noise")


def _synaptic(kind: str, rest: float, size: float, rng: np.random.Generator) -> Sweep:
    """Poisson trains through conductances; if synchronous, excitation comes in volleys."""
    step = DT * (_STRONG_FACTOR if kind == STRONG else 1)
    rate = np.full(_SAMPLES, _EXCITATION_RATE * step)
    if kind.startswith("synchronous"):
        volleys = filtered(rng.poisson(_VOLLEY_RATE * DT, _SAMPLES), _VOLLEY_TAU)
        rate = _STEADY_FRACTION * rate + _VOLLEY_PEAK * volleys
    weight = size / DRIVING_FORCE
    excitation = weight * filtered(rng.poisson(rate), _EXCITATION_TAU)
    inhibition = weight * filtered(rng.poisson(_INHIBITION_RATE * step, _SAMPLES), _INHIBITION_TAU)
    current = excitation * (rest + DRIVING_FORCE) + inhibition * (rest - _BELOW_REST)
    return Sweep(DT, current, conductance=excitation + inhibition, kind=kind)


def _step(level: float) -> Sweep:
    current = np.zeros(_SAMPLES)
    current[_STEP] = level
    return Sweep(DT, current, kind="steps")


def _paired_pulses(threshold: float, intervals: np.ndarray, second: float) -> Sweep:
    current, width = np.zeros(_SAMPLES), round(PULSE_WIDTH / DT)
    for start, gap in zip(_PAIRS, np.round(intervals / DT).astype(int), strict=False):
        current[start : start + width] = _FIRST_PULSE * threshold
        current[start + gap : start + gap + width] = second * threshold
    return Sweep(DT, current, kind="paired pulses")


class _Response(NamedTuple):
    sizes: np.ndarray
    rates: np.ndarray

    def size_adding(self, rate: float) -> float:
        added = self.rates - self.rates[0]
        wanted = min(rate, _MOST_OF_TOP_RATE * added[-1])
        return float(np.exp(np.interp(wanted, added, np.log(self.sizes))))

    def size_giving(self, rate: float) -> float:
        """A cell that cannot reach the highest rates is spread over those that it can."""
        reach = min(1.0, _MOST_OF_TOP_RATE * self.rates[-1] / np.max(_STRONG_RATES[0]))
        return self.size_adding(rate * reach - self.rates[0])


def _responses(
    spike_counts: SpikeCounts,
    families: list[_Family],
    pulse: float,
    trials: Trials,
    rng: np.random.Generator,
) -> list[_Response]:
    """How each family of fluctuating input makes the cell fire."""
    sizes = pulse * np.geomspace(*_TRIAL_SIZES, trials.sizes)
    tried = [make(size, rng).between(0.0, trials.duration) for make in families for size in sizes]
    counts = np.array(spike_counts(tried)) * 1000 / trials.duration
    # Interpolation needs rates that rise strictly.
    rates = np.maximum.accumulate(np.reshape(counts, (len(families), -1)), axis=1)
    return [_Response(sizes, row + 1e-3 * np.arange(len(sizes))) for row in rates]


def protocol_stimuli(
    cell: Sensitivity, spike_counts: SpikeCounts, trials: Trials, protocol: Protocol, seed: int
) -> Stimuli:
    rng = np.random.default_rng([seed, 1])
    families: list[_Family] = []
    if "noise" in protocol.kinds:
        families += [partial(_noise, fraction * cell.step) for fraction in _NOISE_MEANS]
    synaptic = sorted((k for k in protocol.kinds if "synapses" in k), key=lambda k: k == STRONG)
    families += [partial(_synaptic, kind, cell.rest) for kind in synaptic]
    responses = _responses(spike_counts, families, cell.pulse, trials, rng) if families else []
    strong = (families.pop(), responses.pop()) if STRONG in synaptic else None

    def part(shift: float, count: int, high_rates: Sequence[float]) -> list[Sweep]:
        """Each part moves every level, rate and interval by its own `shift` of their spacing."""
        sweeps = []
        if "steps" in protocol.kinds:
            sweeps += [_step(level * (1 + 0.25 * shift) * cell.step) for level in _STEP_LEVELS]
        for make, response in zip(families, responses, strict=True):
            total = count * protocol.repeats
            rates = np.interp((np.arange(total) + 0.2 + shift) / total, [0, 1], protocol.rates)
            sweeps += [make(response.size_adding(rate), rng) for rate in rates]
        if strong is not None:
            make, response = strong
            rates = np.repeat(high_rates, protocol.repeats)
            sweeps += [make(response.size_giving(rate), rng) for rate in rates]
        if "paired pulses" in protocol.kinds:
            intervals = np.geomspace(*_INTERVALS, 6) * (1 + 0.4 * shift)
            sweeps += [
                _paired_pulses(cell.pulse, intervals, second + shift / 2)
                for second in _SECOND_PULSES
            ]
        return sweeps

    return Stimuli(*map(part, (0.0, 0.25, 0.5), (3, 2, 3), _STRONG_RATES))


def blind_stimuli(rheobase: float, noise: float, seed: int) -> Stimuli:
    """Steps and noise for a cell that cannot be tried first, with a spread up to `noise` pA."""
    rng = np.random.default_rng([seed, 1])

    def part(shift: float, sizes: Sequence[float]) -> list[Sweep]:
        steps = [_step(level * (1 + 0.25 * shift) * rheobase) for level in _STEP_LEVELS]
        return steps + [
            _noise(mean * rheobase, x * noise, rng) for mean in _NOISE_MEANS for x in sizes
        ]

    return Stimuli(
        part(0.0, np.geomspace(*_BLIND_SIZES, 6).tolist()),
        [],
        part(0.5, np.geomspace(*_BLIND_SIZES, 5)[1:-1].tolist()),
    )
