"""Time and memory to read each format at two sizes, beside the library that loads its samples."""

import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import openpyxl
import pyabf
from scipy.io import loadmat

import jaxneuron as jn

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import writers

GROWTH = 8
PEERS = {
    writers.abf: (500_000, pyabf.ABF),
    writers.mat: (500_000, loadmat),
    writers.npz: (500_000, lambda path: dict(np.load(path))),
    writers.csv: (40_000, lambda path: np.loadtxt(path, skiprows=1, delimiter=",")),
    writers.xlsx: (5_000, lambda path: list(openpyxl.load_workbook(path, True).active.values)),
}


def seconds(read, path):
    began = time.perf_counter()
    read(path)
    return time.perf_counter() - began


def peak_bytes(path):
    tracemalloc.start()
    jn.read(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def measure(writer, samples, peer):
    writers.SAMPLES = samples // 4
    with tempfile.TemporaryDirectory() as folder:
        (path,) = writers.written(writer, Path(folder), writers.Session([200] * 4, -30)).iterdir()
        ours = min(seconds(jn.read, path) for _ in range(2))
        return ours, ours / seconds(peer, str(path)), peak_bytes(path)


if __name__ == "__main__":
    print(
        f"| format | time at {GROWTH} times the size | memory | bytes a sample | time over peer's |"
    )
    print("|---|---|---|---|---|")
    for writer, (samples, peer) in PEERS.items():
        short, _, small = measure(writer, samples, peer)
        long, ratio, large = measure(writer, GROWTH * samples, peer)
        each = large / (GROWTH * samples)
        print(
            f"| {writer.__name__} | {long / short:.1f} | {large / small:.1f} | {each:.0f} | "
            f"{ratio:.1f} |"
        )
