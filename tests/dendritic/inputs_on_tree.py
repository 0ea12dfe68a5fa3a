"""Spikes onto the tree of `tree/cell.py`, drawn without anything of the protocol's."""

import numpy as np
from helpers import TESTS

import jaxneuron as jn

SECTIONS = ["soma", *(f"{stem}[{k}]" for stem in ("apic", "dend") for k in range(4))]


def stored_cell():
    """A fit of `dendritic-map:3` to that tree."""
    return jn.load(TESTS / "samples/model-v2-dendritic.json")


def random_rows(seed, duration):
    """Rows of a kind, a section, a place, a weight in nS and times that no two steps share."""
    rng, rows = np.random.default_rng(seed), []
    for kind, weight, count in (("glutamate", 1.5, 180), ("gaba", 2.0, 25)):
        for section in rng.choice(SECTIONS[1:], count).tolist():
            times = np.flatnonzero(rng.random(round(duration) - 3) < 0.03) + 0.5
            rows.append(
                (kind, section, rng.random(), weight * rng.uniform(0.7, 1.3), times.tolist())
            )
    return rows


def trains(cell, rows):
    placed = [(cell.place(*row[:3]), *row[3:]) for row in rows]
    return sum(jn.SpikeTrain(times, weight * gain, to=to) for (to, gain), weight, times in placed)
