"""The verdict on a copy, given spike trains whose truth is known."""

import numpy as np
import pytest
from helpers import approx

from jaxneuron.network import Spikes
from jaxneuron.reduction import measures, verdict
from jaxneuron.reduction.description import Events, Played

SIZE, DURATION = 100, 2000.0


def spikes_of(cells, times):
    order = np.argsort(times)
    return Spikes(cells[order], times[order], np.asarray(len(times)), SIZE, DURATION)


def poisson(rng, rate=10.0, hertz=40.0, depth=0.9, slope=0.0, order=1):
    """Cells of unequal rates, which share a rhythm and may speed up."""
    times = np.arange(0.0, DURATION, 0.5)
    shape = (1 + depth * np.sin(2 * np.pi * hertz * times / 1000)) * (
        1 + slope * (2 * times / DURATION - 1)
    )
    chances = np.outer(np.linspace(0.2, 1.8, SIZE)[::order], shape) * rate * 0.5 / 1000
    cells, steps = np.nonzero(rng.random(chances.shape) < chances)
    return spikes_of(cells, times[steps])


def judged(seed, original=None, stronger=1.4, **changes):
    rng, original = np.random.default_rng(seed), original or {}

    def side(factors, **given):
        rate = given.pop("rate", 10.0)
        return {
            drive: [poisson(rng, rate * factor, **given) for _ in range(3)]
            for drive, factor in zip((1.0, 0.7, 1.4), factors, strict=True)
        }

    runs = verdict.Runs(side((1, 0.7, 1.4), **original), side((1, 0.7, stronger), **changes))
    return verdict.answers({"E": verdict.compared(runs)})


@pytest.mark.parametrize("seed", range(3))
def test_a_true_copy_gets_a_yes_for_everything(seed):
    assert set(judged(seed).values()) == {"yes"}
    assert set(judged(seed, {"depth": 0.0}, depth=0.0).values()) == {"yes"}


@pytest.mark.parametrize(
    ("change", "measure"),
    [
        ({"rate": 11.7}, "rate"),
        ({"stronger": 1.0}, "rate under stronger drive"),
        ({"hertz": 48.0}, "fast rhythm"),
        ({"depth": 0.0}, "fast rhythm"),
        ({"depth": 0.0}, "synchrony"),
        ({"hertz": 8.0}, "slow rhythm"),
        ({"slope": 0.9}, "time course"),
        ({"order": -1}, "each cell's rate"),
    ],
)
def test_each_fault_is_found(change, measure):
    assert judged(0, **change)[measure] in ("no", "roughly")


def test_a_silent_original_earns_no_yes():
    assert "yes" not in judged(0, {"rate": 0.0}, rate=0.0).values()
    assert judged(0, {"rate": 0.0})["rate"] == "no"


def test_measures_have_their_textbook_values():
    chance = poisson(np.random.default_rng(0), rate=30.0, depth=0.0)
    assert measures.irregularity(chance) == approx(1.0, abs=0.05)
    assert measures.synchrony(chance) == approx(SIZE**-0.5, rel=0.15)
    assert np.median(measures.spectrum(chance)) == approx(1.0, rel=0.2)
    locked = spikes_of(np.tile(np.arange(SIZE), 50), np.repeat(np.arange(50) * 40.0 + 3, SIZE))
    assert measures.synchrony(locked) == approx(1.0) and measures.irregularity(locked) == 0
    (peak, *_) = measures.peaks([locked], measures.BANDS["fast rhythm"])
    assert peak.frequency == approx(25.0, rel=0.03)


def test_shuffled_trains_keep_their_times_and_about_their_counts():
    rng = np.random.default_rng(0)
    numbers = np.repeat(np.arange(40), [5] * 20 + [50] * 20)
    played = Played(Events(numbers, rng.uniform(0, 1000, len(numbers))), {}, None)
    other = played.shuffled(40, rng).spikes
    assert np.array_equal(np.bincount(other.numbers), np.bincount(numbers))
    assert np.mean(other.numbers != numbers) > 0.8 and other.times is played.spikes.times
