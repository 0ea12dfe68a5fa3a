"""Small or short versions of the gallery's networks, against NEST or Brian2 running the same."""

import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import approx

pytestmark = pytest.mark.slow


@pytest.fixture
def both(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    measure = runpy.run_path(str(Path(__file__).parents[1] / "benchmarks/gallery.py"))["measure"]

    def run(peer, *job, **options):
        pytest.importorskip(peer)
        if peer == "brian2" and not shutil.which("g++"):
            pytest.skip("Brian2 needs g++")
        return [measure(simulator, *job, **options) for simulator in ("jaxneuron", peer)]

    return run


def test_brunel(both):
    ours, theirs = (
        own["spikes"]["E"] for own in both("nest", "brunel", 500.0, excitatory=2000, inputs=500)
    )
    assert ours["rate"] == approx(theirs["rate"], rel=0.05)
    assert ours["cv"] == approx(theirs["cv"], abs=0.05)


def test_the_microcircuit(both):
    ours, theirs = (
        [row["rate"] for row in own["spikes"].values()]
        for own in both("nest", "microcircuit", 1000.0)
    )
    # The slowest populations fire only a few hundred spikes in so short a run.
    np.testing.assert_allclose(ours, theirs, rtol=0.1, atol=0.1)


def test_izhikevich(both):
    ours, theirs = (own["spikes"]["cortex"] for own in both("brian2", "izhikevich", 3000.0))
    assert ours["rate"] == approx(theirs["rate"], rel=0.05)
    assert ours["rhythm"] == approx(theirs["rhythm"], abs=2.5)


def test_song_s_weights_split_in_two(both):
    ours, theirs = (own["weights_by_fifth"] for own in both("brian2", "song", 200_000.0, step=0.02))
    assert min(ours[0], ours[-1]) > 1.5 * ours[2]
    assert ours == approx(theirs, abs=0.06)
