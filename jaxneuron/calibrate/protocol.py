"""The stimuli given to a reference model, scaled to that cell."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..analysis.excitability import current_scale, resting_state, rheobase
from ..core.errors import InputError, unknown
from ..neurons.base import AbstractNeuron
from .recording import Sweep
from .scores import respond

KINDS = ("steps", "noise", "asynchronous synapses", "synchronous synapses", "paired pulses")
_DT, _SAMPLES = 0.1, 10_000
_Family = Callable[[float, np.random.Generator], Sweep]


@dataclasses.dataclass(frozen=True)
class Protocol:
    """What a reference model is given, in sweeps of 1 s.

    Attributes:
        kinds: Any of steps, noise, asynchronous synapses, synchronous synapses, paired pulses.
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


def _filtered(events: np.ndarray, tau: float) -> np.ndarray:
    from scipy.signal import lfilter

    return np.asarray(lfilter([1.0], [1.0, -math.exp(-_DT / tau)], events))


def _noise(mean: float, size: float, rng: np.random.Generator) -> Sweep:
    tau = 3.0
    unit = _filtered(rng.standard_normal(_SAMPLES), tau) * math.sqrt(-math.expm1(-2 * _DT / tau))
    return Sweep(_DT, mean + size * unit, kind="noise")


def _synaptic(kind: str, rest: float, size: float, rng: np.random.Generator) -> Sweep:
    """Poisson trains through conductances; if synchronous, excitation comes in volleys."""
    rate = np.full(_SAMPLES, 0.3 * _DT)
    if kind.startswith("synchronous"):
        rate = 0.2 * rate + 0.6 * _filtered(rng.poisson(0.04 * _DT, _SAMPLES), 1.0)
    weight = size / 65
    excitation = weight * _filtered(rng.poisson(rate), 3.0)
    inhibition = weight * _filtered(rng.poisson(0.1 * _DT, _SAMPLES), 8.0)
    current = excitation * (rest + 65) + inhibition * (rest - 15)
    return Sweep(_DT, current, conductance=excitation + inhibition, kind=kind)


def volleys(weight: float, tau: float, rng: np.random.Generator) -> Sweep:
    """What a passing wave gives a cell: a few excitatory inputs in a row, of 0.4 to 6 weights."""
    events = np.zeros(_SAMPLES)
    for start in range(100, _SAMPLES, 2000):
        size, gap = np.exp(rng.uniform(np.log([0.4, 0.4]), np.log([6.0, 5.0])))
        events[start + round(gap / _DT) * np.arange(rng.integers(4, 9))] = size * weight
    # They reverse at 0 mV, so they are pure conductance.
    return Sweep(_DT, 0 * events, conductance=_filtered(events, tau), kind="volleys")


def _step(level: float) -> Sweep:
    current = np.zeros(_SAMPLES)
    current[500:8500] = level
    return Sweep(_DT, current, kind="steps")


def _paired_pulses(threshold: float, intervals: np.ndarray, second: float) -> Sweep:
    current = np.zeros(_SAMPLES)
    for start, gap in zip(range(300, _SAMPLES, 1600), np.round(intervals / _DT), strict=False):
        current[start : start + 20] = 1.5 * threshold
        current[start + int(gap) : start + int(gap) + 20] = second * threshold
    return Sweep(_DT, current, kind="paired pulses")


def _sizes_for_rates(
    reference: AbstractNeuron, families: list[_Family], pulse: float, rng: np.random.Generator
) -> list[Callable[[float], float]]:
    """For each family of fluctuating input, the size that adds a given firing rate."""
    sizes = pulse * np.geomspace(0.02, 2.0, 10)
    trials = respond(
        reference, [make(size, rng) for make in families for size in sizes], dt=0.025, throw=False
    )
    rates = np.reshape([len(trial.spike_times) for trial in trials], (len(families), -1))
    added = np.maximum.accumulate(rates - rates[:, :1], axis=1) + 1e-3 * np.arange(len(sizes))
    return [
        lambda rate, row=row: float(np.exp(np.interp(min(rate, 0.8 * row[-1]), row, np.log(sizes))))
        for row in added
    ]


def protocol_stimuli(
    reference: AbstractNeuron, protocol: Protocol, seed: int
) -> tuple[list[Sweep], list[Sweep], list[Sweep]]:
    """Training, validation and test stimuli. They share no level, rate or random draw."""
    try:
        scale = current_scale(reference)
    except InputError:
        raise InputError(
            "The reference never fires under a step of up to 1 uA, so there are no spikes to "
            "calibrate against. Check its parameters."
        ) from None
    pulse = rheobase(reference, length=2.0) or 10 * scale
    rest = float(resting_state(reference)["voltage"])
    rng = np.random.default_rng([seed, 1])
    families: list[_Family] = []
    if "noise" in protocol.kinds:
        families += [partial(_noise, share * scale) for share in (-0.2, 0.3, 0.7, 1.2)]
    families += [partial(_synaptic, kind, rest) for kind in protocol.kinds if "synapses" in kind]
    size_for = _sizes_for_rates(reference, families, pulse, rng) if families else []

    def part(shift: float, count: int) -> list[Sweep]:
        sweeps = []
        if "steps" in protocol.kinds:
            levels = np.array([-0.6, 0.7, 1.1, 1.5, 2.1, 2.9]) * (1 + 0.25 * shift)
            sweeps += [_step(level * scale) for level in levels]
        for make, size in zip(families, size_for, strict=True):
            total = count * protocol.repeats
            rates = np.interp((np.arange(total) + 0.2 + shift) / total, [0, 1], protocol.rates)
            sweeps += [make(size(rate), rng) for rate in rates]
        if "paired pulses" in protocol.kinds:
            intervals = np.geomspace(4, 40, 6) * (1 + 0.4 * shift)
            sweeps += [
                _paired_pulses(pulse, intervals, second + shift / 2) for second in (1.2, 2.2)
            ]
        return sweeps

    return part(0.0, 3), part(0.25, 2), part(0.5, 3)


def answered(reference: AbstractNeuron, *parts: list[Sweep]) -> list[list[Sweep]]:
    """Each list of stimuli with the reference's responses, all run as one batch."""
    responses = iter(respond(reference, [sweep for sweeps in parts for sweep in sweeps]))
    return [[next(responses) for _ in sweeps] for sweeps in parts]
