"""What keeping the dendrites has gained: the scores beside those with every synapse at the soma."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ..core.types import Document
from ..neurons.base import AbstractNeuron
from ..neurons.dendritic import DendriticMap
from ..recordings.recording import Sweep
from ..references.stepped import respond_at
from ..report.shapes import DrawnTree
from .scores import Comparison, Scores, compare

ALL = "all input on the dendrites"


def _row(scores: Scores) -> Document:
    return {
        "spikes": sum(scores.model_counts),
        "coincidence": scores.coincidence if sum(scores.reference_counts) else None,
        "rate_error": scores.rate_error,
        "subthreshold_error_mV": scores.subthreshold_error_mV,
    }


class DendriticFindings(NamedTuple):
    nodes: int
    segments: int
    placed: Comparison
    at_soma: Comparison

    @classmethod
    def of(
        cls, model: AbstractNeuron, test: Sequence[Sweep], predicted: Sequence[Sweep], window: float
    ) -> "DendriticFindings | None":
        pairs = [(data, own) for data, own in zip(test, predicted, strict=True) if data.arrivals]
        if not pairs or not isinstance(model, DendriticMap) or model.places is None:
            return None
        (data, placed), places = zip(*pairs, strict=True), model.places
        somatic = dataclasses.replace(places, nodes=0 * places.nodes, gains=0 * places.gains + 1)
        moved = respond_at(
            eqx.tree_at(lambda m: m.places, model, somatic), data, float(model.period)
        )
        comparisons = (compare(data, answers, window) for answers in (placed, moved))
        return cls(model.nodes, sum(places.segments), *comparisons)

    def as_json(self) -> Document:
        placed, at_soma = (own.kinds | {ALL: own.pooled} for own in (self.placed, self.at_soma))
        kinds = {
            kind: {
                "reference_spikes": sum(scores.reference_counts),
                "placed": _row(scores),
                "at_soma": _row(at_soma[kind]),
            }
            for kind, scores in placed.items()
        }
        return {"dendrites": {"nodes": self.nodes, "segments": self.segments, "kinds": kinds}}

    def sentences(self) -> list[str]:
        placed, at_soma = (
            f"a coincidence of {own.coincidence:.2f} with counts off by {own.rate_error:.0%}"
            for own in (self.placed.pooled, self.at_soma.pooled)
        )
        return [
            f"Under {ALL}, its soma and {self.nodes} node(s) give {placed}. Moving every synapse "
            f"to the soma would give {at_soma}."
        ]


def drawn_tree(model: AbstractNeuron, sweeps: Sequence[Sweep]) -> DrawnTree | None:
    tree = next((sweep.arrivals.tree for sweep in sweeps if sweep.arrivals), None)
    if tree is None or not isinstance(model, DendriticMap) or model.places is None:
        return None
    return DrawnTree(tree.ends, tree.soma, np.asarray(model.places.nodes, int), tree.regions)
