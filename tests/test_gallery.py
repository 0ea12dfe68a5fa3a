"""Small or short versions of the gallery's networks, against NEST or Brian2 running the same."""

import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import approx


@pytest.fixture
def both(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    measure = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks/gallery.py"))["measure"]

    def run(peer, *job, **options):
        pytest.importorskip(peer)
        if peer == "brian2" and not shutil.which("g++"):
            pytest.skip("Brian2 needs g++")
        return [measure(one, *job, is_timed=False, **options) for one in ("jaxneuron", peer)]

    return run


@pytest.mark.slow
def test_brunel(both):
    ours, theirs = (
        own["spikes"]["E"] for own in both("nest", "brunel", 500.0, excitatory=2000, inputs=500)
    )
    assert ours["rate"] == approx(theirs["rate"], rel=0.05)
    assert ours["cv"] == approx(theirs["cv"], abs=0.05)


@pytest.mark.parametrize(
    ("draws", "left_out"),
    [pytest.param(1, "L5E", marks=pytest.mark.slow), pytest.param(3, None, marks=pytest.mark.long)],
)
def test_the_microcircuit(both, draws, left_out):
    # The two draw their own synapses, and layer 5 has so few cells that one draw can be 15% off.
    runs = [both("nest", "microcircuit", 1000.0, seed=seed) for seed in range(draws)]
    names = [name for name in runs[0][0]["spikes"] if name != left_out]
    rates = [[[own["spikes"][name]["rate"] for name in names] for own in run] for run in runs]
    ours, theirs = np.mean(rates, axis=0)
    # The slowest populations fire only a few hundred spikes in so short a run.
    np.testing.assert_allclose(ours, theirs, rtol=0.1, atol=0.1)


@pytest.mark.slow
def test_izhikevich(both):
    ours, theirs = (own["spikes"]["cortex"] for own in both("brian2", "izhikevich", 10_000.0))
    assert ours["rate"] == approx(theirs["rate"], rel=0.05)
    assert ours["alpha"] == approx(theirs["alpha"], abs=2.5)
    # This peak is broad: from seed to seed, Brian2's own lies between 34 and 40 Hz.
    assert ours["gamma"] == approx(theirs["gamma"], abs=6.5)


@pytest.mark.long
def test_song_s_weights_split_in_two(both):
    ours, theirs = (own["weights_by_fifth"] for own in both("brian2", "song", 200_000.0, step=0.02))
    assert min(ours[0], ours[-1]) > 1.5 * ours[2]
    assert ours == approx(theirs, abs=0.06)
