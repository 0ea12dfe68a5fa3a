"""The spikes that are played onto a reference's dendrites, scaled to that cell.

Input is measured by its level: the mean conductance that the soma would feel of it, in units of the
cell's own input conductance. So one protocol suits any tree, weights and time constants.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..core.types import Samples
from ..recordings.arrivals import Arrivals, BySegment, Events, Tree
from ..recordings.recording import Sweep
from ..recordings.signals import decaying_sum
from ..synapses.compound import CompoundSynapse
from .protocol import DT, Answers, Protocol, Sensitivity, Stimuli

STEADY, FLUCTUATING, SYNCHRONOUS = (
    f"{word} input on the dendrites" for word in ("steady", "fluctuating", "synchronous")
)
CLUSTERED = "input clustered on one branch"
# In ms: long enough for slow adaptation to show, and the same for a trial of a level.
_SWEEP, _TRIAL = 2000, 600
# The training, validation and test parts have this many sweeps of each kind, and of each region.
_COUNTS = {
    STEADY: (14, 4, 4),
    FLUCTUATING: (12, 2, 3),
    SYNCHRONOUS: (12, 3, 3),
    CLUSTERED: (4, 1, 3),
}
_BY_REGION = (3, 1, 3)
# The levels of inhibition at which excitation is tried, from almost none to that of an up state.
_INHIBITIONS = np.array([0.1, 1.0, 5.0])
_ROUNDS = 8
# A kind excites if it depolarises a membrane at this voltage, in mV, which is near threshold.
_NEAR_THRESHOLD = -50.0
# Past this level, or this many spikes per ms, more excitation is a current at the soma instead.
_HIGHEST_LEVEL, _MOST_PER_MS = 40.0, 150.0
# That current is at most this many times what fires the cell, which may never fire steadily.
_MOST_CURRENT = 4.0
# Synapses that lie on fewer segments than this show little of where input usually falls.
_WIDESPREAD = 30
# A sweep's weights are the given ones times a factor within this, and times a scatter of their own.
_WEIGHT_FACTOR, _WEIGHT_SCATTER = 1.5, 0.15


class _Input(NamedTuple):
    """Spikes onto all the excitatory kinds, or onto all the inhibitory ones."""

    excites: bool
    level: Samples
    """For each ms."""
    places: BySegment | None = None
    """If given, spikes fall here by length, as often as they would to give the level anywhere."""
    volleys: float = 0.0
    """If given, spikes come in so many volleys per ms."""
    jitter: float = 0.0


class _Variation(NamedTuple):
    """How a sweep's input departs from what the script gave."""

    as_given: float = 0.5
    """The share of spikes that fall where the script has synapses. The rest fall by length."""
    is_paired: bool = True
    """Whether the kinds of one sign share their spikes, as AMPA and NMDA do."""
    weight_factor: float = 1.0


def _area(synapse: CompoundSynapse) -> float:
    """Return the nS ms that a spike of 1 nS opens near threshold. A current counts as 50 mV do."""
    return sum(
        float(part.area * part.unblocked(_NEAR_THRESHOLD) * max(1, abs(part.reversal) / 100))
        for part in synapse.receptors.values()
    )


def _excites(synapse: CompoundSynapse) -> bool:
    pulls = (
        part.area * part.unblocked(_NEAR_THRESHOLD) * (part.reversal - _NEAR_THRESHOLD)
        for part in synapse.receptors.values()
    )
    return bool(sum(pulls) > 0)


class _Player:
    """Draws sweeps of spikes for one tree."""

    def __init__(self, tree: Tree, cell: Sensitivity) -> None:
        self.tree, self.cell = tree, cell
        synapses = [*tree.synapses.values()]
        self.areas, self.excites = np.array([*map(_area, synapses)]), [*map(_excites, synapses)]
        per_level = self._rates(True, 0.5).sum()
        self.highest = min(_HIGHEST_LEVEL, _MOST_PER_MS / per_level) if per_level else 0.0
        self.strongest = self.highest + _MOST_CURRENT * (self.highest or 1.0)

    def _rates(self, excites: bool, as_given: float, places: BySegment | None = None) -> np.ndarray:
        """Return each terminal's spikes per ms at a level of 1."""
        tree, (kinds, segments, weights, is_given) = self.tree, self.tree.terminals
        usual, placed = np.zeros((2, len(kinds)))
        for kind in (k for k, own in enumerate(self.excites) if own == excites):
            own = (kinds == kind) & (weights > 0)
            given, sharing = own & is_given, np.bincount(segments, own).clip(1)[segments]
            by_length = own * tree.lengths[segments] / sharing
            share = as_given * min(1.0, len(np.unique(segments[given])) / _WIDESPREAD)
            usual += share * given + (1 - share) * given.sum() * by_length / by_length.sum()
            if places is not None and (there := by_length * places[segments]).any():
                placed += given.sum() * there / there.sum()
        level = usual @ (weights * self.areas[kinds] * tree.transfers[segments])
        return (usual if places is None else placed) / (level or 1.0)

    def _spikes(
        self, given: _Input, variation: _Variation, rng: np.random.Generator
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Return the times and terminals of each kind's spikes."""
        kinds, segments = self.tree.terminals[:2]
        rates = self._rates(given.excites, variation.as_given, given.places)
        rates /= variation.weight_factor
        totals, found = np.bincount(kinds, rates), []
        wanted = np.minimum(given.level * totals.max(), _MOST_PER_MS)
        seed, volleys = rng.integers(2**32), rng.poisson(given.volleys, len(wanted))
        for kind in np.flatnonzero(totals):
            # With the same random numbers, two kinds get the same spikes on the same segments.
            own = np.random.default_rng([int(seed), 0 if variation.is_paired else int(kind)])
            counts = own.poisson(wanted * volleys / given.volleys if given.volleys else wanted)
            within = own.random(len(wanted)).repeat(counts) if given.volleys else 0.0
            times = np.arange(len(wanted)).repeat(counts) + within
            times += own.random(len(times)) * (given.jitter if given.volleys else 1.0)
            where, is_kept = own.random((2, len(times)))
            share = totals[kind] / totals.max()
            is_kept = is_kept < share * (1.0 if variation.is_paired else rng.uniform(0.6, 1.0))
            terminals = np.flatnonzero((kinds == kind) & (rates > 0))
            terminals = terminals[np.argsort(segments[terminals], kind="stable")]
            chosen = np.searchsorted(np.cumsum(rates[terminals])[:-1], where * totals[kind])
            found.append((times[is_kept], terminals[chosen[is_kept]]))
        return found

    def sweep(
        self, kind: str, inputs: Sequence[_Input], variation: _Variation, rng: np.random.Generator
    ) -> Sweep:
        duration, current, spikes = len(inputs[0].level), 0.0, [(np.zeros(0), np.zeros(0, int))]
        for given in inputs:
            if given.excites:
                # A cell whose synapses cannot fire it must still be seen to fire.
                most = self.highest
                if given.places is None:
                    current += self.cell.step * np.maximum(given.level - most, 0) / (most or 1.0)
                given = given._replace(level=np.minimum(given.level, most))
            spikes += self._spikes(given, variation, rng)
        times, terminals = map(np.concatenate, zip(*spikes, strict=True))
        order = np.argsort(times, kind="stable")[: np.sum(times < duration)]
        weights = self.tree.terminals.weights * variation.weight_factor
        weights = weights * np.exp(_WEIGHT_SCATTER * rng.standard_normal(len(weights)))
        events = Events(times[order], terminals[order], weights[terminals[order]])
        current = np.repeat(current + np.zeros(duration), round(1 / DT))
        return Sweep(DT, current, kind=kind, arrivals=Arrivals(self.tree, events))


class _Response(NamedTuple):
    """The rates in Hz that steady excitation gave, with a row for each of the `_INHIBITIONS`."""

    levels: np.ndarray
    rates: np.ndarray

    @classmethod
    def of(
        cls, player: _Player, answers: Answers, middle: float, rng: np.random.Generator
    ) -> "_Response":
        """Double the excitation until the cell passes the `middle` rate, and then bisect."""
        on, level = np.ones(_TRIAL), 0.1 * (1 + _INHIBITIONS)
        low, high, tried, rates = 0 * level, np.inf * level, [], []
        for _ in range(_ROUNDS):
            pairs = zip(level, _INHIBITIONS, strict=True)
            inputs = [[_Input(True, e * on), _Input(False, i * on)] for e, i in pairs]
            found = answers([player.sweep(STEADY, own, _Variation(), rng) for own in inputs])
            rate = np.array([len(sweep.spike_times) for sweep in found]) * 1000 / _TRIAL
            tried, rates = [*tried, level], [*rates, rate]
            low, high = np.where(rate < middle, (level, high), (low, level))
            level = np.where(low == 0, high / 3, 3 * low)
            level = np.where((low > 0) & (high < np.inf), np.sqrt(low * high.clip(0, 1e30)), level)
            level = np.minimum(level, player.strongest)
        order = np.argsort(tried, axis=0)
        return cls(*(np.take_along_axis(np.array(x), order, axis=0).T for x in (tried, rates)))

    def level_for(self, rate: float, inhibition: float) -> float:
        rising = np.maximum.accumulate(self.rates, axis=1) + 1e-3 * np.arange(_ROUNDS)
        levels = [np.interp(rate, *row) for row in zip(rising, self.levels, strict=True)]
        return float(np.interp(inhibition, _INHIBITIONS, levels))


def _fluctuation(size: float, tau: float, rng: np.random.Generator) -> Samples:
    """Return a positive factor for each ms, with a mean of 1."""
    unit = decaying_sum(rng.standard_normal(_SWEEP), tau, 1.0) * math.sqrt(-math.expm1(-2 / tau))
    return np.exp(size * unit - size**2 / 2)


def _log_uniform(low: float, high: float, rng: np.random.Generator) -> float:
    return low * (high / low) ** rng.random()


@dataclasses.dataclass
class _Designer:
    player: _Player
    response: _Response
    rates: tuple[float, float]
    rng: np.random.Generator

    def _steady(self, level: float, inhibition: float) -> list[_Input]:
        on = np.ones(_SWEEP)
        return [_Input(True, level * on), _Input(False, inhibition * on)]

    def _fluctuating(self, level: float, inhibition: float) -> list[_Input]:
        size, tau = self.rng.uniform(0.15, 0.6), _log_uniform(4.0, 150.0, self.rng)
        excitation, own = (_fluctuation(size, tau, self.rng) for _ in range(2))
        # Inhibition may follow excitation, or go its own way.
        follows = excitation if self.rng.random() < 0.4 else own
        return [
            _Input(True, (1 - size / 3) * level * excitation),
            _Input(False, inhibition * follows),
        ]

    def _synchronous(self, level: float, inhibition: float) -> list[_Input]:
        share, volleys = min(self.rng.uniform(0.3, 1.3), 1), _log_uniform(0.04, 0.3, self.rng)
        both, jitter = self._steady((1 - share / 4) * level, inhibition), self.rng.choice([0, 0, 3])
        return [
            *(own._replace(level=(1 - share) * own.level) for own in both),
            *(
                own._replace(level=share * own.level, volleys=volleys, jitter=jitter)
                for own in both
            ),
        ]

    def _local(
        self, level: float, inhibition: float, places: BySegment, is_alone: bool
    ) -> list[_Input]:
        """Return bouts of input on a part of the tree, alone or on top of input everywhere."""
        lengths = self.player.tree.synaptic_lengths
        # A small part gets less in all, but far more for its length.
        local = level * math.sqrt(lengths @ places / lengths.sum())
        bouts = [_fluctuation(0.8, _log_uniform(15, 100, self.rng), self.rng) for _ in range(2)]
        return [
            *self._steady(0.7 * level * (not is_alone), inhibition * (not is_alone)),
            _Input(True, 0.6 * local * bouts[0], places),
            _Input(False, 0.3 * inhibition * local / level * bouts[1], places),
        ]

    def _branch(self) -> BySegment:
        tree = self.player.tree
        lengths = np.bincount(tree.section_numbers, tree.synaptic_lengths)
        return tree.section_numbers == self.rng.choice(len(lengths), p=lengths / lengths.sum())

    def sweeps(self, kind: str, count: int, region: BySegment | None = None) -> list[Sweep]:
        """Return sweeps that cover the ranges of rate and of inhibition evenly."""
        rng, sweeps = self.rng, []
        for number, place in enumerate(rng.permutation(count)):
            rate = np.interp((number + rng.random()) / count, [0, 1], self.rates)
            inhibition = _INHIBITIONS[-1] * ((place + rng.random()) / count) ** 2
            level = self.response.level_for(float(rate), inhibition)
            if kind == CLUSTERED or region is not None:
                places = self._branch() if region is None else region
                inputs = self._local(level, inhibition, places, count > 1 and number % 3 == 0)
            else:
                designs = {STEADY: self._steady, FLUCTUATING: self._fluctuating}
                inputs = designs.get(kind, self._synchronous)(level, inhibition)
            factor = _WEIGHT_FACTOR ** rng.uniform(-1, 1)
            variation = _Variation(rng.choice([0.0, 0.5, 1.0]), rng.random() < 0.7, factor)
            sweeps.append(self.player.sweep(kind, inputs, variation, rng))
        return sweeps


def region_kind(region: str) -> str:
    return f"input on the region {region}"


def dendritic_stimuli(
    tree: Tree, cell: Sensitivity, answers: Answers, protocol: Protocol, seed: int
) -> Stimuli:
    """Return sweeps of spikes onto the tree. The three parts share no random draw."""
    rng, player = np.random.default_rng([seed, 2]), _Player(tree, cell)
    # Input on the dendrites also starts from rates as low as a cortical cell's usual one.
    rates = protocol.rates[0] / 5, 0.7 * protocol.rates[1]
    designer = _Designer(
        player, _Response.of(player, answers, float(np.mean(rates)), rng), rates, rng
    )

    def part(number: int) -> list[Sweep]:
        sweeps = []
        for kind, counts in _COUNTS.items():
            sweeps += designer.sweeps(kind, counts[number] * protocol.repeats)
        for name, region in tree.regions.items():
            count = _BY_REGION[number] * protocol.repeats
            sweeps += designer.sweeps(region_kind(name), count, region)
        return sweeps

    return Stimuli(*map(part, range(3)))
