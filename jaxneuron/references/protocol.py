"""The stimuli given to a reference model, scaled to that cell."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..core.checks import positive
from ..core.errors import InputError, unknown
from ..core.types import Samples
from ..recordings.recording import Sweep
from ..recordings.signals import decaying_sum
from ..recordings.stimulus import INHIBITION, LIMIT_KINDS, OVERDRIVE

STRONG, INHIBITED = "strong synapses", "inhibited firing"
KINDS = (
    "steps",
    "noise",
    "asynchronous synapses",
    "synchronous synapses",
    "paired pulses",
    STRONG,
    INHIBITED,
    *LIMIT_KINDS,
)
CURRENT_KINDS = ("steps", "noise", "paired pulses", OVERDRIVE[0])
"""The kinds that need no conductance."""
DT, PULSE_WIDTH = 0.1, 2.0
_SAMPLES = 10_000
# Steps last from 50 to 850 ms. Levels and noise means are multiples of the onset of firing, from
# hyperpolarising to well above it.
_STEP, _STEP_LEVELS, _NOISE_MEANS = (
    slice(500, 8500),
    (-0.6, 0.7, 1.1, 1.5, 2.1, 2.9),
    (-0.2, 0.3, 0.7, 1.2),
)
# In ms: the time constant of the noise.
_NOISE_TAU = 3.0
# In mV. A conductance is sized as if its driving force were never less than this.
_LEAST_FORCE = 20.0
# Arrivals per ms. Synchronous input keeps a fraction of the steady rate, and adds volleys of 1 ms.
_EXCITATION_RATE, _INHIBITION_RATE = 0.3, 0.1
_STEADY_FRACTION, _VOLLEY_RATE, _VOLLEY_PEAK, _VOLLEY_TAU = 0.2, 0.04, 0.6, 1.0
# The training, validation and test parts move each level by these fractions of their spacing.
_SHIFTS = (0.0, 0.25, 0.5)
# Strong input has this many times the arrivals.
_STRONG_FACTOR = 8
# Training, validation and test sweeps lie at these fractions of a range of high rates.
_PLACES = ((0.0, 0.3, 0.65, 1.0), (0.1, 0.85), (0.15, 0.45, 0.75))
# Volleys of inhibition arrive at this rate per ms during a steady current, and take away about this
# fraction of its charge. Each shifts the next spike by the cell's phase response.
_INHIBITING_RATE, _INHIBITED_FRACTION = 0.03, 0.4
# Pure inhibition climbs through these multiples of the conductance of a threshold pulse. It never
# falls, which could fire a cell by rebound.
_INHIBITION_LEVELS = (0.5, 2.0, 8.0, 32.0, 128.0)
# Overdrive is a step over these samples. Block is sought at these multiples of the pulse threshold,
# and as many between the two that hold it. A cell that has none is driven up to this many Hz.
_OVERDRIVE_STEP, _LADDER, _FASTEST = slice(200, 1500), np.geomspace(0.5, 128, 8), 700.0
# Training, validation and test steps are these multiples of the drive at which block sets in.
_OF_BLOCK = ((0.1, 0.4, 0.87, 1.13, 2.0), (0.25, 1.6), (0.15, 0.3, 0.6, 1.4, 2.8))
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
Answers = Callable[[Sequence[Sweep]], list[Sweep]]
"""Plays stimuli to the reference, accurately enough to count its spikes."""


class Sensitivity(NamedTuple):
    """What the stimuli are scaled to."""

    step: float
    """The onset of firing under a long step, in pA."""
    pulse: float
    """The threshold for a pulse of `PULSE_WIDTH` ms."""
    rest: float


class Trials(NamedTuple):
    """The number of sizes at which each family of fluctuating input is tried, and their ms."""

    sizes: int
    duration: float


class Stimuli(NamedTuple):
    """The three parts of a protocol, which share no level, rate or random draw."""

    training: list[Sweep]
    validation: list[Sweep]
    test: list[Sweep]


@dataclasses.dataclass(frozen=True)
class Protocol:
    """What a reference model is given, mostly in sweeps of 1 s.

    Attributes:
        kinds: Any of steps, noise, paired pulses, asynchronous synapses, synchronous synapses,
            strong synapses, inhibited firing (volleys of inhibition during a steady current), pure
            inhibition, and overdrive and synaptic overdrive (steps of current or of excitation, up
            to and past depolarisation block).
        repeats: Multiplies the amount of noise and synaptic input.
        rates: The range of firing rates, in Hz, that fluctuating input is scaled to add.
        strong_rates: The range, in Hz, to which strong synapses drive the cell, as in a burst or an
            up state. Inhibited firing is at half of these.
        excitatory_reversal: In mV.
        excitatory_rise: The time constant in ms with which the conductance rises; 0 for a jump.
        excitatory_decay: The time constant in ms with which it decays.
        inhibitory_reversal: In mV.
        inhibitory_rise: In ms, as for excitation.
        inhibitory_decay: In ms, as for excitation.
    """

    kinds: Sequence[str] = KINDS
    repeats: int = 1
    rates: tuple[float, float] = (10.0, 35.0)
    strong_rates: tuple[float, float] = (45.0, 125.0)
    excitatory_reversal: float = 0.0
    excitatory_rise: float = 0.0
    excitatory_decay: float = 3.0
    inhibitory_reversal: float = -80.0
    inhibitory_rise: float = 0.0
    inhibitory_decay: float = 8.0

    def __post_init__(self) -> None:
        for kind in self.kinds:
            if kind not in KINDS:
                raise unknown("kind of stimulus", kind, KINDS)
        if set(self.kinds) <= set(LIMIT_KINDS) or self.repeats < 1:
            raise InputError(
                "A protocol needs at least one repeat, and one kind of stimulus besides pure "
                "inhibition and overdrive."
            )
        for name, ends in (("rates", self.rates), ("strong_rates", self.strong_rates)):
            if len(ends) != 2 or not 0 <= ends[0] <= ends[1] < math.inf or not ends[1]:
                raise InputError(f"{name} takes a lowest and a highest rate in Hz, not {ends}.")
        for name, synapse in (("excitatory", self._excitation), ("inhibitory", self._inhibition)):
            if not 0 <= synapse.rise < positive(f"{name}_decay", synapse.decay):
                raise InputError(f"{name}_rise must be at least 0, and shorter than the decay.")
        if not -math.inf < self.inhibitory_reversal < self.excitatory_reversal < math.inf:
            raise InputError("Inhibition must reverse below excitation, and both at a number.")

    @property
    def _excitation(self) -> _Synapse:
        return _Synapse(self.excitatory_reversal, self.excitatory_rise, self.excitatory_decay)

    @property
    def _inhibition(self) -> _Synapse:
        return _Synapse(self.inhibitory_reversal, self.inhibitory_rise, self.inhibitory_decay)


class _Synapse(NamedTuple):
    reversal: float
    rise: float
    decay: float

    def conductance(self, arrivals: Samples) -> Samples:
        """Return the response to so many spikes a sample. Its area does not depend on `rise`."""
        decaying = decaying_sum(arrivals, self.decay, DT)
        if not self.rise:
            return decaying
        return -math.expm1(-DT / self.rise) * decaying_sum(decaying, self.rise, DT)

    def __str__(self) -> str:
        rise = f"rose in {self.rise:g} ms and " if self.rise else ""
        return f"{rise}decayed in {self.decay:g} ms and reversed at {self.reversal:g} mV"


def described(protocol: Protocol, site: str) -> list[str]:
    """Return what a verdict must say of the protocol's synapses, which acted at `site`."""
    if set(protocol.kinds) <= set(CURRENT_KINDS):
        return []
    return [
        f"All synapses acted {site}. Excitation {protocol._excitation}, and inhibition "
        f"{protocol._inhibition}."
    ]


def filtered(events: Samples, tau: float) -> Samples:
    return decaying_sum(events, tau, DT)


def _noise(mean: float, size: float, rng: np.random.Generator) -> Sweep:
    to_unit_variance = math.sqrt(-math.expm1(-2 * DT / _NOISE_TAU))
    unit = filtered(rng.standard_normal(_SAMPLES), _NOISE_TAU) * to_unit_variance
    return Sweep(DT, mean + size * unit, kind="noise")


def _through(kind: str, current: float, *opened: tuple[_Synapse, Samples]) -> Sweep:
    """Return the sweep of a steady current, and of each synapse at its conductance."""
    towards = np.sum([synapse.reversal * conductance for synapse, conductance in opened], axis=0)
    total = np.sum([conductance for _, conductance in opened], axis=0)
    return Sweep(DT, current + towards, conductance=total, kind=kind)


def _driving_force(protocol: Protocol, cell: Sensitivity) -> float:
    """Return the pA that 1 nS of excitation gives the cell at rest."""
    return max(protocol.excitatory_reversal - cell.rest, _LEAST_FORCE)


def _synaptic(
    kind: str, protocol: Protocol, cell: Sensitivity, size: float, rng: np.random.Generator
) -> Sweep:
    """Return Poisson trains through conductances; if synchronous, excitation comes in volleys."""
    step = DT * (_STRONG_FACTOR if kind == STRONG else 1)
    rate = np.full(_SAMPLES, _EXCITATION_RATE * step)
    if kind.startswith("synchronous"):
        volleys = filtered(rng.poisson(_VOLLEY_RATE * DT, _SAMPLES), _VOLLEY_TAU)
        rate = _STEADY_FRACTION * rate + _VOLLEY_PEAK * volleys
    weight = size / _driving_force(protocol, cell)
    arrivals = rng.poisson(rate), rng.poisson(_INHIBITION_RATE * step, _SAMPLES)
    synapses = zip((protocol._excitation, protocol._inhibition), arrivals, strict=True)
    return _through(kind, 0.0, *((s, weight * s.conductance(own)) for s, own in synapses))


def _inhibited(synapse: _Synapse, current: float, rng: np.random.Generator) -> Sweep:
    weight = _INHIBITED_FRACTION * current / (_INHIBITING_RATE * synapse.decay * _LEAST_FORCE)
    volleys = rng.poisson(_INHIBITING_RATE * DT, _SAMPLES)
    return _through(INHIBITED, current, (synapse, weight * synapse.conductance(volleys)))


def _pure_inhibition(synapse: _Synapse, unit: float) -> Sweep:
    levels = np.repeat(_INHIBITION_LEVELS, _SAMPLES // len(_INHIBITION_LEVELS))
    return _through(INHIBITION, 0.0, (synapse, unit * levels))


def _overdrive(kind: str, protocol: Protocol, cell: Sensitivity, size: float) -> Sweep:
    """Return a step of `size` pA, or of the excitation that gives so many at rest."""
    step = np.zeros(_OVERDRIVE_STEP.stop)
    step[_OVERDRIVE_STEP] = size
    sweep = Sweep(DT, step, kind=kind)
    if kind not in CURRENT_KINDS:
        sweep = _through(kind, 0.0, (protocol._excitation, step / _driving_force(protocol, cell)))
    # A cell rings for a while as it enters block, so only the second half is scored.
    return dataclasses.replace(sweep, score_from=sweep.duration / 2)


def strength(sweep: Sweep) -> float:
    """Return the size of a step of overdrive: its nS, or without a conductance its pA."""
    return float((sweep.current if sweep.conductance is None else sweep.conductance)[-1])


def _overdriven(
    answers: Answers, step: Callable[[float], Sweep], pulse: float
) -> list[list[Sweep]]:
    """Return each part's steps: around the onset of block, or else up to the fastest firing."""

    def last_firing(sizes: np.ndarray) -> tuple[int, bool]:
        """Return the last size of the first run that fires, and whether block follows it."""
        found = answers([step(size) for size in sizes])
        rates = [
            1000 * len(sweep.scored_spikes) / sweep.scored_duration
            for sweep in itertools.takewhile(lambda sweep: sweep.is_finite, found)
        ]
        for k, (rate, following) in enumerate(itertools.pairwise(rates)):
            if following > _FASTEST or (rate and not following):
                return k, not following
        return max(len(rates) - 1, 0), False

    sizes = pulse * _LADDER
    last, is_blocked = last_firing(sizes)
    onset = sizes[last] / np.max(_OF_BLOCK[0])
    if is_blocked or last + 1 < len(sizes):
        sizes = np.geomspace(sizes[last], sizes[last + 1], len(_LADDER))
        last, is_blocked = last_firing(sizes)
        onset = np.mean(sizes[last : last + 2]) / (1 if is_blocked else np.max(_OF_BLOCK[0]))
    return [[step(float(multiple * onset)) for multiple in part] for part in _OF_BLOCK]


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

    def size_giving(self, rate: float, highest: float) -> float:
        """Return the size for this rate, scaled down if the cell cannot reach `highest`."""
        reach = min(1.0, _MOST_OF_TOP_RATE * self.rates[-1] / highest)
        return self.size_adding(rate * reach - self.rates[0])


def _responses(
    answers: Answers,
    families: Sequence[_Family],
    pulse: float,
    trials: Trials,
    rng: np.random.Generator,
) -> list[_Response]:
    """Return how each family of fluctuating input makes the cell fire."""
    sizes = pulse * np.geomspace(*_TRIAL_SIZES, trials.sizes)
    tried = [make(size, rng).between(0.0, trials.duration) for make in families for size in sizes]
    counts = np.array([len(sweep.spike_times) for sweep in answers(tried)]) * 1000 / trials.duration
    # Interpolation needs rates that rise strictly.
    rates = np.maximum.accumulate(np.reshape(counts, (len(families), -1)), axis=1)
    return [_Response(sizes, row + 1e-3 * np.arange(len(sizes))) for row in rates]


def usual_stimuli(
    cell: Sensitivity, answers: Answers, trials: Trials, protocol: Protocol, seed: int
) -> Stimuli:
    """Return the protocol's stimuli, other than those that seek the cell's limits."""
    rng = np.random.default_rng([seed, 1])
    # Each family comes with its range of rates, unless that is `protocol.rates`.
    families: list[tuple[_Family, np.ndarray | None]] = []
    if "noise" in protocol.kinds:
        families += [(partial(_noise, fraction * cell.step), None) for fraction in _NOISE_MEANS]
    high = np.array(protocol.strong_rates)
    for kind in (kind for kind in KINDS if kind in protocol.kinds):
        if kind.endswith("synapses"):
            make = partial(_synaptic, kind, protocol, cell)
            families.append((make, high if kind == STRONG else None))
        elif kind == INHIBITED:
            families.append((partial(_inhibited, protocol._inhibition), high / 2))
    makers = [make for make, _ in families]
    responses = _responses(answers, makers, cell.pulse, trials, rng) if families else []

    def part(shift: float, count: int, places: Sequence[float]) -> list[Sweep]:
        """Each part moves every level, rate and interval by its own `shift` of their spacing."""
        sweeps, total = [], count * protocol.repeats
        if "steps" in protocol.kinds:
            sweeps += [_step(level * (1 + 0.25 * shift) * cell.step) for level in _STEP_LEVELS]
        for (make, ends), response in zip(families, responses, strict=True):
            if ends is None:
                rates = np.interp((np.arange(total) + 0.2 + shift) / total, [0, 1], protocol.rates)
                sizes = map(response.size_adding, rates)
            else:
                rates = np.interp(np.repeat(places, protocol.repeats), [0, 1], ends)
                sizes = [response.size_giving(rate, ends[1]) for rate in rates]
            sweeps += [make(size, rng) for size in sizes]
        if "paired pulses" in protocol.kinds:
            intervals = np.geomspace(*_INTERVALS, 6) * (1 + 0.4 * shift)
            sweeps += [
                _paired_pulses(cell.pulse, intervals, second + shift / 2)
                for second in _SECOND_PULSES
            ]
        return sweeps

    return Stimuli(*map(part, _SHIFTS, (3, 2, 3), _PLACES))


def limit_stimuli(cell: Sensitivity, answers: Answers, protocol: Protocol, kind: str) -> Stimuli:
    """Return the stimuli of one of the kinds that seek the cell's limits."""
    if kind == INHIBITION:
        unit = cell.pulse / _driving_force(protocol, cell)
        return Stimuli(*([_pure_inhibition(protocol._inhibition, (1 + x) * unit)] for x in _SHIFTS))
    return Stimuli(*_overdriven(answers, partial(_overdrive, kind, protocol, cell), cell.pulse))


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
