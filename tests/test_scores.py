"""Spike detection, scores and holding data out."""

import numpy as np
import pytest
from helpers import approx
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import jaxneuron as jn
from jaxneuron.calibrate.holdout import hold_out

TRAIN = np.arange(50.0, 1000.0, 50.0)


def test_coincidence_factor():
    factor = jn.coincidence_factor
    assert factor([100, 300, 500, 700], [101, 303, 500, 900, 950], 1000) == approx(
        0.43537, abs=1e-5
    )
    assert factor(TRAIN, TRAIN, 1000) == approx(1)
    assert abs(factor(TRAIN, TRAIN + 10, 1000)) < 0.1
    assert (factor([], [], 1000), factor(TRAIN, [], 1000), factor([], TRAIN, 1000)) == (1, 0, 0)


@given(*[st.lists(st.integers(0, 60), min_size=1, max_size=12)] * 2)
def test_each_spike_is_matched_once_and_optimally(data, model):
    close = np.abs(np.subtract.outer(data, model)) <= 2
    matched = close[linear_sum_assignment(close, maximize=True)].sum()
    found = jn.coincidence_factor(data, model, 1e12)
    assert found == approx(2 * matched / (len(data) + len(model)), abs=1e-6)


def spiky(peaks, heights=100.0, rest=-65.0, duration=100.0, noise=0.3):
    time = np.arange(0, duration, 0.05)
    bumps = np.reshape(heights, (-1, 1)) * np.exp(
        -(((time - np.reshape(peaks, (-1, 1))) / 0.35) ** 2)
    )
    return rest + bumps.sum(axis=0) + noise * np.random.default_rng(0).standard_normal(len(time))


@pytest.mark.parametrize(
    ("peaks", "options", "found"),
    [
        ([-0.22, 20, 40], {}, [20, 40]),
        ([20, 40, 60, 100.1], {}, [20, 40, 60, 100.1]),
        ([20, 21.8], {}, [20, 21.8]),
        (np.arange(10, 60, 2.5), {"heights": np.linspace(100, 30, 20)}, np.arange(10, 60, 2.5)),
        ([20, 40], {"rest": -15.0}, [20, 40]),
        ([50], {"heights": 0.0, "noise": 1.0}, []),
    ],
    ids=["starts high", "cut off", "doublet", "shrinking at 400 Hz", "offset", "only noise"],
)
def test_spike_detection(peaks, options, found):
    np.testing.assert_allclose(
        jn.detect_spikes(spiky(peaks, **options), 0.05), np.array(found) - 0.3, atol=0.3
    )


def noise_sweeps(seeds, **changes):
    currents = [np.asarray(jn.OUNoise(100.0, 100.0, seed=seed).sample(2000.0)) for seed in seeds]
    return jn.Recording.from_arrays(dt=0.1, current=currents, spikes=[2 * TRAIN] * len(seeds))


def test_repeats_of_frozen_noise_stay_on_one_side():
    recording = noise_sweeps([0, 1, 2, 3, 0, 1, 2, 3])
    kept, held, _ = hold_out(list(recording))
    assert len(held) == 2
    assert not any(np.array_equal(a.current, b.current) for a in kept for b in held)


def test_a_single_noise_is_split_in_time_even_when_it_loops():
    once = noise_sweeps([0])[0]
    looped = jn.Recording.from_arrays(
        dt=0.1, current=np.tile(once.current, 3), spikes=np.arange(50.0, 6000, 100)
    )
    for sweeps in (list(noise_sweeps([0, 0, 0])), list(looped)):
        kept, held, _ = hold_out(sweeps)
        assert len(held) == 3
        assert max(s.duration for s in kept) <= min(s.score_from for s in held) + 0.1 < 2000


def test_reliability_is_the_cell_against_itself():
    current = np.asarray(jn.OUNoise(200.0, 200.0).sample(1000.0))
    trials = [TRAIN, np.where(np.arange(19) < 5, TRAIN + 10, TRAIN)]
    scores = jn.score(
        jn.LIF(), jn.Recording.from_arrays(dt=0.1, current=[current] * 2, spikes=trials)
    )
    assert scores["reliability"] == approx((14 - 0.076 * 19) / (19 * 0.924))
    assert scores["share_of_reliability"] == approx(scores["coincidence"] / scores["reliability"])
